//! Groups on real logs and sockets, with a runtime for each process.

pub mod cluster;
mod elections;
mod leases;
mod log;
mod machine;
mod members;
mod removal;
mod sleep;
mod snapshots;
