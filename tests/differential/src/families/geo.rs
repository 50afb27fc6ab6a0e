use super::Family;

pub const FAMILY: Family = Family { name: "geo", terms: &[], checks: &[], rules: &[] };
