use super::Family;

pub const FAMILY: Family = Family { name: "keys", terms: &[], checks: &[], rules: &[] };
