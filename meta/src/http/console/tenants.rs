//! The list of tenants, a page at a time, and the view of one.

use roost_proto::cluster::{Partition, Tenant};
use serde::Deserialize;
use serde_json::{Value, json};

use super::cause::{self, Cause};
use super::figures;
use crate::observed::Reading;
use crate::view::ClusterView;

const PAGE_SIZE: usize = 50;

#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Selection {
    /// A part of the name, in any case.
    search: String,
    sort: Order,
    /// From 1. One that does not exist stands for the nearest that does.
    page: usize,
}

#[derive(Clone, Copy, Default, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Order {
    #[default]
    Name,
    /// The most severe cause first, and then the most RU.
    State,
    Ru,
    Storage,
    Commands,
    Throttled,
    Latency,
}

impl Order {
    pub fn sort(self, rows: &mut [Row]) {
        let severity = |row: &Row| matches!(self, Self::State).then_some(row.cause);
        let figure = |row: &Row| match self {
            Self::Name => 0.0,
            Self::State | Self::Ru => row.now.ru.into(),
            Self::Storage => row.bytes as f64,
            Self::Commands => row.now.commands.into(),
            Self::Throttled => row.now.throttled.into(),
            // Without commands it is NaN, which this makes zero.
            Self::Latency => f64::from(row.now.p99_ms.max(0.0)),
        };
        rows.sort_unstable_by(|a, b| {
            let order = severity(a).cmp(&severity(b)).then(figure(b).total_cmp(&figure(a)));
            order.then_with(|| a.tenant.name.cmp(&b.tenant.name))
        });
    }
}

fn is_on_full_disk(view: &ClusterView, tenant: &Tenant) -> bool {
    let mut nodes = tenant.partitions.iter().flat_map(|partition| partition.holders());
    nodes.any(|node| view.health.is_disk_full(node))
}

pub struct Row<'a> {
    tenant: &'a Tenant,
    cause: Cause,
    now: Reading,
    pub bytes: u64,
    pub healthy_partitions: usize,
}

impl<'a> Row<'a> {
    pub fn new(view: &ClusterView, tenant: &'a Tenant) -> Self {
        let status = view.tenant(tenant);
        let now = view.observed.recent.lock().present(Some(tenant.id));
        let healthy_partitions = status.partitions.iter().filter(|it| it.healthy).count();
        let cause = cause::find(&status, &now, is_on_full_disk(view, tenant));
        Self { tenant, cause, now, bytes: status.bytes, healthy_partitions }
    }

    pub fn to_json(&self) -> Value {
        json!({
            "name": self.tenant.name,
            "cause": self.cause,
            "quota": self.tenant.settings.quota_ru,
            "bytes": self.bytes,
            "storage_bytes": self.tenant.settings.storage_bytes,
            "now": figures::reading(&self.now),
        })
    }
}

pub fn list(view: &ClusterView, selection: &Selection) -> Value {
    let search = selection.search.trim().to_lowercase();
    let found = view.map.tenants.iter().filter(|it| it.name.to_lowercase().contains(&search));
    let mut rows: Vec<_> = found.map(|tenant| Row::new(view, tenant)).collect();
    selection.sort.sort(&mut rows);
    let page = selection.page.min(rows.len().div_ceil(PAGE_SIZE)).max(1);
    let shown = rows.iter().skip((page - 1) * PAGE_SIZE).take(PAGE_SIZE);
    json!({
        "rows": shown.map(Row::to_json).collect::<Value>(),
        "matches": rows.len(),
        "page": page,
        "page_size": PAGE_SIZE,
        "pools": view.map.pools.iter().map(|pool| pool.name.as_str()).collect::<Value>(),
    })
}

pub fn page(view: &ClusterView, tenant: &Tenant) -> Value {
    let status = view.tenant(tenant);
    let now = view.observed.recent.lock().present(Some(tenant.id));
    let leader = |it: &Partition| view.health.leader_id(it);
    let ru = |it: &Partition| view.observed.loads(leader(it)?)?.get(&it.id).copied();
    let mut leaders: Vec<_> = tenant.partitions.iter().filter_map(leader).collect();
    leaders.sort_unstable();
    leaders.dedup();
    let loads = leaders.into_iter().map(|node| figures::load(view, node));
    json!({
        "cause": cause::find(&status, &now, is_on_full_disk(view, tenant)),
        "tenant": status,
        "now": figures::reading(&now),
        "recent": figures::recent(view, Some(tenant.id)),
        "keys": view.hot_keys(tenant),
        "partition_ru": tenant.partitions.iter().map(|it| ru(it).unwrap_or(0.0)).collect::<Value>(),
        "busiest_node": loads.max_by(|a, b| a.ru.total_cmp(&b.ru)),
    })
}
