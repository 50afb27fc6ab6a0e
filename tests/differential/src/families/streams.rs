use super::Family;

pub const FAMILY: Family = Family { name: "streams", terms: &[], checks: &[], rules: &[] };
