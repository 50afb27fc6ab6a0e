//! Many tenants at once, which is the load that Roost exists for.

pub mod busy;
mod fleet;
pub mod occasional;
pub mod replicated;

const VALUE_BYTES: usize = 100;
