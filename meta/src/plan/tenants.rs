//! Creating, changing and deleting tenants and their tables.

use roost_api::{
    AdminError, CredentialChange, DEFAULT_MAX_WAIT_MS, MAIN_CREDENTIAL, NewTenant, PasswordHashes,
    TableChange, TenantChange,
};
use roost_proto::cluster::{ClusterMap, Partition, Settings, Table, Tenant};
use roost_proto::{DEFAULT_POOL, GroupId, TenantId};
use roost_redis::limits::TABLES;
use roost_redis::slot::{MAX_PARTITIONS, SlotRange};

use super::credentials::{self, Hashed};
use super::{Planner, Result, Why, check_name, deleted, placement, pools, removals, settings};
use crate::operations::{relocate, repartition};

pub fn find<'a>(map: &'a ClusterMap, name: &str) -> Result<&'a Tenant> {
    Ok(&map.tenants[position(map, name)?])
}

fn position(map: &ClusterMap, name: &str) -> Result<usize> {
    map.tenants.iter().position(|tenant| tenant.name == name).ok_or_else(|| {
        AdminError::not_found(format!(
            "there is no tenant {name:?}; `roost tenant list` shows them"
        ))
    })
}

pub fn check_partitions(count: u32) -> Result<u16> {
    let count = u16::try_from(count).ok().filter(|count| (1..=MAX_PARTITIONS).contains(count));
    count.ok_or_else(|| {
        AdminError::invalid(format!("a tenant has 1 to {MAX_PARTITIONS} partitions"))
    })
}

/// Without `hashes`, the tenant is open to loopback clients.
pub fn create(
    planner: &mut Planner,
    new: &NewTenant,
    hashes: Option<PasswordHashes>,
) -> Result<()> {
    check_name("tenant", &new.name)?;
    if planner.map().tenant_named(&new.name).is_some() {
        let message = format!("tenant {} exists; change it with `roost tenant set`", new.name);
        return Err(AdminError::conflict(message));
    }
    let count = check_partitions(new.partitions.unwrap_or(1))?;
    let pool = pools::find(planner.map(), new.pool.as_deref().unwrap_or(DEFAULT_POOL))?;
    let mut tenant = Tenant {
        name: new.name.clone(),
        pool: pool.name.clone(),
        sharded: new.partitions.is_some(),
        settings: Settings { max_wait_ms: DEFAULT_MAX_WAIT_MS, ..Settings::default() },
        ..Tenant::default()
    };
    credentials::found(&mut tenant, hashes, planner.draft.now_ms)?;
    if let Some(restored) = &new.hashes {
        deleted::withhold(planner.draft, &mut tenant, &restored.credentials);
    }
    settings::change(&mut tenant, &new.settings, planner.draft.now_ms)?;
    // A new cluster waits for this tenant, and on a full disk would never get to say why.
    let needs_room = new.name != roost_proto::DEFAULT_TENANT;
    let placed = placement::place(planner.fleet(), &pool, count.into(), needs_room);
    planner.forget_fleet();
    let placed = placed.map_err(AdminError::conflict)?;

    let id = TenantId(planner.new_id());
    let partitions = SlotRange::divide(count).zip(placed).map(|(slots, replicas)| Partition {
        id: GroupId(planner.new_id()),
        start_slot: slots.start.into(),
        end_slot: slots.end.into(),
        epoch: 1,
        founders: replicas.clone(),
        replicas,
        ..Partition::default()
    });
    let partitions = partitions.collect();
    planner.draft.map_mut().tenants.push(Tenant { id, partitions, ..tenant });
    Ok(())
}

pub fn change(
    planner: &mut Planner,
    name: &str,
    change: &TenantChange,
    password: Option<Hashed>,
) -> Result<()> {
    let id = find(planner.map(), name)?.id;
    let now_ms = planner.draft.now_ms;
    if password.is_some() {
        let rotation = CredentialChange { overlap_ms: change.overlap_ms, ..Default::default() };
        credentials::set(planner, name, MAIN_CREDENTIAL, &rotation, password)?;
    }
    let tenant = planner.tenant_mut(id);
    settings::change(tenant, &change.settings, now_ms)?;
    match (tenant.sharded, change.sharded) {
        (false, Some(true)) => repartition::convert(planner, id),
        (true, Some(false)) => {
            return Err(AdminError::conflict("a sharded tenant cannot become single again"));
        }
        _ => {}
    }
    if let Some(pool) = &change.pool {
        relocate::start(planner, id, pool, Why::asked())?;
    }
    if let Some(count) = change.partitions {
        repartition::start(planner, id, count, Why::asked())?;
    }
    Ok(())
}

/// Tells each node, explicitly, to delete its replicas. The tenant's operations end by themselves.
pub fn delete(planner: &mut Planner, name: &str) -> Result<()> {
    let tenant = find(planner.map(), name)?.clone();
    let bytes = tenant.partitions.iter().map(|it| planner.sight.observed.bytes(it)).sum();
    planner.record(
        "delete",
        Some(tenant.id),
        format!("delete tenant {name}"),
        Why::asked().with("bytes", bytes),
    );
    deleted::remember(planner.draft, &tenant);
    planner.draft.map_mut().tenants.retain(|other| other.id != tenant.id);
    tenant
        .partitions
        .iter()
        .for_each(|partition| removals::order_all(planner, tenant.id, partition, &[]));
    Ok(())
}

/// `table` is a number or a table's present name.
pub fn change_table(
    map: &mut ClusterMap,
    tenant: &str,
    table: &str,
    change: &TableChange,
) -> Result<()> {
    let position = position(map, tenant)?;
    let tenant = &mut map.tenants[position];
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
        cluster.edit(|planner| delete(planner, "shop")).unwrap();
        let removals = &cluster.map().removals;
        assert_eq!(removals.len(), 6);
        assert!(removals.iter().all(|removal| removal.partition.epoch > first.partitions[0].epoch));

        cluster.create("shop", Some(2)).unwrap();
        assert!(cluster.map().tenants[0].id > first.id);
        assert!(cluster.partition(0).id > first.partitions[1].id);
    }
}
