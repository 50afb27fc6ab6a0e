//! A tenant as a backup records it.

use roost_api::{SettingsChange, TableStatus, TenantDefinition};
use roost_proto::cluster::Tenant;
use roost_runtime::clock;

use super::restores;
use crate::admin::scaling;
use crate::plan::{Result, credentials};
use crate::state::{Stored, unix_ms};

pub fn of(stored: &Stored, tenant: &Tenant) -> Result<TenantDefinition> {
    restores::expect_none(stored, tenant)?;
    let tables = tenant.tables.iter().map(|table| TableStatus {
        index: table.index,
        name: table.name.clone(),
        default_ttl_ms: table.default_ttl_ms,
    });
    Ok(TenantDefinition {
        cluster: stored.map.cluster.to_string(),
        id: tenant.id.0,
        name: tenant.name.clone(),
        pool: tenant.pool.clone(),
        sharded: tenant.sharded,
        partitions: tenant.partitions.iter().map(|it| it.start_slot..it.end_slot).collect(),
        settings: settings(tenant),
        tables: tables.collect(),
        credentials: credentials::export(tenant, unix_ms(clock::now())),
    })
}

/// What makes a new tenant like this one. Every field is named, so that none is forgotten.
fn settings(tenant: &Tenant) -> SettingsChange {
    let settings = &tenant.settings;
    let scaling = scaling::describe(tenant);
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
        autoscale: tenant.scaling.map(|_| scaling.autoscale),
        min_quota: scaling.min_quota.map(Some),
        max_quota: scaling.max_quota.map(Some),
        min_storage_bytes: scaling.min_storage_bytes.map(Some),
        max_storage_bytes: scaling.max_storage_bytes.map(Some),
    }
}
