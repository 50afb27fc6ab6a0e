//! The flags for a tenant's settings.

use clap::Args;
use roost_api::{Autoscale, SettingsChange};

use crate::units::{self, OrNone, or_none};

fn autoscale(text: &str) -> Result<Autoscale, String> {
    serde_json::from_value(text.into()).map_err(|_| "expected off, advise or on".into())
}

#[derive(Args)]
#[command(next_help_heading = "Limits and caching (`none` removes a setting)")]
pub struct Settings {
    /// Request units per second, over all proxies
    #[arg(long, value_name = "RU", value_parser = or_none(units::number::<u64>))]
    quota: Option<OrNone<u64>>,
    /// The most data that it may hold
    #[arg(long, value_name = "SIZE", value_parser = or_none(units::size))]
    storage: Option<OrNone<u64>>,
    /// How long a command over quota is held before it is refused [default: 500ms]
    #[arg(long, value_name = "DURATION", value_parser = units::milliseconds)]
    max_wait: Option<u64>,
    /// Let proxies cache replies, which may then be this stale
    #[arg(long, value_name = "DURATION", value_parser = or_none(units::milliseconds))]
    cache_ttl: Option<OrNone<u64>>,
    /// Divide the proxies into groups, each of which caches a part of the keys
    #[arg(long, value_name = "N", value_parser = or_none(units::number::<u32>))]
    proxy_groups: Option<OrNone<u32>>,
    /// At --storage, evict keys instead of refusing writes: allkeys-lru, allkeys-lfu,
    /// allkeys-random, volatile-lru, volatile-lfu, volatile-random, volatile-ttl or noeviction
    #[arg(long, value_name = "POLICY", value_parser = or_none(|name| Ok(name.to_owned())))]
    eviction: Option<OrNone<String>>,
    /// The most connections that it may have on each proxy
    #[arg(long, value_name = "N", value_parser = or_none(units::number::<u32>))]
    max_connections: Option<OrNone<u32>>,
    /// The memory for its requests and replies, on each proxy and node [default: 1GiB]
    #[arg(long, value_name = "SIZE", value_parser = or_none(units::size))]
    max_buffered: Option<OrNone<u64>>,
    /// Keep its data out of every cache
    #[arg(long, value_name = "BOOL", num_args = 0..=1, require_equals = true)]
    #[arg(default_missing_value = "true")]
    bypass_cache: Option<bool>,
    /// Read from a replica in the proxy's zone, no staler than --cache-ttl
    #[arg(long, value_name = "BOOL", num_args = 0..=1, require_equals = true)]
    #[arg(default_missing_value = "true")]
    follower_reads: Option<bool>,
    /// Size --quota and --storage to its forecast usage: off, advise (only record) or on
    #[arg(long, value_name = "MODE", value_parser = autoscale)]
    autoscale: Option<Autoscale>,
    /// The least that autoscaling makes --quota
    #[arg(long, value_name = "RU", value_parser = or_none(units::number::<u64>))]
    min_quota: Option<OrNone<u64>>,
    /// The most that autoscaling makes --quota
    #[arg(long, value_name = "RU", value_parser = or_none(units::number::<u64>))]
    max_quota: Option<OrNone<u64>>,
    /// The least that autoscaling makes --storage
    #[arg(long, value_name = "SIZE", value_parser = or_none(units::size))]
    min_storage: Option<OrNone<u64>>,
    /// The most that autoscaling makes --storage
    #[arg(long, value_name = "SIZE", value_parser = or_none(units::size))]
    max_storage: Option<OrNone<u64>>,
}

impl From<Settings> for SettingsChange {
    fn from(flags: Settings) -> Self {
        Self {
            quota: flags.quota.map(|quota| quota.0),
            storage_bytes: flags.storage.map(|storage| storage.0),
            max_wait_ms: flags.max_wait,
            cache_ttl_ms: flags.cache_ttl.map(|ttl| ttl.0),
            proxy_groups: flags.proxy_groups.map(|groups| groups.0),
            eviction: flags.eviction.map(|policy| policy.0),
            max_connections: flags.max_connections.map(|most| most.0),
            max_buffered_bytes: flags.max_buffered.map(|most| most.0),
            bypass_cache: flags.bypass_cache,
            follower_reads: flags.follower_reads,
            autoscale: flags.autoscale,
            min_quota: flags.min_quota.map(|least| least.0),
            max_quota: flags.max_quota.map(|most| most.0),
            min_storage_bytes: flags.min_storage.map(|least| least.0),
            max_storage_bytes: flags.max_storage.map(|most| most.0),
        }
    }
}
