//! The data node: replicas of many partitions, on one RocksDB and one Raft log.

mod meter;
mod node;
mod partition;
mod service;
mod store;
mod workers;

pub use node::{Config, Node, StartError};
