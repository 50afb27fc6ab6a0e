use super::Family;

pub const FAMILY: Family = Family { name: "hyperloglog", terms: &[], checks: &[], rules: &[] };
