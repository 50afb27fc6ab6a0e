//! The data node: replicas of many partitions, on one RocksDB and one Raft log.

#![cfg_attr(not(test), deny(clippy::disallowed_methods, clippy::disallowed_types))]

mod disk;
mod fair;
mod meter;
mod node;
mod partition;
mod store;
mod tenant;

pub use node::{Config, Node, StartError, Storage};
