//! A tenant's settings. Each has a field in [`SettingsChange`], one in [`TenantSettings`] or
//! [`TenantScaling`], and a row in [`SETTINGS`].

use SettingKind::*;
use serde::{Deserialize, Deserializer, Serialize};
use serde_json::{Value, json};

pub const DEFAULT_MAX_WAIT_MS: u64 = 500;

/// Absent leaves a setting as it is, and `null` removes it.
pub type Update<T> = Option<Option<T>>;

pub(crate) fn update<'de, T: Deserialize<'de>, D: Deserializer<'de>>(
    json: D,
) -> Result<Update<T>, D::Error> {
    Option::deserialize(json).map(Some)
}

#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct SettingsChange {
    /// Request units per second.
    #[serde(deserialize_with = "update", skip_serializing_if = "Option::is_none")]
    pub quota: Update<u64>,
    #[serde(deserialize_with = "update", skip_serializing_if = "Option::is_none")]
    pub storage_bytes: Update<u64>,
    pub max_wait_ms: Option<u64>,
    #[serde(deserialize_with = "update", skip_serializing_if = "Option::is_none")]
    pub cache_ttl_ms: Update<u64>,
    #[serde(deserialize_with = "update", skip_serializing_if = "Option::is_none")]
    pub proxy_groups: Update<u32>,
    /// One of Redis's names for `maxmemory-policy`.
    #[serde(deserialize_with = "update", skip_serializing_if = "Option::is_none")]
    pub eviction: Update<String>,
    #[serde(deserialize_with = "update", skip_serializing_if = "Option::is_none")]
    pub max_connections: Update<u32>,
    #[serde(deserialize_with = "update", skip_serializing_if = "Option::is_none")]
    pub max_buffered_bytes: Update<u64>,
    pub bypass_cache: Option<bool>,
    pub follower_reads: Option<bool>,
    pub autoscale: Option<Autoscale>,
    #[serde(deserialize_with = "update", skip_serializing_if = "Option::is_none")]
    pub min_quota: Update<u64>,
    #[serde(deserialize_with = "update", skip_serializing_if = "Option::is_none")]
    pub max_quota: Update<u64>,
    #[serde(deserialize_with = "update", skip_serializing_if = "Option::is_none")]
    pub min_storage_bytes: Update<u64>,
    #[serde(deserialize_with = "update", skip_serializing_if = "Option::is_none")]
    pub max_storage_bytes: Update<u64>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct TenantSettings {
    pub quota: Option<u64>,
    pub storage_bytes: Option<u64>,
    pub max_wait_ms: u64,
    pub cache_ttl_ms: Option<u64>,
    pub proxy_groups: Option<u32>,
    pub eviction: Option<String>,
    /// On each proxy.
    pub max_connections: Option<u32>,
    /// On each proxy and on each node.
    pub max_buffered_bytes: u64,
    pub bypass_cache: bool,
    pub follower_reads: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Autoscale {
    Off,
    /// Decisions are recorded as events, and not carried out.
    Advise,
    On,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct TenantScaling {
    pub autoscale: Autoscale,
    pub min_quota: Option<u64>,
    pub max_quota: Option<u64>,
    pub min_storage_bytes: Option<u64>,
    pub max_storage_bytes: Option<u64>,
}

/// The command line makes its flags, the keys of `roost apply` and the lines of `roost tenant show`
/// from this. A flag is named after its field, without `_bytes` or `_ms`.
pub const SETTINGS: &[Setting] = &[
    Setting::new(
        "quota",
        RequestUnits,
        "The request units (RU) per second that it may use, over all proxies",
    ),
    Setting::new("storage_bytes", Size, "The most data that it may store"),
    Setting::new(
        "max_wait_ms",
        RequiredDuration,
        "How long a command over the quota waits before it is refused",
    )
    .shown_as("max wait")
    .with_default(DEFAULT_MAX_WAIT_MS),
    Setting::new(
        "cache_ttl_ms",
        Duration,
        "Let proxies cache replies, which may then be this stale",
    )
    .shown_as("cache TTL"),
    Setting::new(
        "proxy_groups",
        Count,
        "Divide the proxies into this many groups, each of which caches a part of the keys",
    )
    .shown_as("proxy groups"),
    Setting::new(
        "eviction",
        Policy,
        "When --storage is full, evict keys instead of refusing writes: allkeys-lru, allkeys-lfu, \
         allkeys-random, volatile-lru, volatile-lfu, volatile-random, volatile-ttl or noeviction",
    )
    .shown_as("eviction"),
    Setting::new("max_connections", Count, "The most connections that it may have on each proxy"),
    Setting::new(
        "max_buffered_bytes",
        Size,
        "The memory that its requests and replies may use, on each proxy and node",
    )
    .with_default(1 << 30),
    Setting::new("bypass_cache", Switch, "Keep its data out of every cache")
        .shown_as("bypass cache"),
    Setting::new(
        "follower_reads",
        Switch,
        "Read from a replica in the proxy's zone. Replies may be as stale as --cache-ttl",
    )
    .shown_as("follower reads"),
    Setting::new(
        "autoscale",
        Mode,
        "Adjust --quota and --storage to its forecast usage: off, advise (only record events) or on",
    ),
    Setting::new("min_quota", RequestUnits, "The lowest --quota that autoscaling may set"),
    Setting::new("max_quota", RequestUnits, "The highest --quota that autoscaling may set"),
    Setting::new("min_storage_bytes", Size, "The lowest --storage that autoscaling may set"),
    Setting::new("max_storage_bytes", Size, "The highest --storage that autoscaling may set"),
];

pub struct Setting {
    pub field: &'static str,
    pub kind: SettingKind,
    pub help: &'static str,
    /// Its line in `roost tenant show`. Limits have none, since they are shown beside their usage.
    pub label: Option<&'static str>,
    pub default: Option<u64>,
}

#[derive(Clone, Copy)]
pub enum SettingKind {
    RequestUnits,
    Count,
    Size,
    Duration,
    /// A duration that cannot be removed.
    RequiredDuration,
    Switch,
    Policy,
    Mode,
}

impl Setting {
    const fn new(field: &'static str, kind: SettingKind, help: &'static str) -> Self {
        Self { field, kind, help, label: None, default: None }
    }

    const fn shown_as(self, label: &'static str) -> Self {
        Self { label: Some(label), ..self }
    }

    const fn with_default(self, default: u64) -> Self {
        Self { default: Some(default), ..self }
    }

    pub fn flag(&self) -> String {
        self.field.trim_end_matches("_bytes").trim_end_matches("_ms").replace('_', "-")
    }

    /// What the API reports for a tenant that never set it.
    pub fn default_value(&self) -> Value {
        match self.kind {
            Switch => json!(false),
            Mode => json!(Autoscale::Off),
            _ => json!(self.default),
        }
    }
}
