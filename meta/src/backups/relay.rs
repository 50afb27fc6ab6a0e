//! Passing a node's dump on. Any meta member does this by its own map, with or without a leader: a
//! node checks the slots itself, so an old map can only make a dump fail.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use axum::body::Body;
use axum::extract::rejection::QueryRejection;
use axum::extract::{Query, State};
use futures_util::{StreamExt, stream};
use roost_api::{AdminError, DumpQuery, DumpSummary, ErrorKind, KEEPALIVE_INTERVAL, Piece};
use roost_net::DumpStream;
use roost_proto::backup::DumpRequest;
use roost_proto::cluster::Partition;
use roost_proto::{MemberId, TenantId};
use roost_redis::slot::SLOT_COUNT;
use roost_runtime::random;
use roost_runtime::time::{Instant, sleep, timeout};
use tokio::runtime::Handle;
use tokio::sync::mpsc;
use tonic::Code;

use super::restores;
use crate::Meta;
use crate::admin::http::{Refusal, Shared, refuse};
use crate::observed::Sight;
use crate::plan::{Result, name_of};

const BUSY_PAUSE: Duration = Duration::from_millis(500);
const START_TIMEOUT: Duration = Duration::from_secs(30);

/// A node is silent while it passes over expired keys, or counts the nodes of a huge stream.
const NODE_PATIENCE: Duration = Duration::from_secs(30 * 60);

pub async fn serve(
    State(meta): Shared,
    query: std::result::Result<Query<DumpQuery>, QueryRejection>,
) -> std::result::Result<Body, Refusal> {
    let Query(query) = query.map_err(|it| refuse(AdminError::invalid(it.body_text())))?;
    let mut pieces = meta.relay(&Handle::current(), query);
    let pieces = stream::poll_fn(move |context| pieces.poll_recv(context));
    Ok(Body::from_stream(pieces.map(|piece| Ok::<_, Infallible>(piece.encode()))))
}

impl Meta {
    /// Dropping the receiver stops the dump.
    pub(super) fn relay(
        self: &Arc<Self>,
        runtime: &Handle,
        query: DumpQuery,
    ) -> mpsc::Receiver<Piece> {
        let (meta, (sender, pieces)) = (self.clone(), mpsc::channel(1));
        runtime.spawn(async move {
            let keep_alive = async {
                loop {
                    sleep(KEEPALIVE_INTERVAL).await;
                    let _ = sender.try_send(Piece::Data(Vec::new()));
                }
            };
            let last = tokio::select! {
                end = meta.pass_on(query, &sender) => end.map_or_else(Piece::Error, Piece::Summary),
                () = sender.closed() => return,
                () = keep_alive => return,
            };
            let _ = sender.send(last).await;
        });
        pieces
    }

    async fn pass_on(&self, query: DumpQuery, to: &mpsc::Sender<Piece>) -> Result<DumpSummary> {
        let (node, mut pieces) = loop {
            match self.start_dump(query).await? {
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
    async fn start_dump(&self, query: DumpQuery) -> Result<Option<(String, DumpStream)>> {
        let (stored, DumpQuery { tenant_id, start_slot, end_slot }) = (self.stored(), query);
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
        let request =
            DumpRequest { tenant: tenant.id, partition: partition.id, start_slot, end_slot };
        let mut refusals = Vec::new();
        let mut is_busy = false;
        for node in self.dumpers(partition) {
            let name = name_of(&stored.map, node);
            match timeout(START_TIMEOUT, self.nodes().dump(node, request)).await {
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

    /// In the order to ask them: followers spare the leader, and by chance a bad one is got round.
    fn dumpers(&self, partition: &Partition) -> Vec<MemberId> {
        let sight = Sight { observed: &self.observed.borrow(), now: Instant::now() };
        let leader = sight.leader(partition).map(|(leader, _)| leader);
        let mut nodes: Vec<_> = partition.holders().collect();
        random::shuffle(&mut nodes);
        nodes.sort_by_key(|&node| (!sight.may_be_live(node), Some(node) == leader));
        nodes
    }
}

fn unavailable(message: String) -> AdminError {
    AdminError::new(ErrorKind::Unavailable, message)
}
