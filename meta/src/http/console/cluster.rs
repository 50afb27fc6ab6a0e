//! The view of the whole cluster.

use roost_proto::cluster::Role;
use serde_json::{Value, json};

use super::figures;
use super::tenants::{Order, Row};
use crate::view::ClusterView;

const NOTABLE_TENANTS: usize = 6;

pub fn page(view: &ClusterView) -> Value {
    let mut rows: Vec<_> = view.map.tenants.iter().map(|it| Row::new(view, it)).collect();
    Order::State.sort(&mut rows);
    let loads = view.map.members_in(Role::Node).map(|node| figures::load(view, node.id));
    let now = view.observed.recent.lock().present(None);
    json!({
        "metas": view.members(Role::Meta),
        "proxies": view.members(Role::Proxy),
        "nodes": view.nodes(),
        "loads": loads.collect::<Vec<_>>(),
        "pools": view.pools(),
        "operations": view.control.operations.iter().filter(|it| it.parent.is_none()).count(),
        "tenants": rows.len(),
        "partitions": view.map.partitions().count(),
        "healthy_partitions": rows.iter().map(|row| row.healthy_partitions).sum::<usize>(),
        "bytes": rows.iter().map(|row| row.bytes).sum::<u64>(),
        "now": figures::reading(&now),
        "recent": figures::recent(view, None),
        "notable": rows.iter().take(NOTABLE_TENANTS).map(Row::to_json).collect::<Value>(),
    })
}
