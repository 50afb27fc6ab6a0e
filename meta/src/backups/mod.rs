//! Dumps of tenants' data, scheduled backups, and the record of unfinished restores.

pub mod definition;
mod holds;
pub mod relay;
pub mod restores;
pub mod runner;
pub mod schedules;
