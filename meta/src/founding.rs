//! How empty meta members become a cluster.
//!
//! Every member is given the same `--join` list. Only when all of them answer, and none belongs to
//! a cluster, does the one with the lowest id found one; the others copy its first map. A member
//! that lost its disk therefore never founds a second cluster beside the first: it finds a peer
//! that has one, and joins that as a newcomer.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use roost_member::agent::{HEARTBEAT_INTERVAL, RemoteMeta};
use roost_member::dir::{DataDir, DirError};
use roost_net::format;
use roost_proto::cluster::{ClusterMap, Member, Pool};
use roost_proto::meta::{IdentifyRequest, Identity};
use roost_proto::{ClusterId, DEFAULT_POOL, MemberId};
use roost_raft::LogError;
use roost_runtime::random;
use roost_runtime::task::blocking;
use roost_runtime::time::{Instant, sleep, timeout};

pub const FOUNDING_FILE: &str = "founding";
const RETRY_PAUSE: Duration = Duration::from_millis(50);
const REMINDER_INTERVAL: Duration = Duration::from_secs(5);

#[derive(Debug, thiserror::Error)]
pub enum StartError {
    #[error(transparent)]
    Dir(#[from] DirError),
    #[error(transparent)]
    Log(#[from] LogError),
    #[error("--join must list every meta member of a new cluster, this one too")]
    NotListed,
}

/// Choices that count only when a cluster is first made.
#[derive(Clone, Copy)]
pub struct Founding {
    pub replicas: u32,
    pub default_tenant: bool,
}

async fn identify(peer: &RemoteMeta) -> Option<Identity> {
    let answer = timeout(HEARTBEAT_INTERVAL * 2, peer.0.clone().identify(IdentifyRequest {})).await;
    Some(answer.ok()?.ok()?.into_inner())
}

/// The cluster's first map: from the directory, from a peer, or newly made. With no peers, `me`
/// is the only founder.
pub async fn first_map(
    dir: &Arc<DataDir>,
    me: &Member,
    peers: &[RemoteMeta],
    founding: Founding,
) -> Result<ClusterMap, StartError> {
    let reader = dir.clone();
    let stored = blocking(move || {
        let stored = reader.load(FOUNDING_FILE)?;
        // It is saved before the directory is bound.
        if stored.is_none() && reader.cluster().is_some() {
            reader.give_up(format_args!(
                "{} is missing",
                reader.path().join(FOUNDING_FILE).display()
            ));
        }
        Ok::<_, DirError>(stored)
    });
    let stored = stored.await?;
    let is_new = stored.is_none();
    let map = match stored {
        Some(map) => map,
        None if peers.is_empty() => new_map(vec![me.clone()], founding),
        None => agree(me.id, peers, founding).await?,
    };
    let dir = dir.clone();
    blocking(move || {
        if is_new { adopt(&dir, &map) } else { dir.bind(map.cluster) }?;
        Ok(map)
    })
    .await
}

/// Blocks.
pub fn adopt(dir: &DataDir, first_map: &ClusterMap) -> Result<(), DirError> {
    dir.save(FOUNDING_FILE, first_map)?;
    dir.bind(first_map.cluster)
}

async fn agree(
    me: MemberId,
    peers: &[RemoteMeta],
    founding: Founding,
) -> Result<ClusterMap, StartError> {
    let mut next_reminder = Instant::now() + REMINDER_INTERVAL;
    loop {
        let answers = join_all(peers.iter().map(identify)).await;
        let clusters = answers.iter().flatten().filter_map(|identity| identity.founding.as_ref());
        if let Some(map) = clusters.max_by_key(|map| map.meta_group) {
            return Ok(map.clone());
        }
        let mut members: Vec<_> =
            answers.into_iter().flatten().map(|identity| identity.member).collect();
        if members.len() == peers.len() {
            members.sort_by_key(|member| member.id);
            members.dedup_by_key(|member| member.id);
            match members.iter().position(|member| member.id == me) {
                Some(0) => return Ok(new_map(members, founding)),
                Some(_) => {}
                None => return Err(StartError::NotListed),
            }
        } else if Instant::now() >= next_reminder {
            tracing::warn!(
                "waiting for every --join address; {} of {} answer",
                members.len(),
                peers.len()
            );
            next_reminder += REMINDER_INTERVAL;
        }
        sleep(RETRY_PAUSE).await;
    }
}

fn new_map(members: Vec<Member>, founding: Founding) -> ClusterMap {
    ClusterMap {
        cluster: ClusterId(random::u64(1..)),
        format: format::in_force(),
        version: 1,
        next_id: 1,
        members,
        pools: vec![Pool { name: DEFAULT_POOL.into(), replicas: founding.replicas }],
        wants_default_tenant: founding.default_tenant,
        ..ClusterMap::default()
    }
}
