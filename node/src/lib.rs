//! The data node: replicas of many partitions, on one RocksDB and one Raft log.

#![cfg_attr(not(test), deny(clippy::disallowed_methods, clippy::disallowed_types))]

mod disk;
mod fair;
mod lifecycle;
mod mending;
mod meter;
mod metrics;
mod node;
mod partition;
mod scrub;
mod service;
mod store;
mod tenant;
mod upkeep;

pub use node::{Config, Node, StartError, Storage};
