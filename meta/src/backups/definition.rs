//! A tenant as a backup records it.

use roost_api::TenantDefinition;
use roost_proto::cluster::Tenant;
use roost_runtime::clock::unix_ms;

use super::restores;
use crate::edit::{Result, credentials, settings, tenants};
use crate::state::Stored;

pub fn of(stored: &Stored, tenant: &Tenant) -> Result<TenantDefinition> {
    restores::expect_none(stored, tenant)?;
    Ok(TenantDefinition {
        cluster: stored.map.cluster.to_string(),
        id: tenant.id.0,
        name: tenant.name.clone(),
        pool: tenant.pool.clone(),
        sharded: tenant.sharded,
        partitions: tenant.partitions.iter().map(|it| it.start_slot..it.end_slot).collect(),
        settings: settings::export(tenant),
        tables: tenants::describe_tables(tenant),
        credentials: credentials::export(tenant, unix_ms()),
    })
}
