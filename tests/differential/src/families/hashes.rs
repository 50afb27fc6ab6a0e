use super::Family;

pub const FAMILY: Family = Family { name: "hashes", terms: &[], checks: &[], rules: &[] };
