//! The two caches, on the paper's workloads: its Table 1 and section 6.5.

pub mod groups;
pub mod hot_key;
pub mod memory;
pub mod table;

/// The size of the paper's largest values.
const HUGE_VALUE_BYTES: usize = 5_000_000;
