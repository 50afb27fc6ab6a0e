use super::Family;

pub const FAMILY: Family = Family { name: "strings", terms: &[], checks: &[], rules: &[] };
