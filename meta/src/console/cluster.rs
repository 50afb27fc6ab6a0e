//! The view of the whole cluster.

use std::collections::BTreeMap;

use roost_proto::MemberId;
use roost_proto::cluster::Role;
use serde::Serialize;
use serde_json::{Value, json};

use super::figures;
use super::tenants::{Order, Row};
use crate::admin::status::Picture;
use crate::plan::name_of;

const NOTABLE_TENANTS: usize = 6;

/// Less than this, in RU per second, may be a replica's own chores.
const LEAST_BUSY: f64 = 1.0;

#[derive(Serialize)]
pub struct NodeLoad {
    name: String,
    pub ru: f64,
    ru_capacity: Option<f64>,
    busiest_tenant: Option<String>,
    is_disk_full: bool,
}

pub fn load(picture: &Picture, node: MemberId) -> NodeLoad {
    let mut tenants = BTreeMap::new();
    for (&partition, ru) in picture.observed.loads(node).into_iter().flatten() {
        if let Some(replica) = picture.observed.replica(node, partition) {
            *tenants.entry(replica.tenant).or_insert(0.0) += ru;
        }
    }
    let busy = tenants.iter().filter(|(_, ru)| **ru >= LEAST_BUSY);
    let busiest = busy.max_by(|a, b| f64::total_cmp(a.1, b.1));
    NodeLoad {
        name: name_of(picture.map, node),
        ru: tenants.values().sum(),
        ru_capacity: picture.observed.capacity(node).map(|(ru, _)| ru),
        is_disk_full: picture.observed.is_disk_full(node, picture.now),
        busiest_tenant: busiest.and_then(|it| picture.map.tenant(*it.0)).map(|it| it.name.clone()),
    }
}

pub fn view(picture: &Picture) -> Value {
    let mut rows: Vec<_> = picture.map.tenants.iter().map(|it| Row::new(picture, it)).collect();
    Order::State.sort(&mut rows);
    let loads = picture.map.members_in(Role::Node).map(|node| load(picture, node.id));
    let now = picture.observed.recent.lock().present(None);
    json!({
        "metas": picture.members(Role::Meta),
        "proxies": picture.members(Role::Proxy),
        "nodes": picture.nodes(),
        "loads": loads.collect::<Vec<_>>(),
        "pools": picture.pools(),
        "operations": picture.ledger.operations.iter().filter(|it| it.parent.is_none()).count(),
        "tenants": rows.len(),
        "partitions": picture.map.partitions().count(),
        "healthy_partitions": rows.iter().map(|row| row.healthy_partitions).sum::<usize>(),
        "bytes": rows.iter().map(|row| row.bytes).sum::<u64>(),
        "now": figures::reading(&now),
        "recent": figures::recent(picture, None),
        "notable": rows.iter().take(NOTABLE_TENANTS).map(Row::to_json).collect::<Value>(),
    })
}
