use super::Family;

pub const FAMILY: Family = Family { name: "sets", terms: &[], checks: &[], rules: &[] };
