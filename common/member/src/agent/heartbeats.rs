//! One stream of heartbeats to each meta member: those that `--join` names, and any other that
//! the map comes to hold.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use roost_net::format;
use roost_proto::MemberId;
use roost_proto::cluster::{ClusterMap, Role};
use roost_proto::meta::heartbeat_reply::Advice;
use roost_proto::meta::{HeartbeatReply, Report, Wanted};
use roost_runtime::fatal;
use roost_runtime::task::spawn;
use roost_runtime::time::{Instant, sleep, timeout};
use tokio::sync::oneshot;
use tonic::Code;

use super::duplicates::Duplicates;
use super::{Agent, Check, HEARTBEAT_INTERVAL, MetaLink, RETRY_PAUSE, RUN, RemoteMeta, warn_once};
use crate::clock_sync::Stopwatch;

/// Bounds the rate of heartbeats when news comes in bursts.
const HEARTBEAT_GAP: Duration = Duration::from_millis(5);

/// A meta member that has failed this often in a row is tried only once per interval.
const EAGER_RETRIES: u32 = 20;

/// By then every meta member in the map has had time to answer.
const OWN_CLUSTER_TIMEOUT: Duration = Duration::from_secs(10);

const WARNING_INTERVAL: Duration = Duration::from_secs(20);

const NOT_A_META_MEMBER: &str = "what answers at a --join address is no meta member, or is one of release 0.1, \
    which cannot run beside this one; stop every member, then start them all with this release";

pub enum Origin {
    /// The link at this position of `--join`.
    Given(usize),
    /// A link to a member in the map. It pauses while a given link leads to the same member,
    /// and ends when the sender is dropped.
    Learned(MemberId, oneshot::Receiver<()>),
}

impl Agent {
    pub(super) async fn follow_meta_members(self: Arc<Self>) {
        let mut links: HashMap<(MemberId, String), oneshot::Sender<()>> = HashMap::new();
        let mut maps = self.map.subscribe();
        // By then the given links have found out where they lead.
        sleep(HEARTBEAT_INTERVAL * 2).await;
        loop {
            let map = maps.borrow_and_update().clone();
            links.retain(|(id, at), _| map.member(*id).is_some_and(|meta| meta.address == *at));
            for meta in map.members_in(Role::Meta).filter(|meta| !meta.address.is_empty()) {
                let key = (meta.id, meta.address.clone());
                if !links.contains_key(&key)
                    && let Ok(link) = RemoteMeta::new(&meta.address)
                {
                    let (keep, dropped) = oneshot::channel();
                    let origin = Origin::Learned(meta.id, dropped);
                    spawn(self.clone().send_heartbeats(Arc::new(link), origin));
                    links.insert(key, keep);
                }
            }
            drop(map);
            let _ = maps.changed().await;
        }
    }

    pub(super) async fn warn_while_alone(self: Arc<Self>) {
        loop {
            let before = self.answers.load(Ordering::Relaxed);
            sleep(WARNING_INTERVAL).await;
            if self.answers.load(Ordering::Relaxed) == before {
                tracing::warn!("no meta member answers; check --join, and that they are running");
            } else if self.map().version == 0 {
                tracing::warn!("not admitted yet; see `roost status`");
            }
        }
    }

