//! Makes one surviving member the whole meta group, after its majority is lost for good.
//!
//! The survivor may have missed decisions. Nodes and proxies have stored their outcome, so it first
//! listens to their heartbeats and takes the newest map that any of them has. Then it founds a Raft
//! group with a new id, which the lost members cannot reach. They are retired, and stop as soon as
//! they hear from anyone who knows of the new group. An empty directory can stand in for a survivor.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use roost_member::agent::{HEARTBEAT_INTERVAL, stored_map};
use roost_member::dir::{DataDir, DirError};
use roost_net::{MAX_MESSAGE_BYTES, TcpListener, format, serve_peers};
use roost_proto::cluster::{ClusterMap, Member, Role};
use roost_proto::meta::heartbeat_reply::Advice;
use roost_proto::meta::meta_server::MetaServer;
use roost_proto::meta::{
    Checkpoint, ControlState, Event, HeartbeatReply, HttpRequest, HttpResponse, IdRange,
    IdentifyRequest, Identity, Report, Wanted, meta_server,
};
use roost_proto::{GroupId, MemberId};
use roost_raft::{SharedLog, founding_state};
use roost_runtime::clock::unix_ms;
use roost_runtime::random;
use roost_runtime::task::blocking;
use roost_runtime::time::{Instant, sleep};
use tonic::service::Routes;
use tonic::{Request, Response, Status};

use crate::edit::{Editor, Reason, members};
use crate::founding::FOUNDING_FILE;
use crate::machine::CHECKPOINT_FILE;
use crate::observed::Observed;
use crate::state::{Draft, Stored};
use crate::{founding, operations};

/// Long enough for every live member to get through, even one whose last heartbeat hangs.
const LISTENING_PERIOD: Duration = Duration::from_secs(5);

/// Versions and ids jump by this much, past any that a member who is silent now may have seen.
const JUMP: u64 = 1_000_000;

