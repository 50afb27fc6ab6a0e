//! What repairs, splits, idle tenants and the cluster's own upkeep cost.

pub mod control;
pub mod idle;
pub mod rebuild;
pub mod split;

use std::time::Duration;

const ROLES: [&str; 3] = ["meta", "node", "proxy"];

/// Longer than a group takes to fall asleep.
const BEDTIME: Duration = Duration::from_secs(15);
