//! The data node: replicas of many partitions, on one RocksDB and one Raft log.

mod disk;
mod fair;
mod lifecycle;
mod meter;
mod metrics;
mod node;
mod partition;
mod service;
mod store;
mod tenant;
mod upkeep;

pub use node::{Config, Node, StartError};
