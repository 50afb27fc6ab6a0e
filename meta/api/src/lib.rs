//! The JSON of the admin API, which is also what `--json` prints. Fields are only ever added.

mod backups;
mod client;
mod credentials;
mod operations;
mod rules;
mod scaling;
mod settings;
mod usage;

pub use backups::*;
pub use client::*;
pub use credentials::*;
pub use operations::*;
pub use rules::*;
pub use scaling::*;
use serde::{Deserialize, Serialize};
pub use settings::*;
pub use usage::*;

#[derive(Clone, Debug, Serialize, Deserialize, thiserror::Error)]
#[error("{error}")]
pub struct AdminError {
    pub kind: ErrorKind,
    pub error: String,
    /// With [`ErrorKind::Unconfirmed`], what the change would do. It completes "This will".
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub consequence: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum ErrorKind {
    Invalid,
    NotFound,
    Conflict,
    /// Nothing was changed. The request would lose data or stop writes, and lacks `confirmed`.
    Unconfirmed,
    /// The request lacks the admin token, or comes from another site.
    Denied,
    /// Nothing was changed.
    Unavailable,
    /// The change may have been made.
    Undecided,
}

impl AdminError {
    pub fn new(kind: ErrorKind, error: impl Into<String>) -> Self {
        Self { kind, error: error.into(), consequence: None }
    }

    pub fn invalid(error: impl Into<String>) -> Self {
        Self::new(ErrorKind::Invalid, error)
    }

    pub fn not_found(error: impl Into<String>) -> Self {
        Self::new(ErrorKind::NotFound, error)
    }

    pub fn conflict(error: impl Into<String>) -> Self {
        Self::new(ErrorKind::Conflict, error)
    }

    pub fn unconfirmed(consequence: String) -> Self {
        let error = format!("nothing was changed; send \"confirmed\": true to {consequence}");
        Self { kind: ErrorKind::Unconfirmed, error, consequence: Some(consequence) }
    }
}

#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct NewTenant {
    pub name: String,
    /// Of its credential `main`. With `hashes` it may be empty.
    #[serde(default)]
    pub password: String,
    /// The credentials of a tenant that is being restored.
    pub hashes: Option<PasswordHashes>,
    pub pool: Option<String>,
    /// Makes the tenant sharded.
    pub partitions: Option<u32>,
    #[serde(default)]
    pub settings: SettingsChange,
    /// Answers as usual, and stores nothing.
    #[serde(default)]
    pub dry_run: bool,
}

#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct TenantChange {
    /// Of its credential `main`.
    pub password: Option<String>,
    /// How long the password that is replaced goes on working.
    pub overlap_ms: Option<u64>,
    /// These two start operations, which the answer lists.
    pub partitions: Option<u32>,
    pub pool: Option<String>,
    pub sharded: Option<bool>,
    pub settings: SettingsChange,
    /// Allows a storage limit that is, or may be, below what the tenant stores.
    pub confirmed: bool,
    /// Answers as usual, and stores nothing.
    pub dry_run: bool,
}

impl TenantChange {
    /// The ids of those of the tenant's operations that this change asks for.
    pub fn started(&self, operations: &[OperationStatus]) -> Vec<u64> {
        let asked =
            [self.partitions.map(|_| "repartition"), self.pool.as_ref().map(|_| "relocate")];
        operations.iter().filter(|it| asked.contains(&Some(&it.kind))).map(|it| it.id).collect()
    }
}

