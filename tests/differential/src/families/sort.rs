use super::Family;

pub const FAMILY: Family = Family { name: "sort", terms: &[], checks: &[], rules: &[] };
