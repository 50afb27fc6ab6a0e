//! Creating, changing and deleting tenants and their tables.

use roost_proto::cluster::{ClusterMap, Partition, Removal, Settings, Table, Tenant};
use roost_proto::{DEFAULT_POOL, GroupId, TenantId};
use roost_redis::limits::TABLES;
use roost_redis::slot::{MAX_PARTITIONS, SlotRange};

use super::{Liveness, placement, settings};
use roost_admin::{AdminError, NewTenant, TableChange, TenantChange};

const DEFAULT_MAX_WAIT_MS: u64 = 500;
const MAX_NAME_BYTES: usize = 63;

/// A hundred years, so that no deadline overflows.
const MAX_TTL_MS: u64 = 100 * 365 * 86_400_000;

type Result<T> = std::result::Result<T, AdminError>;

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

pub fn create(
    map: &mut ClusterMap,
    new: &NewTenant,
    password_hash: Option<String>,
    is_live: Liveness,
) -> Result<()> {
    check_name("tenant", &new.name)?;
    if map.tenant_named(&new.name).is_some() {
        let message = format!("tenant {} exists; change it with `roost tenant set`", new.name);
        return Err(AdminError::conflict(message));
    }
    let count = u16::try_from(new.partitions.unwrap_or(1)).ok();
    let count = count.filter(|count| (1..=MAX_PARTITIONS).contains(count)).ok_or_else(|| {
        AdminError::invalid(format!("a tenant has 1 to {MAX_PARTITIONS} partitions"))
    })?;
    let pool = new.pool.as_deref().unwrap_or(DEFAULT_POOL);
    let pool = map.pools.iter().find(|known| known.name == pool).ok_or_else(|| {
        AdminError::not_found(format!(
            "there is no pool {pool:?}; start nodes with that --pool first"
        ))
    })?;
    let placed =
        placement::place(map, pool, count.into(), is_live).map_err(AdminError::conflict)?;
    let mut settings = Settings { max_wait_ms: DEFAULT_MAX_WAIT_MS, ..Settings::default() };
    settings::change(&mut settings, &new.settings)?;

    let id = map.next_id;
    map.next_id += 1 + u64::from(count);
    let partitions = (id + 1..).zip(SlotRange::divide(count)).zip(placed);
    map.tenants.push(Tenant {
        id: TenantId(id),
        name: new.name.clone(),
        pool: pool.name.clone(),
        password_hash,
        sharded: new.partitions.is_some(),
        settings,
        tables: Vec::new(),
        partitions: partitions
            .map(|((id, slots), replicas)| Partition {
                id: GroupId(id),
                start_slot: slots.start.into(),
                end_slot: slots.end.into(),
                epoch: 1,
                founders: replicas.clone(),
                replicas,
                ..Partition::default()
            })
            .collect(),
    });
    Ok(())
}

pub fn change(
    map: &mut ClusterMap,
    name: &str,
    change: &TenantChange,
    password_hash: Option<String>,
) -> Result<()> {
    let position = position(map, name)?;
    let tenant = &mut map.tenants[position];
    let reshapes = change.partitions.is_some_and(|count| count as usize != tenant.partitions.len())
        || change.sharded.is_some_and(|sharded| sharded != tenant.sharded);
    if reshapes {
        return Err(AdminError::conflict(
            "this version cannot split or convert a tenant; create one with the --partitions that you need",
        ));
    }
    tenant.password_hash = password_hash.or(tenant.password_hash.take());
    settings::change(&mut tenant.settings, &change.settings)
}

/// Tells each node, explicitly, to delete its replicas.
pub fn delete(map: &mut ClusterMap, name: &str) -> Result<()> {
    let tenant = map.tenants.remove(position(map, name)?);
    for mut partition in tenant.partitions {
        partition.epoch += 1;
        let (tenant, version) = (tenant.id, map.version);
        let removal = |&node| Removal { node, tenant, partition: partition.clone(), version };
        map.removals.extend(partition.replicas.iter().map(removal));
    }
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
    if let Some(name) = &name {
        check_name("table", name)?;
        if name.bytes().all(|byte| byte.is_ascii_digit()) {
            return Err(AdminError::invalid("a table's name cannot be a number"));
        }
        if let Some(other) = tenant.table_named(name.as_bytes()) {
            return Err(AdminError::conflict(format!(
                "table {} is already named {name}",
                other.index
            )));
        }
    }
    if default_ttl_ms.is_some_and(|ttl| !(1..=MAX_TTL_MS).contains(&ttl)) {
        return Err(AdminError::invalid(
            "a default TTL is between 1 ms and 100 years; `none` removes it",
        ));
    }
    if name.is_some() || default_ttl_ms.is_some() {
        tenant.tables.push(Table { index, name, default_ttl_ms });
        tenant.tables.sort_by_key(|table| table.index);
    }
    Ok(())
}

/// Names go into URLs and into `TENANT:PASSWORD` as they are.
fn check_name(kind: &str, name: &str) -> Result<()> {
    let is_valid = name.len() <= MAX_NAME_BYTES
        && name.starts_with(|first: char| first.is_ascii_alphanumeric())
        && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte));
    is_valid.then_some(()).ok_or_else(|| {
        AdminError::invalid(format!(
            "{name:?} cannot name a {kind}: use up to {MAX_NAME_BYTES} letters, digits, `-`, `_` or `.`, \
             starting with a letter or a digit"
        ))
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::plan::cluster;

    #[test]
    fn a_name_can_be_used_again_but_never_an_id() {
        let mut map = cluster(&["a", "b", "c"]);
        let new = NewTenant { name: "shop".into(), partitions: Some(2), ..NewTenant::default() };
        create(&mut map, &new, None, &|_| true).unwrap();
        let first = map.tenants[0].clone();
        delete(&mut map, "shop").unwrap();
        create(&mut map, &new, None, &|_| true).unwrap();

        assert!(map.tenants[0].id > first.id);
        assert!(map.tenants[0].partitions[0].id > first.partitions[1].id);
        assert_eq!(map.removals.len(), 6);
        assert!(
            map.removals.iter().all(|removal| removal.partition.epoch > first.partitions[0].epoch)
        );
    }
}
