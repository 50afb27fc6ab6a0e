//! What more than one role needs to keep tenants apart: password hashes and the memory budget.

#![cfg_attr(not(test), deny(clippy::disallowed_methods, clippy::disallowed_types))]

mod mechanism;
pub mod memory;
pub mod password;

pub use mechanism::Mechanism;
