//! The flags of each role.

use std::net::IpAddr;
use std::ops::RangeBounds;
use std::path::PathBuf;
use std::time::Duration;

use clap::{Args, value_parser};
use roost_tenancy::Mechanism;

use crate::security::{ProtectionFlags, SecretFlags};
use crate::telemetry::TelemetryFlags;
use crate::units::{self, address};

const SECOND: Duration = Duration::from_secs(1);

#[derive(Args)]
pub struct ServeFlags {
    /// Where the data is kept
    #[arg(long, default_value = "roost-data")]
    pub dir: PathBuf,
    #[command(flatten)]
    pub listen: Listen,
    #[command(flatten)]
    pub clients: ClientSettings,
    /// The port of the admin API
    #[arg(long, default_value_t = 7379)]
    pub admin_port: u16,
    /// Let other members join this process. It listens for them on this port and the next
    #[arg(long, value_parser = value_parser!(u16).range(1..65535))]
    pub peer_port: Option<u16>,
    /// The host name or IP address at which others reach this machine [default: --bind]
    #[arg(long, value_name = "HOST", value_parser = host)]
    pub advertise_host: Option<String>,
    /// The availability zone that it runs in. It cannot be changed later
    #[arg(long, default_value = "zone-1")]
    pub zone: String,
    #[command(flatten)]
    pub control: ControlSettings,
    #[command(flatten)]
    pub storage: StorageSettings,
    #[command(flatten)]
    pub loss: LossFlags,
    #[command(flatten)]
    pub telemetry: TelemetryFlags,
    #[command(flatten)]
    pub memory: MemorySettings,
}

#[derive(Args)]
pub struct MetaFlags {
    #[command(flatten)]
    pub member: MemberFlags,
    /// The port for other members
    #[arg(long, default_value_t = 7380)]
    pub peer_port: u16,
    /// The port of the admin API
    #[arg(long, default_value_t = 7379)]
    pub admin_port: u16,
    #[command(flatten)]
    pub control: ControlSettings,
    /// For a new cluster: how many replicas each partition has. Each is in a different zone
    #[arg(long, default_value_t = 3, value_parser = value_parser!(u32).range(1..=9))]
    pub replicas: u32,
    /// For a new cluster: make the tenant `default`, which starts without a password
    #[arg(long)]
    pub default_tenant: bool,
    /// Make this member the only meta member, and exit. Use it only if most meta members are lost for good
    #[arg(long, help_heading = "Recovery")]
    pub recover: bool,
    /// With --recover: do not ask first
    #[arg(long, help_heading = "Recovery")]
    pub yes: bool,
}

#[derive(Args)]
pub struct PlaygroundFlags {
    /// Where the data and the logs are kept
    #[arg(long, default_value = "roost-playground")]
    pub dir: PathBuf,
    #[command(flatten)]
    pub clients: ClientSettings,
    /// The admin port of the first meta member; the others use the ports after it
    #[arg(long, default_value_t = 7379)]
    pub admin_port: u16,
    /// How many zones. Each has a meta member and a replica of every partition [default: as in the last run, or 3]
    #[arg(long, value_parser = value_parser!(u8).range(1..=9))]
    pub zones: Option<u8>,
    /// How many data nodes, spread over the zones [default: as in the last run, or one per zone]
    #[arg(long, value_parser = value_parser!(u8).range(1..))]
    pub nodes: Option<u8>,
    /// How many proxies. They listen on --port and the ports after it [default: as in the last run, or 1]
    #[arg(long, value_parser = value_parser!(u8).range(1..))]
    pub proxies: Option<u8>,
    #[command(flatten)]
    pub control: ControlSettings,
    #[command(flatten)]
    pub storage: StorageSettings,
    #[command(flatten)]
    pub secrets: SecretFlags,
    /// Serve /metrics, /healthz and /readyz for each node and then each proxy, on consecutive ports from this one
    #[arg(long, value_name = "PORT", value_parser = value_parser!(u16).range(1..65000))]
    #[arg(help_heading = "Monitoring")]
    pub http_port: Option<u16>,
    #[command(flatten)]
    pub telemetry: TelemetryFlags,
    #[command(flatten)]
    pub memory: MemorySettings,
}

#[derive(Args)]
pub struct NodeFlags {
    #[command(flatten)]
    pub member: MemberFlags,
    /// The port for other members. With 0 the node picks a free port, and reuses it after a restart if it can
    #[arg(long, default_value_t = 7381)]
    pub peer_port: u16,
    /// The pool that a new node joins. To move it later, use `roost node set`
    #[arg(long, default_value = roost_proto::DEFAULT_POOL)]
    pub pool: String,
    #[command(flatten)]
    pub storage: StorageSettings,
    #[command(flatten)]
    pub loss: LossFlags,
    #[command(flatten)]
    pub http: HttpFlags,
    #[command(flatten)]
    pub memory: MemorySettings,
}

