//! What a tenant uses.

use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct TenantUsage {
    /// Per second, over all proxies. Demand also counts what was held back or refused.
    pub ru_used: f64,
    pub ru_demanded: f64,
    pub connections: u64,
    /// On any one proxy.
    pub most_connections: u32,
    /// On any one proxy or node.
    pub most_buffered_bytes: u64,
    /// The limits that have refused anything.
    pub throttled: Vec<Throttling>,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Throttling {
    pub limit: Limit,
    /// Since the proxies started.
    pub count: u64,
    pub latest_ms_ago: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Limit {
    Quota,
    PartitionQuota,
    Storage,
    Connections,
    Buffers,
    Overload,
}

/// Highest first. Names are cut short if they are long, and escaped as in `a\xff\n`.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct HotKeys {
    pub tenant: String,
    pub hot: Vec<HotKey>,
    pub big: Vec<BigKey>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct HotKey {
    pub table: u32,
    pub key: String,
    pub requests_per_second: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct BigKey {
    pub table: u32,
    pub key: String,
    pub bytes: u64,
}
