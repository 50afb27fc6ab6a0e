//! Applies committed entries to a replica.
//!
//! Invariant: a round is accepted only in the term, in the epoch and on top of the round that it
//! was computed for. That depends on the log alone, so every replica decides alike.

use std::sync::Arc;
use std::time::Instant;

use prost::Message;
use roost_proto::RequestUnits;
use roost_proto::node::{Replies, Round, TraceParent};
use roost_proto::raft::{Applied, Position};
use roost_proto::telemetry::Span;
use roost_raft::Committed;

use super::Partition;
use super::caller::Caller;
use super::overlap::{self, Overlap, StoreWrite};
use super::replica::Replica;

/// For the fair queues only: the tenant has paid for its replicas when it wrote.
const BYTES_PER_UNIT: u64 = 1024;

pub fn cost(entries: &[Committed]) -> RequestUnits {
    let bytes: usize = entries.iter().flat_map(|entry| &entry.data).map(|data| data.len()).sum();
    RequestUnits::whole((bytes as u64).div_ceil(BYTES_PER_UNIT))
}

impl Replica {
    pub(super) fn apply(
        &mut self,
        partition: &Arc<Partition>,
        entries: Vec<Committed>,
        applied: Applied,
    ) {
        self.finish_storing();
        let (started, mut accepted, mut spans) = (Instant::now(), Vec::new(), Vec::new());
        let mut committed = Vec::new();
        for Committed { position, data } in entries {
            let round = data.map(|data| {
                Round::decode(data).unwrap_or_else(|error| {
                    panic!("cannot read log entry {}: {error}", position.index)
                })
            });
            let Some(mut round) =
                round.filter(|round| self.judge(partition, round, position, &mut committed))
            else {
                self.progress.applied.position = Some(position);
                continue;
            };
            for &parent in &round.traces {
                spans.extend(self.trace(parent, position.index, started));
            }
            // The child copies scripts from the store, so all that came before must be there.
            if round.cut.is_some() {
                partition.store.apply(&std::mem::take(&mut accepted), &self.progress);
            }
            (self.progress.applied.position, self.progress.last_round) =
                (Some(position), position.index);
            self.backlog.push(position.index, &round.messages, Instant::now());
            let checks = std::mem::take(&mut round.checks);
            match round.cut.take() {
                Some(cut) => self.split(partition, &round, cut),
                None => accepted.push(round),
            }
            if !checks.is_empty() {
                partition.store.apply(&std::mem::take(&mut accepted), &self.progress);
                partition.start_checksum(checks, position.index);
            }
        }
        self.progress.applied = applied;
        // The next round's fsync overlaps all the rest. Committed is durable, so the replies need
        // not wait for RocksDB.
        self.propose(partition);
        let now = Instant::now();
        for (mut caller, replies) in committed {
            caller.end_commit(partition, &replies, &self.syncs, now);
            caller.reply(replies);
        }
        let records = self.leader.as_ref().map_or(0, |it| it.workspace.unstored.records().len());
        // An apply that is traced is timed to its end.
        if spans.is_empty() && overlap::is_worthwhile(records, &partition.workers) {
            let (store, progress) = (partition.store.clone(), self.progress.clone());
            let write =
                StoreWrite { store, rounds: accepted, progress, done: self.applying.take() };
            self.overlap = Some(Overlap::start(write, partition));
        } else {
            partition.store.apply(&accepted, &self.progress);
            self.finish_storing();
        }
    }

    /// Returns once the store has all that was applied.
    pub(super) fn finish_storing(&mut self) {
        self.overlap.iter().for_each(Overlap::finish);
        self.overlap = None;
        if let Some(leader) = &mut self.leader {
            leader.workspace.unstored = Default::default();
        }
    }

    /// Tells of an entry's fsync, and starts the span of its apply.
    fn trace(&self, parent: TraceParent, index: u64, started: Instant) -> Option<Span> {
        if let Some(sync) = self.group.as_ref()?.sync_time(index) {
            Span::child(parent, "fsync", sync.start)?.end_at(sync.end);
        }
        let mut span = Span::child(parent, "apply", started)?;
        span.set_name("roost.replica", if self.leader.is_some() { "leader" } else { "follower" });
        span.set_number("roost.log_index", index);
        Some(span)
    }

    /// Decides whether a round is accepted, and lets the leader act on that. The replies that waited
    /// for it are added to `committed`.
    fn judge(
        &mut self,
        partition: &Partition,
        round: &Round,
        position: Position,
        committed: &mut Vec<(Caller, Replies)>,
    ) -> bool {
        // The map gives a salvaged replica the slots that it had, so it must keep them.
        let is_accepted = accepts(round, position, self.progress.epoch, self.progress.last_round)
            && !(self.is_salvaging && round.cut.is_some());
        if let Some(leader) = &mut self.leader {
            let is_awaited = leader.term == round.term && leader.awaits(round.serial);
            if is_accepted && is_awaited {
                let sync = self.group.as_ref().and_then(|group| group.sync_time(position.index));
                self.syncs = [sync, self.syncs[0].take()];
                committed.append(&mut leader.workspace.commit());
            } else if is_accepted || is_awaited {
                // Either its round was rejected, or what it computed on has changed under it.
                self.resign(partition);
            }
        }
        is_accepted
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
