use super::Family;

pub const FAMILY: Family = Family { name: "bitmaps", terms: &[], checks: &[], rules: &[] };
