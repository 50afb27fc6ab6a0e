use super::Family;

pub const FAMILY: Family = Family { name: "sorted_sets", terms: &[], checks: &[], rules: &[] };
