//! Nodes, pools, the operations that change them, and the record of what was decided.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::{MemberStatus, PoolSupply};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct NodeStatus {
    #[serde(flatten)]
    pub member: MemberStatus,
    pub replicas: u64,
    pub leaders: u64,
    pub bytes: u64,
    pub disk_bytes: Option<u64>,
    pub free_disk_bytes: Option<u64>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct NodeChange {
    pub pool: String,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct PoolStatus {
    pub name: String,
    pub replicas: u32,
    pub nodes: Vec<String>,
    pub zones: Vec<String>,
    pub tenants: u64,
    /// The rescheduler runs on it by itself.
    pub rebalance: bool,
    /// Absent until every node has told its size.
    pub ru: Option<PoolSupply>,
    pub storage: Option<PoolSupply>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct NewPool {
    pub name: String,
    pub replicas: u32,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct PoolChange {
    /// Starts an operation, which is the answer.
    pub replicas: Option<u32>,
    pub rebalance: Option<bool>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ReplicaMove {
    pub from: String,
    /// Absent leaves the choice to the meta group.
    pub to: Option<String>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct LeaderChange {
    pub node: String,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct OperationStatus {
    pub id: u64,
    /// The operation that this one is a part of.
    pub parent: Option<u64>,
    pub kind: String,
    pub summary: String,
    pub reason: String,
    /// Since 1970.
    pub started_ms: u64,
    pub state: OperationState,
    pub step: String,
    /// In bytes for a move, and otherwise in parts.
    pub progress: Option<Progress>,
    pub waiting: Option<String>,
    /// Why it was cancelled or has failed. It runs on until it has undone what it must.
    pub setback: Option<String>,
    pub tenant: Option<String>,
    /// Of a move or a split.
    pub partition: Option<u64>,
    /// Of a move. They change places when it is undone.
    pub from: Option<String>,
    pub to: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum OperationState {
    Running,
    /// Its step is past its timeout. It goes on if the obstacle goes away.
    Stalled,
    Done,
    Cancelled,
    Failed,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Progress {
    pub done: u64,
    pub total: u64,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Recovery {
    /// The partitions of an earlier report. Without them, nothing is changed.
    pub confirmed: Option<Vec<LostPartition>>,
    /// Lets a partition that has no survivor start again with no keys.
    pub allow_empty: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct RecoveryReport {
    pub tenant: String,
    pub partitions: Vec<LostPartition>,
    /// If it was confirmed. The partitions serve once this is past its step `found`.
    pub operation: Option<u64>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct LostPartition {
    /// Several, if the survivor has missed splits. They become one again.
    pub ids: Vec<u64>,
    /// The first and the last.
    pub slots: [u32; 2],
    /// The nodes that are given up for lost.
    pub silent: Vec<String>,
    pub survivor: Option<String>,
    pub last_known_keys: u64,
    /// Entries of the log that the survivor is known to lack. It may lack more.
    pub missing_entries: u64,
}

/// The kinds of event for an admin change, and for one that was refused.
pub const ADMIN_EVENT: &str = "admin";
pub const REFUSED_EVENT: &str = "refused";

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Event {
    pub serial: u64,
    /// Since 1970.
    pub at_ms: u64,
    pub kind: String,
    pub tenant: Option<String>,
    pub operation: Option<u64>,
    pub what: String,
    pub reason: String,
    pub figures: BTreeMap<String, f64>,
}
