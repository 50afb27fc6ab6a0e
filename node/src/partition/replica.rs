//! One turn of a partition: apply what has committed, evaluate what has arrived, propose.
//!
//! Invariant: a round is accepted only in the term, in the epoch and on top of the round that it
//! was computed for. That depends on the log alone, so every replica decides alike.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use prost::Message;
use roost_proto::fatal;
use roost_proto::node::response::Outcome;
use roost_proto::node::{ReplicaState, Round};
use roost_proto::raft::{Applied, Position};
use roost_raft::{Committed, Group};
use tempfile::TempPath;
use tokio::sync::oneshot;

use super::Partition;
use super::leader::Leader;
use super::listeners::Backlog;

/// After this much evaluation, other partitions get their turn.
const TURN: Duration = Duration::from_millis(2);

pub enum Event {
    Attach(Arc<Group>),
    Detach(oneshot::Sender<()>),
    Apply {
        entries: Vec<Committed>,
        applied: Applied,
        done: oneshot::Sender<()>,
    },
    Install {
        staged: TempPath,
        done: oneshot::Sender<()>,
    },
    ProposalFailed {
        serial: u64,
    },
    /// A majority did or did not confirm `term` after the requests before `mark` had come.
    Confirmation {
        term: u64,
        mark: u64,
        confirmed: bool,
    },
    Check(u64),
}

pub struct Replica {
    group: Option<Arc<Group>>,
    is_detached: bool,
    progress: ReplicaState,
    leader: Option<Leader>,
    backlog: Backlog,
    last_serial: u64,
    is_confirming: bool,
}

impl Replica {
    pub fn new(progress: ReplicaState) -> Self {
        Self {
            group: None,
            is_detached: false,
            progress,
            leader: None,
            backlog: Backlog::default(),
            last_serial: 0,
            is_confirming: false,
        }
    }

    /// Returns whether work is left that no event will announce.
    pub fn take_turn(&mut self, partition: &Arc<Partition>, events: Vec<Event>) -> bool {
        for event in events {
            self.handle(partition, event);
        }
        self.backlog.trim(Instant::now());
        let term = self.group.as_ref().and_then(|group| group.leading_term());
        if self.leader.as_ref().is_some_and(|leader| Some(leader.term) != term) {
            self.resign();
        }
        let Some(term) = term else {
            self.refuse_requests(partition, u64::MAX);
            return false;
        };
        // Until its own first entry is applied, a leader may not have all that is committed.
        if self.leader.is_none() && self.progress.applied.position.is_some_and(|at| at.term == term)
        {
            tracing::info!(partition = %partition.store.footprint.partition, term, "leading");
            self.leader = Some(Leader::new(term, &partition.store));
        }
        let out_of_time = self.evaluate_requests(partition);
        let has_chores =
            self.leader.as_mut().is_some_and(|leader| leader.do_chores(partition, &self.backlog));
        self.propose(partition);
        out_of_time || has_chores
    }

    fn handle(&mut self, partition: &Arc<Partition>, event: Event) {
        match event {
            _ if self.is_detached => {}
            Event::Attach(group) => self.group = Some(group),
            Event::Detach(done) => {
                self.resign();
                (self.group, self.is_detached) = (None, true);
                drop(done);
            }
            Event::Apply { entries, applied, done } => {
                self.apply(partition, entries, applied);
                drop(done);
            }
            Event::Install { staged, done } => {
                self.resign();
                partition.store.install(staged);
                self.progress = partition.store.progress().expect("a snapshot holds its progress");
                tracing::info!(partition = %partition.store.footprint.partition, "installed a snapshot");
                drop(done);
            }
            Event::ProposalFailed { serial } => {
                if self.leader.as_ref().is_some_and(|leader| leader.awaits(serial)) {
                    self.resign();
                }
            }
            Event::Confirmation { term, mark, confirmed } => {
                self.is_confirming = false;
                match self.leader.as_mut().filter(|leader| confirmed && leader.term == term) {
                    Some(leader) => leader.confirmed_mark = leader.confirmed_mark.max(mark),
                    None => self.refuse_requests(partition, mark),
                }
            }
            Event::Check(id) => {
                self.leader.iter_mut().for_each(|leader| leader.workspace.open.checks.push(id))
            }
        }
    }

