use super::Family;

pub const FAMILY: Family = Family { name: "lists", terms: &[], checks: &[], rules: &[] };