#[derive(Args)]
pub struct LossFlags {
    /// Start despite a damaged log, and give up the writes that it has lost. Use it only if no other replica has them
    #[arg(long, help_heading = "Recovery")]
    pub accept_data_loss: bool,
}

#[derive(Args)]
pub struct ProxyFlags {
    #[command(flatten)]
    pub member: MemberFlags,
    #[command(flatten)]
    pub clients: ClientSettings,
    #[command(flatten)]
    pub http: HttpFlags,
    #[command(flatten)]
    pub memory: MemorySettings,
}

#[derive(Args)]
pub struct HttpFlags {
    /// Serve /metrics, /healthz and /readyz on this port
    #[arg(long, value_name = "PORT", value_parser = value_parser!(u16).range(1..))]
    #[arg(help_heading = "Monitoring")]
    pub http_port: Option<u16>,
}

#[derive(Args)]
pub struct MemberFlags {
    /// Where its data is kept
    #[arg(long)]
    pub dir: PathBuf,
    /// The availability zone that it runs in
    #[arg(long)]
    pub zone: String,
    /// The peer addresses of the meta members. To start a new cluster, list all of them; to join one, any will do
    #[arg(long, required = true, num_args = 1.., value_delimiter = ',', value_name = "HOST:PORT")]
    #[arg(value_parser = address)]
    pub join: Vec<String>,
    /// The member's name. To replace a lost member, start with its name and an empty --dir [default: its address]
    #[arg(long)]
    pub name: Option<String>,
    #[command(flatten)]
    pub listen: Listen,
    /// The address at which others reach it [default: where it listens]
    #[arg(long, value_name = "HOST:PORT", value_parser = address)]
    pub advertise: Option<String>,
    #[command(flatten)]
    pub telemetry: TelemetryFlags,
}

#[derive(Args)]
pub struct Listen {
    /// The address to listen on. Any but a loopback address needs --tls-dir
    #[arg(long, default_value = "127.0.0.1", value_name = "IP")]
    pub bind: IpAddr,
    #[command(flatten)]
    pub protection: ProtectionFlags,
}

#[derive(Args)]
pub struct ControlSettings {
    /// How long a node may be unreachable before its replicas are rebuilt elsewhere
    #[arg(long, default_value = "5m", value_parser = units::duration)]
    #[arg(help_heading = "Tuning")]
    pub dead_after: Duration,
    /// A sharded tenant's partition is split once it is larger than this
    #[arg(long, default_value = "8GiB", value_name = "SIZE", value_parser = split_size)]
    #[arg(help_heading = "Tuning")]
    pub split_size: u64,
    /// Autoscaling splits a sharded tenant when its quota per partition would exceed this
    #[arg(long, default_value_t = 50_000, value_name = "RU", value_parser = value_parser!(u64).range(2..))]
    #[arg(help_heading = "Tuning")]
    pub split_quota: u64,
    /// Report that a pool needs more nodes when its capacity is less than this many times its largest tenant's quota
    #[arg(long, default_value_t = 10, value_name = "N", value_parser = value_parser!(u32).range(1..))]
    #[arg(help_heading = "Tuning")]
    pub quota_multiple: u32,
    /// For experiments with autoscaling: the length of an hour. Changing it discards the usage history
    #[arg(long, default_value = "1h", value_name = "DURATION", value_parser = hour_length, hide = true)]
    pub hour_length: Duration,
}

#[derive(Args)]
pub struct ClientSettings {
    /// The port for Redis clients
    #[arg(long, default_value_t = 6379)]
    pub port: u16,
    /// Serve Redis clients without TLS, even if the other ports use it
    #[arg(long, help_heading = "Security")]
    pub plain_clients: bool,
    /// Let loopback clients use the tenant `default` without a password, even with TLS or a --bind that is not loopback
    #[arg(long, help_heading = "Security")]
    pub open_default_tenant: bool,
    /// How long a command is retried before it gets TRYAGAIN or TIMEOUT
    #[arg(long, default_value = "15s", value_parser = command_timeout)]
    #[arg(help_heading = "Tuning")]
    pub command_timeout: Duration,
    /// The most connections that a proxy takes at once
    #[arg(long, default_value_t = 20_000)]
    #[arg(help_heading = "Tuning")]
    pub max_clients: u32,
    /// A proxy's memory for cached replies, shared by the tenants that set --cache-ttl
    #[arg(long, default_value = "64MiB", value_parser = units::size)]
    #[arg(help_heading = "Tuning")]
    pub proxy_cache_size: u64,
    /// For experiments: turn off the mechanism proxy-quota
    #[arg(long, value_name = "MECHANISM", value_delimiter = ',', hide = true)]
    pub proxy_without: Vec<Mechanism>,
}

