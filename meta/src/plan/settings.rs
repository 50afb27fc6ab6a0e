//! Changing a tenant's limits and caching.

use roost_admin::{AdminError, SettingsChange};
use roost_proto::cluster::Settings;
use roost_redis::Eviction;

/// Bounds under which no rate or deadline overflows.
const MAX_QUOTA: u64 = 1_000_000_000_000;
const MAX_WAIT_MS: u64 = 3_600_000;
const MAX_CACHE_TTL_MS: u64 = 30 * 86_400_000;

pub fn change(settings: &mut Settings, change: &SettingsChange) -> Result<(), AdminError> {
    let eviction = match &change.eviction {
        Some(Some(name)) => (policy(name)? != Eviction::Never).then(|| name.to_ascii_lowercase()),
        Some(None) => None,
        None => settings.eviction.clone(),
    };
    let new = Settings {
        quota_ru: change.quota.unwrap_or(settings.quota_ru),
        storage_bytes: change.storage_bytes.unwrap_or(settings.storage_bytes),
        max_wait_ms: change.max_wait_ms.unwrap_or(settings.max_wait_ms),
        cache_ttl_ms: change.cache_ttl_ms.unwrap_or(settings.cache_ttl_ms),
        proxy_groups: change.proxy_groups.unwrap_or(settings.proxy_groups),
        eviction,
        max_connections: change.max_connections.unwrap_or(settings.max_connections),
        max_buffered_bytes: change.max_buffered_bytes.unwrap_or(settings.max_buffered_bytes),
        bypass_cache: change.bypass_cache.unwrap_or(settings.bypass_cache),
        follower_reads: change.follower_reads.unwrap_or(settings.follower_reads),
    };
    check(&new).map_err(AdminError::invalid)?;
    *settings = new;
    Ok(())
}

fn policy(name: &str) -> Result<Eviction, AdminError> {
    Eviction::named(&name.to_ascii_lowercase()).ok_or_else(|| {
        let names = Eviction::NAMED.map(|known| known.0).join(", ");
        AdminError::invalid(format!("there is no eviction policy {name:?}; use one of {names}"))
    })
}

fn check(settings: &Settings) -> Result<(), String> {
    let limits = [
        ("--quota", settings.quota_ru),
        ("--storage", settings.storage_bytes),
        ("--cache-ttl", settings.cache_ttl_ms),
        ("--proxy-groups", settings.proxy_groups.map(u64::from)),
        ("--max-connections", settings.max_connections.map(u64::from)),
        ("--max-buffered", settings.max_buffered_bytes),
    ];
    if let Some((flag, _)) = limits.iter().find(|limit| limit.1 == Some(0)) {
        Err(format!("{flag} must be above zero; `none` removes it"))
    } else if settings.quota_ru > Some(MAX_QUOTA) {
        Err(format!("--quota is at most {MAX_QUOTA}; `none` removes the cap"))
    } else if settings.max_wait_ms > MAX_WAIT_MS {
        Err("--max-wait is at most an hour".into())
    } else if settings.cache_ttl_ms > Some(MAX_CACHE_TTL_MS) {
        Err("--cache-ttl is at most 30 days".into())
    } else if settings.follower_reads && settings.cache_ttl_ms.is_none() {
        Err("--follower-reads needs --cache-ttl, which bounds how stale a reply may be".into())
    } else {
        Ok(())
    }
}
