//! Idle groups sleep: no replica runs a timer, and pings between processes stand in for
//! their heartbeats.
//!
//! The leader stops first and then tells its followers. Any call that needs a replica wakes it, so
//! the leader's first append wakes the rest.
//!
//! Safety does not depend on these messages. To Raft, a leader that sleeps has paused, and wakes
//! without a lease. A follower has restarted and lost nothing: it keeps the lease that it promised.
//! What a lost or late message can cost is a needless wake:
//!
//! | what happens | what follows |
//! |---|---|
//! | `Sleep` is lost or refused | The leader wakes, and tries again later. |
//! | `Sleep` comes after the leader woke | The next heartbeat wakes the follower. |
//! | a heartbeat comes after `Sleep` | The follower's pre-vote wakes the leader. Nobody grants it. |
//! | the leader's process dies, restarts or is cut off | Pings show it, and [`pacing`] wakes the followers. |
//! | the leader's replica is stopped | It sends `Wake`. If that is lost, a client's nudge finds out. |
//! | a follower's process returns | Pings show it, and the leader wakes to catch it up. |

mod pacing;
mod rest;
mod waking;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::Duration;

use futures_util::future::join_all;
pub use pacing::wake_in_turn;
use parking_lot::Mutex;
pub use rest::Rest;
use rest::Role;
use roost_proto::raft::Sleep;
use roost_proto::raft::call::Kind;
use tokio::time::{Instant, sleep, timeout};

use crate::Group;
use crate::instance::{Instance, State};
use crate::members::{has_reached, is_settled, matched_index};
use crate::timing::{HEARTBEAT, IDLE, LEASE};
use crate::transport::{Contact, Presence};
use crate::types::{LogId, Metrics, Vote};

/// A replica that no client wants gives up looking for a leader after this long, and waits for
/// another turn. So an isolated process does not campaign in thousands of groups at once.
const CAMPAIGN: Duration = Duration::from_secs(2);

#[derive(Default)]
pub struct Activity {
    /// Counted from the replica's start.
    awake_until_ms: AtomicU64,
    is_checking_leader: AtomicBool,
    /// Keeps the other members' processes pinged from one sleep to the next.
    pub contacts: Mutex<Vec<Arc<Contact>>>,
}

impl Group {
    pub fn is_asleep(&self) -> bool {
        matches!(*self.state.read(), State::Asleep(_))
    }

    pub(crate) fn rest(&self) -> Option<Arc<Rest>> {
        match &*self.state.read() {
            State::Asleep(rest) => Some(rest.clone()),
            _ => None,
        }
    }

    pub(crate) fn stay_awake(&self, duration: Duration) {
        let until_ms = (self.started.elapsed() + duration).as_millis() as u64;
        self.activity.awake_until_ms.fetch_max(until_ms, Ordering::Relaxed);
    }

    fn is_idle(&self) -> bool {
        self.started.elapsed().as_millis() as u64
            >= self.activity.awake_until_ms.load(Ordering::Relaxed)
    }

    pub(crate) fn sleep_if_idle(&self) {
        if !self.is_idle() {
            return;
        }
        let rest = self.fall_asleep(|instance, metrics, contacts| {
            if metrics.state.is_leader() {
                self.rest_as_leader(metrics, contacts)
            } else {
                let has_given_up = instance.heard_leader.lock().elapsed() > CAMPAIGN
                    && metrics.last_applied == metrics.local_committed;
                has_given_up.then_some(Role::Leaderless)
            }
        });
        if let Some(rest) = rest.filter(|rest| rest.metrics.state.is_leader()) {
            self.spawn(|group| async move { group.tell_followers(&rest).await });
        }
    }

    /// A replica that has restarted waits for its turn to look for a leader.
    pub(crate) fn await_turn(&self) {
        self.fall_asleep(|_, metrics, _| (!metrics.state.is_leader()).then_some(Role::Leaderless));
    }

