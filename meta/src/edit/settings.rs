//! A tenant's settings, between the admin API and the map: showing, exporting, changing and checking.

use roost_api::{AdminError, Autoscale, SettingsChange, TenantScaling, TenantSettings, Update};
use roost_proto::cluster::scaling::Mode;
use roost_proto::cluster::{Bounds, Scaling, Settings, Tenant};
use roost_redis::Eviction;

/// Bounds under which no rate or deadline overflows.
const MAX_QUOTA: u64 = 1_000_000_000_000;
const MAX_WAIT_MS: u64 = 3_600_000;
const MAX_CACHE_TTL_MS: u64 = 30 * 86_400_000;

pub fn describe(tenant: &Tenant) -> TenantSettings {
    let settings = &tenant.settings;
    TenantSettings {
        quota: settings.quota_ru,
        storage_bytes: settings.storage_bytes,
        max_wait_ms: settings.max_wait_ms,
        cache_ttl_ms: settings.cache_ttl_ms,
        proxy_groups: settings.proxy_groups,
        eviction: settings.eviction.clone(),
        max_connections: settings.max_connections,
        max_buffered_bytes: settings.buffer_limit_bytes(),
        bypass_cache: settings.bypass_cache,
        follower_reads: settings.follower_reads,
    }
}

pub fn describe_scaling(tenant: &Tenant) -> TenantScaling {
    let scaling = tenant.scaling.unwrap_or_default();
    TenantScaling {
        autoscale: match scaling.mode() {
            Mode::Off => Autoscale::Off,
            Mode::Advise => Autoscale::Advise,
            Mode::On => Autoscale::On,
        },
        min_quota: scaling.ru.min,
        max_quota: scaling.ru.max,
        min_storage_bytes: scaling.storage.min,
        max_storage_bytes: scaling.storage.max,
    }
}

/// For a backup: the change that gives a new tenant the same settings.
pub fn export(tenant: &Tenant) -> SettingsChange {
    let settings = &tenant.settings;
    let scaling = describe_scaling(tenant);
    SettingsChange {
        quota: settings.quota_ru.map(Some),
        storage_bytes: settings.storage_bytes.map(Some),
        max_wait_ms: Some(settings.max_wait_ms),
        cache_ttl_ms: settings.cache_ttl_ms.map(Some),
        proxy_groups: settings.proxy_groups.map(Some),
        eviction: settings.eviction.clone().map(Some),
        max_connections: settings.max_connections.map(Some),
        max_buffered_bytes: settings.max_buffered_bytes.map(Some),
        bypass_cache: Some(settings.bypass_cache),
        follower_reads: Some(settings.follower_reads),
        autoscale: tenant.scaling.is_some().then_some(scaling.autoscale),
        min_quota: scaling.min_quota.map(Some),
        max_quota: scaling.max_quota.map(Some),
        min_storage_bytes: scaling.min_storage_bytes.map(Some),
        max_storage_bytes: scaling.max_storage_bytes.map(Some),
    }
}

pub fn change(tenant: &mut Tenant, change: &SettingsChange, now_ms: u64) -> Result<(), AdminError> {
    let old = tenant.settings.clone();
    change_limits(&mut tenant.settings, change)?;
    let ru = [change.min_quota, change.max_quota];
    let storage = [change.min_storage_bytes, change.max_storage_bytes];
    if tenant.scaling.is_none() && change.autoscale.is_none() && [ru, storage] == [[None; 2]; 2] {
        return Ok(());
    }
    let fresh = Bounds { min: None, max: None, changed_ms: now_ms };
    let scaling =
        tenant.scaling.get_or_insert(Scaling { mode: Mode::Off.into(), ru: fresh, storage: fresh });
    scaling.set_mode(match change.autoscale {
        None => scaling.mode(),
        Some(Autoscale::Off) => Mode::Off,
        Some(Autoscale::Advise) => Mode::Advise,
        Some(Autoscale::On) => Mode::On,
    });
    let Settings { quota_ru, storage_bytes, .. } = tenant.settings;
    if scaling.mode() != Mode::Off && quota_ru.or(storage_bytes).is_none() {
        return Err(AdminError::invalid(
            "--autoscale needs a --quota or a --storage to start from",
        ));
    }
    let stamp = |is_changed: bool| is_changed.then_some(now_ms);
    change_bounds(&mut scaling.ru, "quota", ru, stamp(quota_ru != old.quota_ru))?;
    change_bounds(
        &mut scaling.storage,
        "storage",
        storage,
        stamp(storage_bytes != old.storage_bytes),
    )
}

fn change_bounds(
    bounds: &mut Bounds,
    flag: &str,
    [min, max]: [Update<u64>; 2],
    changed_ms: Option<u64>,
) -> Result<(), AdminError> {
    let min = min.unwrap_or(bounds.min);
    let max = max.unwrap_or(bounds.max);
    *bounds = Bounds { min, max, changed_ms: changed_ms.unwrap_or(bounds.changed_ms) };
    if [min, max].contains(&Some(0)) || min.zip(max).is_some_and(|(min, max)| min > max) {
        let problem =
            format!("--min-{flag} and --max-{flag} must be above zero, and in that order");
        return Err(AdminError::invalid(problem));
    }
    Ok(())
}

fn change_limits(settings: &mut Settings, change: &SettingsChange) -> Result<(), AdminError> {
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

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use roost_api::SETTINGS;
    use serde_json::json;

    use super::*;
    use crate::testing::Cluster;

    #[test]
    fn the_table_has_every_setting_with_the_default_of_a_new_tenant() {
        let mut cluster = Cluster::new("abc");
        cluster.create("shop", None).unwrap();
        let tenant = &cluster.map().tenants[0];
        let shown = [json!(describe(tenant)), json!(describe_scaling(tenant))];
        let shown = shown.iter().flat_map(|fields| fields.as_object().unwrap().clone());
        let listed = SETTINGS.iter().map(|it| (it.field.to_owned(), it.default_value()));
        assert_eq!(BTreeMap::from_iter(listed), BTreeMap::from_iter(shown));
    }
}
