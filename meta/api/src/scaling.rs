//! Pools' headroom, usage history and rebalancing.

use serde::{Deserialize, Serialize};

/// In the units of quotas: RU per second at the last week's peak, or the bytes of one replica.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct PoolSupply {
    pub used: u64,
    pub capacity: u64,
    /// To keep its headroom.
    pub nodes_needed: u32,
    pub shortage: Option<String>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct TenantHistory {
    pub tenant: String,
    pub hour_ms: u64,
    /// The demand per second in each hour's busiest minute, served or not.
    pub ru: Series,
    pub storage: Series,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Series {
    /// Since 1970.
    pub first_hour: i64,
    /// `null` is an hour that was not measured.
    pub usage: Vec<Option<f64>>,
    pub quota: Vec<Option<f64>>,
    /// The 168 hours that follow. Empty if there is no history.
    pub forecast: Vec<f64>,
    pub findings: Option<String>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Rebalancing {
    /// Absent plans for every pool, and between them.
    pub pool: Option<String>,
    pub dry_run: bool,
    pub max_moves: Option<usize>,
    /// The last plan had more.
    pub resume: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct RebalanceReport {
    pub pools: Vec<PoolPlan>,
    pub handover: Option<NodeHandover>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct PoolPlan {
    pub pool: String,
    /// As `roost rebalance --from` prints it.
    pub plan: serde_json::Value,
    /// Planning again once this is carried out would give more.
    pub has_more: bool,
    /// Why it cannot be carried out now.
    pub obstacle: Option<String>,
    pub operation: Option<u64>,
}

/// A node that goes from one pool to another.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct NodeHandover {
    pub node: String,
    pub from: String,
    pub to: String,
    pub reason: String,
    pub obstacle: Option<String>,
    pub operation: Option<u64>,
}