    /// Stops the instance if nobody is using it and `decide` gives a role.
    fn fall_asleep(
        &self,
        decide: impl FnOnce(&Instance, &Metrics, &[Arc<Contact>]) -> Option<Role>,
    ) -> Option<Arc<Rest>> {
        let liveness = &self.transport.liveness;
        if !liveness.is_enabled() {
            return None;
        }
        let mut state = self.state.write();
        let State::Awake(instance) = &*state else { return None };
        if Arc::strong_count(instance) > 1 {
            return None;
        }
        let rest = instance.inspect(|metrics| {
            let members = metrics.membership_config.membership().nodes().map(|(id, _)| *id);
            let contacts: Vec<_> =
                members.filter(|&id| id != self.me).map(|id| liveness.contact(id)).collect();
            self.activity.contacts.lock().clone_from(&contacts);
            let role = decide(instance, metrics, &contacts)?;
            let paused = metrics.state.is_leader().then(|| instance.raft.clone());
            let (metrics, since) = (metrics.clone(), Instant::now());
            Some(Arc::new(Rest { metrics, role, paused, contacts, since }))
        })?;
        // The next instance will not know what this one promised.
        self.log.lease.abstain();
        let raft = instance.raft.clone();
        // Under the lock, so that it comes before the next wake turns them on again.
        raft.runtime_config().heartbeat(false);
        raft.runtime_config().elect(false);
        *state = State::Asleep(rest.clone());
        drop(state);
        tracing::debug!(group = %self.id, "fell asleep");

        if rest.paused.is_none() {
            self.runtime.spawn(async move { drop(raft.shutdown().await) });
        }
        self.log.release_all_memory();
        self.announce_role();
        if rest.urgency(self.id).is_some() {
            liveness.news.notify_one();
        }
        Some(rest)
    }

    /// Each other member must have the whole log, or be on a process that is silent.
    fn rest_as_leader(&self, metrics: &Metrics, contacts: &[Arc<Contact>]) -> Option<Role> {
        let last = metrics.last_applied?;
        let is_quiet = metrics.last_log_index == Some(last.index)
            && last.leader_id.term == metrics.current_term
            && is_settled(metrics)
            && !self.log.lease.was_given_up(metrics.current_term);
        if !is_quiet {
            return None;
        }
        let mut followers = Vec::new();
        for contact in contacts {
            match contact.presence() {
                Presence::Up(incarnation) if has_reached(metrics, contact.member, last.index) => {
                    followers.push((contact.member, incarnation));
                }
                Presence::Silent => {}
                _ => return None,
            }
        }
        Some(Role::Leading { followers })
    }

    async fn tell_followers(&self, rest: &Rest) {
        let Role::Leading { followers } = &rest.role else { return };
        let sleep = Sleep { incarnation: self.transport.liveness.incarnation };
        let (vote, last) = (rest.metrics.vote, rest.metrics.last_applied);
        // A process may be silent only because it is overloaded, which sleep will cure.
        let members = rest.contacts.iter().map(|contact| contact.member);
        let level =
            members.filter(|&id| matched_index(&rest.metrics, id) == last.map(|at| at.index));
        let is_told = |member| async move {
            self.ask_under(vote, member, last, Kind::Sleep(sleep)).await.is_some()
                || followers.iter().all(|&(follower, _)| follower != member)
        };
        if join_all(level.map(is_told)).await.contains(&false) {
            self.stay_awake(IDLE / 3);
            self.wake().await;
        }
    }

    /// For a follower that has just accepted `last` as committed. Returns whether it fell asleep.
    pub(crate) async fn follow_into_sleep(&self, vote: Vote, last: LogId, order: Sleep) -> bool {
        let decide = |_: &Instance, metrics: &Metrics, _: &[Arc<Contact>]| {
            let role = Role::Following {
                leader: vote.leader_id.voted_for,
                incarnation: order.incarnation,
            };
            let is_level = metrics.vote == vote
                && metrics.last_applied == Some(last)
                && metrics.last_log_index == Some(last.index);
            is_level.then_some(role)
        };
        // It may have the last entry to apply, or the last heartbeat to answer.
        let asleep = async {
            while self.fall_asleep(decide).is_none() {
                sleep(HEARTBEAT / 10).await;
            }
        };
        timeout(LEASE / 2, asleep).await.is_ok()
    }
}
