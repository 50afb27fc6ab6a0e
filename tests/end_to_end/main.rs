//! The real binary, through real clients.

mod admin;
mod blocking;
mod caches;
mod clients;
mod connections;
mod data;
mod differential;
mod forecast;
mod introspection;
mod isolation;
mod node_cache;
mod operations;
mod playground;
mod pubsub;
mod quotas;
mod rebalance;
mod scaling;
mod splits;
mod storage;
mod support;
mod transactions;
