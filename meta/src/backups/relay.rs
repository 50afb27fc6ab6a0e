//! Passing a node's dump on. Any meta member does this by its own map, with or without a leader: a
//! node checks the slots itself, so an old map can only make a dump fail.

use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use roost_api::{AdminError, DumpQuery, DumpSummary, ErrorKind, KEEPALIVE_INTERVAL, Piece};
use roost_net::DumpStream;
use roost_proto::backup::DumpRequest;
use roost_proto::cluster::Partition;
use roost_proto::{MemberId, TenantId};
use roost_redis::slot::SLOT_COUNT;
use roost_runtime::random;
use roost_runtime::time::{sleep, timeout};
use tokio::runtime::Handle;
use tokio::sync::mpsc;
use tonic::Code;

use super::restores;
use crate::edit::{Result, name_of};
use crate::handle::MetaHandle;
use crate::observed::Health;

const BUSY_PAUSE: Duration = Duration::from_millis(500);
const START_TIMEOUT: Duration = Duration::from_secs(30);

/// A node is silent while it passes over expired keys, or counts the nodes of a huge stream.
const NODE_PATIENCE: Duration = Duration::from_secs(30 * 60);

/// Dropping the receiver stops the dump.
pub fn start(meta: Arc<MetaHandle>, runtime: &Handle, query: DumpQuery) -> mpsc::Receiver<Piece> {
    let (sender, pieces) = mpsc::channel(1);
    runtime.spawn(async move {
        let keep_alive = async {
            loop {
                sleep(KEEPALIVE_INTERVAL).await;
                let _ = sender.try_send(Piece::Data(Vec::new()));
            }
        };
        let last = tokio::select! {
            end = pass_on(&meta, query, &sender) => end.map_or_else(Piece::Error, Piece::Summary),
            () = sender.closed() => return,
            () = keep_alive => return,
        };
        let _ = sender.send(last).await;
    });
    pieces
}

async fn pass_on(
    meta: &MetaHandle,
    query: DumpQuery,
    to: &mpsc::Sender<Piece>,
) -> Result<DumpSummary> {
    let (node, mut pieces) = loop {
        match start_dump(meta, query).await? {
            Some(started) => break started,
            None => sleep(BUSY_PAUSE).await,
        }
    };
    let broke_off = |cause: &str| unavailable(format!("the dump on {node} broke off: {cause}"));
    loop {
        let piece = timeout(NODE_PATIENCE, pieces.next()).await;
        let piece = piece.ok().flatten().ok_or_else(|| broke_off("it sent no more"))?;
        let piece = piece.map_err(|status| broke_off(status.message()))?;
        if let Some(summary) = piece.summary {
            return Ok(DumpSummary {
                start_slot: query.start_slot,
                end_slot: summary.end_slot,
                taken_ms: summary.taken_ms,
                keys: summary.keys,
                stored_bytes: summary.stored_bytes,
                rdb_bytes: summary.rdb_bytes,
                notify_keyspace_events: summary.notifications,
            });
        }
        to.send(Piece::Data(piece.data.into())).await.map_err(|_| broke_off("nobody reads"))?;
    }
}

/// With the node's name. `None` if only a busy one could do it.
async fn start_dump(meta: &MetaHandle, query: DumpQuery) -> Result<Option<(String, DumpStream)>> {
    let DumpQuery { tenant_id, start_slot, end_slot } = query;
    let stored = meta.stored();
    if start_slot >= end_slot || end_slot > SLOT_COUNT.into() {
        return Err(AdminError::invalid("that is not a range of slots"));
    }
    let tenant = stored.map.tenant(TenantId(tenant_id)).ok_or_else(|| {
        if tenant_id < stored.map.next_id {
            AdminError::not_found("the tenant has been deleted")
        } else {
            unavailable("this meta member does not know the tenant yet".into())
        }
    })?;
    restores::expect_none(&stored, tenant)?;
    let partition = tenant.partitions.iter().find(|it| start_slot < it.end_slot);
    let partition = partition.expect("partitions cover every slot");
    let request = DumpRequest { tenant: tenant.id, partition: partition.id, start_slot, end_slot };
    let mut refusals = Vec::new();
    let mut is_busy = false;
    for node in meta.with_health(|health| sources(health, partition)) {
        let name = name_of(&stored.map, node);
        match timeout(START_TIMEOUT, meta.nodes().dump(node, request)).await {
            Ok(Ok(pieces)) => return Ok(Some((name, pieces))),
            Ok(Err(status)) if status.code() == Code::ResourceExhausted => is_busy = true,
            Ok(Err(status)) => refusals.push(format!("{name}: {}", status.message())),
            Err(_) => refusals.push(format!("{name}: no answer")),
        }
    }
    if is_busy {
        return Ok(None);
    }
    let id = partition.id;
    let refusals = refusals.join("; ");
    Err(unavailable(format!("no replica of partition {id} can be read ({refusals})")))
}

/// Followers come first, to spare the leader. Their order is random, so that a retry avoids a bad one.
fn sources(health: Health, partition: &Partition) -> Vec<MemberId> {
    let leader = health.leader_id(partition);
    let mut nodes: Vec<_> = partition.holders().collect();
    random::shuffle(&mut nodes);
    nodes.sort_by_key(|&node| (!health.may_be_live(node), Some(node) == leader));
    nodes
}

fn unavailable(message: String) -> AdminError {
    AdminError::new(ErrorKind::Unavailable, message)
}
