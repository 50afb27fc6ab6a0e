//! Creating and deleting tenants, and changing their tables.

use roost_api::{
    AdminError, DEFAULT_MAX_WAIT_MS, NewTenant, PasswordHashes, TableChange, TableStatus,
};
use roost_proto::cluster::{Partition, Settings, Table, Tenant};
use roost_proto::{DEFAULT_POOL, GroupId, TenantId};
use roost_redis::limits::TABLES;
use roost_redis::slot::{MAX_PARTITIONS, SlotRange};

use super::{
    Editor, Reason, Result, check_name, credentials, deleted, placement, pools, removals, settings,
};

pub fn check_partitions(count: u32) -> Result<u16> {
    let count = u16::try_from(count).ok().filter(|count| (1..=MAX_PARTITIONS).contains(count));
    count.ok_or_else(|| {
        AdminError::invalid(format!("a tenant has 1 to {MAX_PARTITIONS} partitions"))
    })
}

/// Without `hashes`, the tenant is open to loopback clients.
pub fn create(editor: &mut Editor, new: &NewTenant, hashes: Option<PasswordHashes>) -> Result<()> {
    check_name("tenant", &new.name)?;
    if editor.map().tenant_named(&new.name).is_some() {
        let message = format!("tenant {} exists; change it with `roost tenant set`", new.name);
        return Err(AdminError::conflict(message));
    }
    let count = check_partitions(new.partitions.unwrap_or(1))?;
    let pool = pools::find(editor.map(), new.pool.as_deref().unwrap_or(DEFAULT_POOL))?;
    let mut tenant = Tenant {
        name: new.name.clone(),
        pool: pool.name.clone(),
        sharded: new.partitions.is_some(),
        settings: Settings { max_wait_ms: DEFAULT_MAX_WAIT_MS, ..Settings::default() },
        ..Tenant::default()
    };
    credentials::initialize(&mut tenant, hashes, editor.draft.now_ms)?;
    if let Some(restored) = &new.hashes {
        deleted::withhold(editor.draft, &mut tenant, &restored.credentials);
    }
    settings::change(&mut tenant, &new.settings, editor.draft.now_ms)?;
    // A new cluster is not ready without `default`, so on a full disk it would hang in silence.
    let needs_room = new.name != roost_proto::DEFAULT_TENANT;
    let placed = placement::place(editor.fleet(), &pool, count.into(), needs_room);
    editor.invalidate_fleet();
    let placed = placed.map_err(AdminError::conflict)?;

    let id = TenantId(editor.new_id());
    let partitions = SlotRange::divide(count).zip(placed).map(|(slots, replicas)| Partition {
        id: GroupId(editor.new_id()),
        start_slot: slots.start.into(),
        end_slot: slots.end.into(),
        epoch: 1,
        founders: replicas.clone(),
        replicas,
        ..Partition::default()
    });
    let partitions = partitions.collect();
    editor.draft.map_mut().tenants.push(Tenant { id, partitions, ..tenant });
    Ok(())
}

/// Tells each node, explicitly, to delete its replicas. The tenant's operations end by themselves.
pub fn delete(editor: &mut Editor, name: &str) -> Result<()> {
    let tenant = editor.find_tenant(name)?.clone();
    let bytes = tenant.partitions.iter().map(|it| editor.health.observed.bytes(it)).sum();
    let why = Reason::asked().with("bytes", bytes);
    editor.record("delete", Some(tenant.id), format!("delete tenant {name}"), why);
    deleted::remember(editor.draft, &tenant);
    editor.draft.map_mut().tenants.retain(|other| other.id != tenant.id);
    for partition in &tenant.partitions {
        removals::order_all(editor, tenant.id, partition, &[]);
    }
    Ok(())
}

pub fn describe_tables(tenant: &Tenant) -> Vec<TableStatus> {
    let describe =
        |Table { index, name, default_ttl_ms }| TableStatus { index, name, default_ttl_ms };
    tenant.tables.iter().cloned().map(describe).collect()
}

/// `table` is a number or a table's present name.
pub fn change_table(
    editor: &mut Editor,
    tenant: &str,
    table: &str,
    change: &TableChange,
) -> Result<()> {
    let tenant = editor.tenant_mut(editor.find_tenant(tenant)?.id);
    let numbered = table.parse().ok().filter(|&index| index < u32::from(TABLES));
    let index = numbered
        .or(tenant.table_named(table.as_bytes()).map(|table| table.index))
        .ok_or_else(|| {
            AdminError::not_found(format!(
                "there is no table {table:?}; give a number below {TABLES}, or a table's name"
            ))
        })?;
    let old = tenant.tables.extract_if(.., |table| table.index == index).next().unwrap_or_default();
    let name = change.name.clone().unwrap_or(old.name);
    let default_ttl_ms = change.default_ttl_ms.unwrap_or(old.default_ttl_ms);
    roost_api::check_table(name.as_deref(), default_ttl_ms)?;
    if let Some(name) = &name
        && let Some(other) = tenant.table_named(name.as_bytes())
    {
        return Err(AdminError::conflict(format!("table {} is already named {name}", other.index)));
    }
    if name.is_some() || default_ttl_ms.is_some() {
        tenant.tables.push(Table { index, name, default_ttl_ms });
        tenant.tables.sort_by_key(|table| table.index);
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::Cluster;

    #[test]
    fn a_name_can_be_used_again_but_never_an_id() {
        let mut cluster = Cluster::new("abc");
        cluster.create("shop", Some(2)).unwrap();
        let first = cluster.map().tenants[0].clone();
        cluster.edit(|editor| delete(editor, "shop")).unwrap();
        let removals = &cluster.map().removals;
        assert_eq!(removals.len(), 6);
        assert!(removals.iter().all(|removal| removal.partition.epoch > first.partitions[0].epoch));

        cluster.create("shop", Some(2)).unwrap();
        assert!(cluster.map().tenants[0].id > first.id);
        assert!(cluster.partition(0).id > first.partitions[1].id);
    }
}