    pub(super) async fn send_heartbeats(
        self: Arc<Self>,
        meta: Arc<dyn MetaLink>,
        mut origin: Origin,
    ) {
        let mut news = self.news.subscribe();
        let mut last_warning = String::new();
        let mut failures = 0;
        let mut acknowledged = Some(0);
        let mut wants_map = false;
        let mut has_answered = false;
        let mut duplicates = Duplicates::default();
        let started = Instant::now();
        let mut last_sent = started;
        loop {
            if let Origin::Learned(id, dropped) = &mut origin {
                let mut reached = self.reached.subscribe();
                tokio::select! {
                    biased;
                    _ = dropped => return,
                    _ = reached.wait_for(|ids| !ids.contains(&Some(*id))) => {}
                }
            }
            if last_sent.elapsed() < HEARTBEAT_GAP {
                sleep(HEARTBEAT_GAP).await;
            }
            last_sent = Instant::now();
            news.mark_unchanged();
            let mut report = self.report(acknowledged);
            report.map = std::mem::take(&mut wants_map).then(|| ClusterMap::clone(&self.map()));
            report.is_first = !has_answered;
            let serial = report.replicas_serial;
            let stopwatch = Stopwatch::start();
            let answer = tokio::select! {
                answer = timeout(HEARTBEAT_INTERVAL * 4, meta.heartbeat(report)) => answer,
                _ = news.changed() => continue,
            };
            if matches!(&answer, Ok(Err(status)) if status.code() == Code::Unimplemented) {
                warn_once(&mut last_warning, NOT_A_META_MEMBER.into());
            }
            let mut reply = answer.ok().and_then(Result::ok);
            if let Some(HeartbeatReply { advice: Some(Advice::OtherCluster(reason)), .. }) = &reply
            {
                self.stop_if_in_wrong_cluster(reason, started.elapsed());
                warn_once(&mut last_warning, format!("this member {reason}, which it ignores"));
                reply = None;
            }
            // A meta group that was replaced after it was lost is ignored.
            let reply = reply.filter(|answer| answer.meta_group >= self.map.borrow().meta_group);
            if let Origin::Given(position) = origin {
                let id = reply.as_ref().map(|reply| reply.meta);
                self.reached
                    .send_if_modified(|ids| std::mem::replace(&mut ids[position], id) != id);
            }
            duplicates.note(&self.dir, reply.as_ref().and_then(|it| it.advice.as_ref()));
            let Some(reply) = reply else {
                self.note_check(&origin, Check::Unreachable);
                acknowledged = None;
                failures = EAGER_RETRIES.min(failures + 1);
                sleep(if failures < EAGER_RETRIES { RETRY_PAUSE } else { HEARTBEAT_INTERVAL })
                    .await;
                continue;
            };
            acknowledged = Some(serial);
            failures = 0;
            self.answers.fetch_add(1, Ordering::Relaxed);
            format::adopt(reply.format, "the cluster").await;
            has_answered = true;
            if reply.meta != self.me.id {
                reply.clocks.inspect(|&clocks| stopwatch.record(reply.meta, clocks));
            }
            match reply.advice {
                Some(Advice::WentBack(_) | Advice::Expelled(_)) => {}
                Some(Advice::Deferred(_) | Advice::Duplicate(_)) => {
                    self.note_check(&origin, Check::Deferred)
                }
                _ => self.note_check(&origin, Check::Passed),
            }
            match self.take_allowances(reply) {
                None | Some(Advice::OtherCluster(_)) => {}
                Some(Advice::NewerMap(map)) => self.adopt(map.version, |_| *map).await,
                Some(Advice::Changes(list)) => {
                    let version = list.changes.last().map_or(0, |change| change.next.version);
                    let apply = |current: &ClusterMap| {
                        let mut map = current.clone();
                        list.changes.into_iter().for_each(|change| change.apply_to(&mut map));
                        map
                    };
                    self.adopt(version, apply).await;
                }
                Some(Advice::Wanted(wanted)) if wanted == Wanted::Map as i32 => wants_map = true,
                Some(Advice::Wanted(_)) => acknowledged = Some(0),
                Some(Advice::Expelled(reason)) => {
                    fatal::stop(format_args!("{} {reason}", self.dir.path().display()))
                }
                Some(Advice::WentBack(reason)) => {
                    self.dir.give_up(format_args!("{} {reason}", self.dir.path().display()))
                }
                Some(Advice::Duplicate(_)) => sleep(RETRY_PAUSE).await,
                Some(Advice::Deferred(reason)) => {
                    warn_once(&mut last_warning, format!("waiting to join: {reason}"));
                    sleep(RETRY_PAUSE).await;
                }
            }
        }
    }

    fn note_check(&self, origin: &Origin, check: Check) {
        if let &Origin::Given(position) = origin {
            self.checks.send_if_modified(|all| {
                let check = match (all[position], check) {
                    (Check::Deferred | Check::DeferredThenLost, Check::Unreachable) => {
                        Check::DeferredThenLost
                    }
                    _ => check,
                };
                std::mem::replace(&mut all[position], check) != check
            });
        }
    }

    /// A new cluster can come up at a lost meta member's address. That must not stop the old one.
    fn stop_if_in_wrong_cluster(&self, reason: &str, searched: Duration) {
        let may_find_own =
            searched < OWN_CLUSTER_TIMEOUT && self.map().members_in(Role::Meta).count() > 1;
        if !may_find_own && self.answers.load(Ordering::Relaxed) == 0 {
            let dir = self.dir.path().display();
            fatal::stop(format_args!(
                "{dir} {reason}; correct --join, or choose another --dir. If its own cluster has lost \
                 every meta member, keep it, and see `roost meta --recover`"
            ));
        }
    }

    fn report(&self, replicas_since: Option<u64>) -> Report {
        let map = self.map();
        let mut report = Report {
            cluster: self.dir.cluster(),
            member: self.me.clone(),
            known_version: map.version,
            // Read before the replicas, so they are at least as new as this says.
            version_in_force: self.version_in_force.load(Ordering::SeqCst),
            run: *RUN,
            format: format::in_force(),
            history: self.dir.runs.history(),
            problems: self.problems.lock().list(Instant::now()),
            allowances_serial: self.allowances_serial.load(Ordering::SeqCst),
            meta_group: map.meta_group,
            ru_capacity: self.ru_capacity.load(Ordering::Relaxed),
            ..Report::default()
        };
        self.replicas.lock().describe(replicas_since, &mut report);
        self.observer.get().inspect(|observe| observe(&mut report));
        report
    }

    fn take_allowances(&self, reply: HeartbeatReply) -> Option<Advice> {
        if let Some(new) = reply.allowances {
            self.allowances.send_if_modified(|old| {
                self.allowances_serial.store(reply.allowances_serial, Ordering::SeqCst);
                let is_changed = **old != new;
                *old = Arc::new(new);
                is_changed
            });
        }
        reply.advice
    }
}