#[derive(Args)]
pub struct MemorySettings {
    /// Memory for large requests, replies, scripts and writes while they are under way
    /// [default: --cache-size, or 256MiB for a proxy; at most a quarter of the container's limit]
    #[arg(long, value_name = "SIZE", value_parser = units::size)]
    #[arg(help_heading = "Tuning")]
    pub work_memory: Option<u64>,
}

#[derive(Args)]
pub struct StorageSettings {
    /// A node's memory for caching what is on disk
    #[arg(long, default_value = "256MiB", value_parser = units::size)]
    pub cache_size: u64,
    /// How much Raft log each partition keeps. A replica that is further behind is copied anew
    #[arg(long, default_value = "64MiB", value_parser = units::size)]
    #[arg(help_heading = "Tuning")]
    pub log_retention: u64,
    /// The most bytes per second that a node sends, and the most that it receives, to copy replicas
    #[arg(long, default_value = "100MiB", value_name = "SIZE", value_parser = units::size)]
    #[arg(help_heading = "Tuning")]
    pub copy_rate: u64,
    /// The longest string, or element of a collection, that a node stores. Give all nodes the same value
    #[arg(long, default_value = "64MiB", value_name = "SIZE", value_parser = value_size)]
    #[arg(help_heading = "Tuning")]
    pub max_value_size: u64,
    /// A node refuses writes that add data when its disk has less than this free [default: 5%, from 512MiB to 4GiB]
    #[arg(long, value_name = "SIZE", value_parser = units::size)]
    #[arg(help_heading = "Tuning")]
    pub disk_reserve: Option<u64>,
    /// How often a node reads all of its data to find damage
    #[arg(long, default_value = "7d", value_name = "DURATION", value_parser = scrub_interval)]
    #[arg(help_heading = "Tuning")]
    pub scrub_interval: Duration,
    /// Confirm every read with a majority of replicas. Use it on virtual machines whose clocks stop while they are paused
    #[arg(long)]
    #[arg(help_heading = "Tuning")]
    pub quorum_reads: bool,
    /// The request units per second that a node can serve. It is used for capacity warnings and rebalancing
    #[arg(long, default_value_t = 100_000, value_name = "RU", value_parser = value_parser!(u64).range(1..))]
    #[arg(help_heading = "Tuning")]
    pub ru_capacity: u64,
    /// How many partitions a node works on at once. Small reads, large reads, small writes and large writes each get this many [default: half of the cores]
    #[arg(long, value_name = "N", value_parser = value_parser!(u16).range(1..))]
    #[arg(help_heading = "Tuning")]
    pub concurrency: Option<u16>,
    /// For experiments: turn off the mechanisms partition-quota or fair-queues
    #[arg(long, value_name = "MECHANISM", value_delimiter = ',', hide = true)]
    pub node_without: Vec<Mechanism>,
}

fn host(text: &str) -> Result<String, String> {
    let is_valid =
        (text.starts_with('[') || !text.contains(':')) && address(&format!("{text}:1")).is_ok();
    is_valid
        .then(|| text.into())
        .ok_or_else(|| "expected a name or an IP address, with no port".into())
}

fn within<T: PartialOrd>(value: T, allowed: impl RangeBounds<T>, range: &str) -> Result<T, String> {
    allowed.contains(&value).then_some(value).ok_or_else(|| format!("expected {range}"))
}

fn hour_length(text: &str) -> Result<Duration, String> {
    within(units::duration(text)?, SECOND..=SECOND * 3600, "1s to 1h")
}

fn scrub_interval(text: &str) -> Result<Duration, String> {
    within(units::duration(text)?, SECOND..=SECOND * 365 * 86_400, "1s to 365d")
}

fn split_size(text: &str) -> Result<u64, String> {
    within(units::size(text)?, 1 << 10.., "at least 1KiB")
}

fn value_size(text: &str) -> Result<u64, String> {
    within(units::size(text)?, 1 << 20..=512 << 20, "1MiB to 512MiB")
}

/// Retries must end long before a partition forgets the proxy that makes them.
fn command_timeout(text: &str) -> Result<Duration, String> {
    let allowed = Duration::from_nanos(1)..=SECOND * 120;
    within(units::duration(text)?, allowed, "more than 0s and at most 120s")
}
