//! What repairs, splits and idle tenants cost.

pub mod idle;
pub mod rebuild;
pub mod split;
