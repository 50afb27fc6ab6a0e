//! Roost's speed beside Valkey and Kvrocks, and what each command costs.

pub mod bulk;
pub mod commands;
pub mod endurance;
mod sample;
pub mod skewed;
pub mod throughput;