#[derive(Debug, thiserror::Error)]
pub enum RecoveryError {
    #[error(transparent)]
    Dir(#[from] DirError),
    #[error("nothing was recovered: {0}")]
    Refused(&'static str),
}

struct Heard {
    map: ClusterMap,
    members: BTreeSet<MemberId>,
}

#[derive(Clone)]
struct RecoveryService(Arc<Mutex<Heard>>);

impl Heard {
    fn take(&mut self, report: Report) -> Option<Advice> {
        // Until there is a map, a report from any cluster is accepted.
        if report.cluster.is_none_or(|theirs| self.map.version > 0 && theirs != self.map.cluster) {
            return None;
        }
        format::expect_known(report.format, "another member");
        self.members.insert(report.member.id);
        if let Some(newer) = report.map.filter(|map| map.version > self.map.version) {
            self.map = newer;
        }
        (report.known_version > self.map.version).then_some(Advice::Wanted(Wanted::Map.into()))
    }
}

#[tonic::async_trait]
impl meta_server::Meta for RecoveryService {
    async fn heartbeat(
        &self,
        request: Request<Report>,
    ) -> Result<Response<HeartbeatReply>, Status> {
        let meta_group = request.get_ref().meta_group;
        let advice = self.0.lock().take(request.into_inner());
        if advice.is_none() {
            sleep(HEARTBEAT_INTERVAL).await;
        }
        Ok(Response::new(HeartbeatReply { advice, meta_group, ..HeartbeatReply::default() }))
    }

    async fn identify(&self, _: Request<IdentifyRequest>) -> Result<Response<Identity>, Status> {
        Err(Status::unavailable("this meta member is being recovered"))
    }

    async fn forward(&self, _: Request<HttpRequest>) -> Result<Response<HttpResponse>, Status> {
        Err(Status::unavailable("this meta member is being recovered"))
    }
}

/// Changes nothing until it is carried out.
pub struct Recovery {
    /// What would be done and lost.
    pub summary: String,
    checkpoint: Checkpoint,
    /// For a directory that was empty.
    first_map: Option<ClusterMap>,
    dir: Arc<DataDir>,
}

impl Recovery {
    /// Blocks.
    pub fn carry_out(self) -> Result<(), DirError> {
        self.first_map.iter().try_for_each(|map| founding::adopt(&self.dir, map))?;
        self.dir.save(CHECKPOINT_FILE, &self.checkpoint)?;
        // The new group has no use for the old log.
        SharedLog::discard(&self.dir).map_err(|error| DirError::Io(self.dir.path().into(), error))
    }

    fn new(
        dir: Arc<DataDir>,
        mut checkpoint: Checkpoint,
        me: &Member,
        heard: &Heard,
    ) -> Result<Self, DirError> {
        // The field only says that the usage file exists, and that file may be the damaged one.
        checkpoint.usage = None;
        let summary = start_afresh(&mut checkpoint, me, heard);
        // It names no founder, so without the checkpoint the member cannot lead an empty cluster.
        let first_map = dir.load::<ClusterMap>(FOUNDING_FILE)?.is_none().then(|| ClusterMap {
            cluster: checkpoint.map.cluster,
            meta_group: checkpoint.map.meta_group,
            version: 1,
            ..ClusterMap::default()
        });
        Ok(Self { summary, checkpoint, first_map, dir })
    }
}

/// For the meta member of a `roost serve` whose operator accepts a loss. It goes on from its checkpoint
/// and the newest of the `known` maps, whatever has become of its log. Blocks.
pub fn recover_alone(
    dir: Arc<DataDir>,
    me: &Member,
    known: Vec<ClusterMap>,
) -> Result<(), DirError> {
    let checkpoint = dir.load::<Checkpoint>(CHECKPOINT_FILE)?.unwrap_or_default();
    let maps = known.into_iter().chain([stored_map(&dir)?, checkpoint.map.clone()]);
    let Some(map) = maps.filter(|map| map.version > 0).max_by_key(|map| map.version) else {
        return Ok(());
    };
    let members = map.members.iter().map(|member| member.id).collect();
    Recovery::new(dir, checkpoint, me, &Heard { map, members })?.carry_out()
}

/// Listens on the member's peer port.
pub async fn plan_recovery(
    dir: Arc<DataDir>,
    me: Member,
    peers: TcpListener,
) -> Result<Recovery, RecoveryError> {
    let reader = dir.clone();
    let load = move || {
        Ok::<_, DirError>((reader.load::<Checkpoint>(CHECKPOINT_FILE)?, stored_map(&reader)?))
    };
    let (checkpoint, stored) = blocking(load).await?;
    let is_empty = checkpoint.is_none();
    let checkpoint = checkpoint.unwrap_or_default();
    let map = std::cmp::max_by_key(stored, checkpoint.map.clone(), |map| map.version);
    let service =
        RecoveryService(Arc::new(Mutex::new(Heard { map, members: BTreeSet::from([me.id]) })));
    let server = MetaServer::new(service.clone()).max_decoding_message_size(MAX_MESSAGE_BYTES);
    serve_peers(peers, Routes::new(server));
    sleep(LISTENING_PERIOD).await;

    check(&service.0.lock(), me.id, is_empty, dir.has_given_up())
        .map_err(RecoveryError::Refused)?;
    Ok(blocking(move || Recovery::new(dir, checkpoint, &me, &service.0.lock())).await?)
}

fn check(
    heard: &Heard,
    me: MemberId,
    is_empty: bool,
    is_damaged: bool,
) -> Result<(), &'static str> {
    let metas: Vec<_> = heard.map.members_in(Role::Meta).map(|meta| meta.id).collect();
    let counts =
        |meta: MemberId| heard.members.contains(&meta) && !(meta == me && (is_empty || is_damaged));
    let live = metas.iter().filter(|&&meta| counts(meta)).count();
    if heard.map.version == 0 {
        Err("this --dir is empty, and no member called; run it at a lost meta member's address")
    } else if is_empty && live > 0 {
        Err("a meta member has survived; recover that one")
    } else if !is_empty && !metas.contains(&me) {
        Err("this member has been replaced or removed; recover another")
    } else if live * 2 > metas.len() {
        Err("with this member, the meta group has a majority; start it without --recover")
    } else {
        Ok(())
    }
}

fn start_afresh(checkpoint: &mut Checkpoint, me: &Member, heard: &Heard) -> String {
    let metas = heard.map.members_in(Role::Meta).map(|meta| meta.id);
    let lost: Vec<_> = metas.filter(|&meta| meta != me.id).collect();
    let others = heard.map.members.iter().filter(|it| it.role() != Role::Meta);
    let silent = others.filter(|it| !heard.members.contains(&it.id)).count() as u64;
    let why = Reason::new("an operator gave the meta group's majority up for lost")
        .with("own_version", checkpoint.map.version)
        .with("newest_version", heard.map.version)
        .with("silent_members", silent);

    let control = Arc::new(checkpoint.control.clone());
    let stored = Stored { map: heard.map.clone().into(), control, ..Stored::default() };
    let mut draft = Draft::new(stored, unix_ms());
    let now = Instant::now();
    let first_id = heard.map.next_id;
    let observed = Observed::new(Duration::MAX, now);
    let mut editor = Editor::new(&mut draft, observed.at(now));
    let names: Vec<_> = lost.iter().map(|&meta| editor.name(meta)).collect();
    let what = match &names[..] {
        [] => "carry on as the meta group, from the newest map that is left".into(),
        _ => format!("carry on as the meta group without {}", names.join(", ")),
    };
    editor.record("recover", None, what, why.clone());
    lost.iter().for_each(|&meta| members::retire(&mut editor, meta));
    if editor.map().member(me.id).is_none() {
        editor.draft.map_mut().members.insert(0, me.clone());
    }
    editor.draft.map_mut().next_id += JUMP;
    editor.draft.map_mut().meta_group = GroupId(editor.new_id());
    let control = editor.draft.control_mut();
    control.last_operation += JUMP;
    control.forgotten_ids.push(IdRange { start: first_id, end: first_id + JUMP });
    operations::adopt_orphans(&mut editor, &why);

    let last_serial = checkpoint.events.last().map_or(0, |event| event.serial);
    let events =
        (last_serial + 1..).zip(draft.events).map(|(serial, event)| Event { serial, ..event });
    checkpoint.events.extend(events);
    checkpoint.map =
        ClusterMap { version: heard.map.version + JUMP, ..ClusterMap::clone(&draft.map) };
    checkpoint.control = ControlState::clone(&draft.control);
    checkpoint.applied = founding_state(&[me.id]);
    checkpoint.token = random::u64(1..);
    format!(
        "This member will be the whole meta group; {} may never return with their directories.\n\
         It will have version {} of the map, with {} tenants. {silent} nodes or proxies did not answer, \
         and any change that only they or the lost members knew of will be lost.",
        names.join(" and "),
        heard.map.version,
        heard.map.tenants.len()
    )
}
