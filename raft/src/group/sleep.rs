//! Frees the memory of replicas that nothing uses.
//!
//! A follower that sleeps has no openraft instance. To Raft it has restarted and lost nothing, and
//! any call that needs it wakes it. A leader keeps its instance, because a new one would have to be
//! elected. Sleep sends no message, and changes nothing about leases or elections.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use openraft::ServerState;
use roost_runtime::time::Instant;

use super::Group;
use super::instance::State;
use crate::timing::IDLE;
use crate::types::Metrics;

impl Group {
    pub fn is_asleep(&self) -> bool {
        self.is_asleep.load(Ordering::Relaxed)
    }

    /// Says that a client uses this leader.
    pub fn stay_awake(&self) {
        self.stay_awake_from(Instant::now());
    }

    pub fn stay_awake_from(&self, now: Instant) {
        let until_ms = (now.saturating_duration_since(self.started) + IDLE).as_millis() as u64;
        self.awake_until_ms.store(until_ms, Ordering::Relaxed);
        if self.is_asleep() && self.is_asleep.swap(false, Ordering::Relaxed) {
            tracing::debug!(group = %self.id, "woke up");
            self.announce_role();
        }
    }

    pub(super) fn sleep_if_idle(&self) {
        let awake_until_ms = self.awake_until_ms.load(Ordering::Relaxed);
        let is_idle = self.started.elapsed().as_millis() as u64 >= awake_until_ms;
        if is_idle && !self.is_catching_up_a_follower() {
            self.fall_asleep();
        }
    }

    /// Such a leader stays awake: a node reports only on replicas that are, and must report the end.
    fn is_catching_up_a_follower(&self) -> bool {
        let up = {
            let peers = self.peers.lock();
            Vec::from_iter(peers.members().filter(|&member| peers.is_up(member)))
        };
        self.inspect_members(|metrics, is_caught_up| {
            metrics.state.is_leader() && !up.into_iter().all(is_caught_up)
        })
    }

    /// Does nothing if someone is using its instance, or it has entries to apply.
    pub(crate) fn fall_asleep(&self) {
        let mut state = self.state.write();
        if let State::Awake(instance) = &*state {
            let metrics = instance.inspect(Metrics::clone);
            if Arc::strong_count(instance) > 1 || metrics.last_applied != metrics.local_committed {
                return;
            }
            // A candidate may yet be elected.
            if !metrics.state.is_leader() && metrics.state != ServerState::Candidate {
                self.stop_instance(&mut state, metrics);
            }
        }
        self.is_asleep.store(true, Ordering::Relaxed);
        drop(state);
        tracing::debug!(group = %self.id, "fell asleep");
        self.log.release_all_memory();
        self.announce_role();
    }

    /// Stops the instance, because openraft has no other way to make a leader a follower.
    pub(crate) fn step_down(&self) {
        self.tell_of_leaving();
        let mut state = self.state.write();
        let metrics = state.inspect(Metrics::clone);
        if metrics.state.is_leader() && self.log.lease.was_given_up(metrics.current_term) {
            tracing::info!(group = %self.id, "stepping down");
            let metrics = Metrics { state: ServerState::Follower, current_leader: None, ..metrics };
            self.stop_instance(&mut state, metrics);
        }
        drop(state);
        self.announce_role();
    }

    fn stop_instance(&self, state: &mut State, metrics: Metrics) {
        if let State::Awake(instance) = std::mem::replace(state, State::Asleep(metrics.into())) {
            let raft = instance.raft.clone();
            self.runtime.spawn(async move { drop(raft.shutdown().await) });
        }
    }
}