#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct TableChange {
    #[serde(deserialize_with = "update", skip_serializing_if = "Option::is_none")]
    pub name: Update<String>,
    #[serde(deserialize_with = "update", skip_serializing_if = "Option::is_none")]
    pub default_ttl_ms: Update<u64>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Status {
    pub cluster: String,
    /// The version of the cluster map.
    pub version: u64,
    pub format: FormatStatus,
    /// Absent if no leader answered; the rest is then one member's last knowledge.
    pub meta_leader: Option<String>,
    pub metas: Vec<MemberStatus>,
    pub nodes: Vec<MemberStatus>,
    pub proxies: Vec<MemberStatus>,
    pub problems: Vec<ProblemStatus>,
    pub pools: Vec<PoolStatus>,
    pub tenants: Vec<TenantStatus>,
    /// Those under way.
    pub operations: Vec<OperationStatus>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum State {
    Live,
    Suspect,
    Dead,
    /// A live node that takes no replicas.
    Draining,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct MemberStatus {
    pub id: String,
    pub name: String,
    pub zone: String,
    #[serde(default, skip_serializing_if = "String::is_empty")]
    pub pool: String,
    pub address: String,
    /// Of a proxy: its clients use TLS.
    pub tls: bool,
    pub state: State,
    /// The version of the map that it acts on.
    pub version: u64,
    /// The release of Roost that it ran when it last reported, and the newest format of that.
    pub release: String,
    pub newest_format: u32,
    /// Of a node.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub scrub: Option<ScrubStatus>,
}

/// Something that is wrong with a member's machine or data.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ProblemStatus {
    pub member: String,
    /// One of [`PROBLEM_KINDS`], which are also those of its events.
    pub kind: String,
    pub what: String,
}

pub const PROBLEM_KINDS: [&str; 4] = ["clock", "damage", "disk", "fault"];

/// How far a node is with reading all of its data.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct ScrubStatus {
    /// Of the pass that is under way, if one is.
    pub replicas: Option<Progress>,
    /// All of its data has been read since this time.
    pub covered_ms: Option<u64>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct FormatStatus {
    /// What members write and send. A release that does not know it can no longer run.
    pub current: u32,
    /// The newest that every member supports.
    pub supported: u32,
    /// An operator keeps it from rising.
    pub held: bool,
}

#[derive(Clone, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct FormatChange {
    pub held: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum TenantKind {
    Single,
    Sharded,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct TenantStatus {
    pub name: String,
    pub kind: TenantKind,
    pub pool: String,
    /// False while one of its credentials has none.
    pub has_password: bool,
    pub credentials: Vec<CredentialStatus>,
    /// The addresses of live proxies.
    pub endpoints: Vec<String>,
    /// They take TLS. While only some proxies do, only those are listed.
    pub tls: bool,
    pub settings: TenantSettings,
    pub scaling: TenantScaling,
    pub usage: TenantUsage,
    pub keys: u64,
    pub bytes: u64,
    pub tables: Vec<TableStatus>,
    pub partitions: Vec<PartitionStatus>,
    /// Those under way.
    pub operations: Vec<OperationStatus>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct TableStatus {
    pub index: u32,
    pub name: Option<String>,
    pub default_ttl_ms: Option<u64>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct PartitionStatus {
    pub id: u64,
    /// The first and the last.
    pub slots: [u32; 2],
    pub leader: Option<String>,
    pub term: u64,
    /// The first is the preferred leader.
    pub replicas: Vec<String>,
    /// Nodes that a move is taking it from.
    pub leaving: Vec<String>,
    /// Fully replicated and caught up.
    pub healthy: bool,
    pub keys: u64,
    pub bytes: u64,
    /// For the replicas that have reported.
    pub logs: Vec<LogStatus>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct LogStatus {
    pub node: String,
    pub applied: u64,
    /// A replica that is behind this on the leader needs a snapshot.
    pub purged: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct CheckReport {
    pub tenant: String,
    /// Every replica of every partition answered, and they agree.
    pub consistent: bool,
    pub partitions: Vec<PartitionCheck>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct PartitionCheck {
    pub id: u64,
    pub verdict: Verdict,
    pub replicas: Vec<ReplicaCheck>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Verdict {
    Equal,
    Different,
    /// Those that answered agree, but some did not answer.
    Incomplete,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct ReplicaCheck {
    pub node: String,
    pub index: Option<u64>,
    pub records: Option<u64>,
    pub checksum: Option<String>,
    pub error: Option<String>,
}

impl State {
    pub fn is_up(self) -> bool {
        matches!(self, Self::Live | Self::Draining)
    }
}

impl Status {
    /// Every member is live and acts on the newest map, every partition is healthy, and no
    /// operation is under way.
    pub fn is_settled(&self) -> bool {
        let mut members = self.metas.iter().chain(&self.nodes).chain(&self.proxies);
        self.meta_leader.is_some()
            && self.operations.is_empty()
            && members.all(|member| member.state.is_up() && member.version >= self.version)
            && self.tenants.iter().flat_map(|tenant| &tenant.partitions).all(|p| p.healthy)
    }
}