    fn apply(&mut self, partition: &Arc<Partition>, entries: Vec<Committed>, applied: Applied) {
        let mut accepted = Vec::new();
        for Committed { position, data } in entries {
            self.progress.applied.position = Some(position);
            let Some(data) = data else { continue };
            let round = Round::decode(data).unwrap_or_else(|error| {
                fatal::stop(format_args!("cannot read log entry {}: {error}", position.index))
            });
            let is_accepted = accepts(&round, position, partition.epoch, self.progress.last_round);
            let is_awaited =
                |leader: &Leader| leader.term == round.term && leader.awaits(round.serial);
            match self.leader.as_mut() {
                // Committed is durable, so the replies need not wait for RocksDB.
                Some(leader) if is_accepted && is_awaited(leader) => leader.workspace.commit(),
                // Either its round was rejected, or what it computed on has changed under it.
                Some(leader) if is_accepted || is_awaited(leader) => self.resign(),
                _ => {}
            }
            if !is_accepted {
                continue;
            }
            self.progress.last_round = position.index;
            self.backlog.push(position.index, &round.messages, Instant::now());
            let checks = round.checks.clone();
            accepted.push(round);
            if !checks.is_empty() {
                partition.store.apply(&std::mem::take(&mut accepted), &self.progress);
                partition.start_checksum(checks, position.index);
            }
        }
        self.progress.applied = applied;
        // The next round's fsync overlaps this write.
        self.propose(partition);
        partition.store.apply(&accepted, &self.progress);
    }

    /// Returns whether it stopped for lack of time.
    fn evaluate_requests(&mut self, partition: &Arc<Partition>) -> bool {
        let (Some(leader), Some(group)) = (&mut self.leader, &self.group) else { return false };
        let Some(mark) = partition.inbox.lock().mark() else { return false };
        // Checked after the requests came, so nobody else has led at any time before they did.
        if group.holds_lease(leader.term) {
            leader.confirmed_mark = mark;
        } else if leader.confirmed_mark < mark && !std::mem::replace(&mut self.is_confirming, true)
        {
            let (group, partition, term) = (group.clone(), partition.clone(), leader.term);
            partition.runtime.clone().spawn(async move {
                let confirmed = group.confirm_leadership(term).await.is_ok();
                partition.send(Event::Confirmation { term, mark, confirmed });
            });
        }
        let started = Instant::now();
        while leader.workspace.has_room() {
            let Some(request) = partition.inbox.lock().pop_before(leader.confirmed_mark) else {
                return false;
            };
            leader.evaluate(partition, request, &self.backlog);
            if started.elapsed() > TURN {
                return true;
            }
        }
        // A full round is about to be proposed, or is waiting for the one in flight.
        leader.workspace.in_flight_serial.is_none()
    }

    fn propose(&mut self, partition: &Arc<Partition>) {
        let (Some(leader), Some(group)) = (&mut self.leader, &self.group) else { return };
        let (keys, bytes) = leader.totals();
        partition.keys.store(keys, Ordering::Relaxed);
        partition.bytes.store(bytes, Ordering::Relaxed);
        let (term, serial) = (leader.term, self.last_serial + 1);
        let Some(round) = leader.close_round(serial) else { return };
        self.last_serial = serial;
        let entry = Round { epoch: partition.epoch, base: self.progress.last_round, ..round };
        let (group, partition, entry) = (group.clone(), partition.clone(), entry.encode_to_vec());
        partition.runtime.clone().spawn(async move {
            if group.propose(term, entry.into()).await.is_err() {
                partition.send(Event::ProposalFailed { serial });
            }
        });
    }

    /// Discards the writes in flight, with the replies that saw them.
    fn resign(&mut self) {
        let successor = self.group.as_ref().and_then(|group| group.leader());
        if let Some(leader) = self.leader.take() {
            leader.abandon(successor);
        }
    }

    fn refuse_requests(&self, partition: &Partition, mark: u64) {
        let leader = self.group.as_ref().and_then(|group| group.leader());
        let mut inbox = partition.inbox.lock();
        while let Some(request) = inbox.pop_before(mark) {
            let _ = request.answer.send(Outcome::refused(leader));
        }
    }
}

fn accepts(round: &Round, position: Position, epoch: u64, last_round: u64) -> bool {
    (round.term, round.epoch, round.base) == (position.term, epoch, last_round)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_round_is_rejected_in_any_other_term_epoch_or_place() {
        let round = Round { term: 3, epoch: 1, base: 40, ..Round::default() };
        assert!(accepts(&round, Position { term: 3, index: 42 }, 1, 40));
        assert!(!accepts(&round, Position { term: 5, index: 42 }, 1, 40));
        assert!(!accepts(&round, Position { term: 3, index: 42 }, 2, 40));
        assert!(!accepts(&round, Position { term: 3, index: 42 }, 1, 41));
    }
}
