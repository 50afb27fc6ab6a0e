//! Applies committed entries to a replica.
//!
//! Invariant: a proposal is accepted only in the term, in the epoch and on top of the proposal that it
//! was computed for. So when one is rejected, so are all that were computed on it. That depends on
//! the log alone, and every replica decides alike.

use std::hash::BuildHasher;
use std::ops::Range;

use prost::Message;
use roost_engine::briefly;
use roost_proto::RequestUnits;
use roost_proto::node::{Proposal, ProposalId, ReplicaState, SplitPoint, TraceParent};
use roost_proto::raft::Position;
use roost_runtime::clock;
use roost_runtime::failpoint::{self, crash_point};
use roost_runtime::time::Instant;
use roost_telemetry::Span;
use xxhash_rust::xxh3::Xxh3Builder;

use super::Replica;
use crate::partition::events::{Action, Entry, Pause, TimeSlice};
use crate::partition::leader::{Held, PendingProposal};
use crate::partition::shared::{Descriptor, Shared, StoppedReplica};
use crate::partition::split;
use crate::store::{Child, edits};

/// An entry that costs more is applied on a thread.
const BRIEF_APPLY: RequestUnits = RequestUnits::whole(128);

/// Such an entry keeps its grant of memory until RocksDB has flushed it. Otherwise the next one would
/// begin while dirty records and memtables still hold copies of it.
const HUGE_ENTRY_BYTES: usize = 64 << 20;

impl Replica {
    /// Goes on with the entries that it has been given.
    pub(super) fn apply(&mut self, partition: &Shared, slice: &TimeSlice) -> Result<(), Pause> {
        while let Some(entry) = self.applying.as_ref().and_then(|it| it.entries.front()) {
            if entry.cost() > BRIEF_APPLY || slice.is_over() {
                slice.expect_thread()?;
            }
            if partition.store.is_overfull() {
                slice.expect_thread()?;
                partition.store.checkpoint();
            }
            if entry.cost() > BRIEF_APPLY {
                partition.store.wait_for_room(entry.size_bytes());
            }
            let position = entry.committed.position;
            let mut proposal = entry.committed.data.clone().map(|data| {
                Proposal::decode(data).unwrap_or_else(|error| {
                    panic!("cannot read log entry {}: {error}", position.index)
                })
            });
            if proposal.as_ref().is_some_and(|it| it.split_point.is_some() || !it.checks.is_empty())
            {
                slice.expect_thread()?;
            }
            if let Some(proposal) =
                proposal.as_mut().filter(|it| accepts(&self.progress, it, position))
            {
                self.expand_edits(partition, slice, proposal)?;
            }

            // Nothing pauses from here until the entry is applied.
            let applying = self.applying.as_mut().expect("it has an entry");
            let entry = applying.entries.pop_front().expect("it was just seen");
            // Only the last entry can have changed the members.
            if applying.entries.is_empty() {
                self.progress.applied = std::mem::take(&mut applying.applied);
            }
            self.progress.applied.position = Some(position);
            self.cost += entry.cost();
            let accepted =
                proposal.filter(|proposal| self.decide(partition, slice, proposal, position));
            self.report_to_observer(partition, &entry, accepted.is_some());
            match accepted {
                Some(proposal) => self.accept(partition, proposal, entry)?,
                None => partition.store.apply(&Proposal::default(), &self.progress),
            }
        }
        self.applying = None;
        Ok(())
    }

    /// A replica that is salvaged also applies entries that were never committed.
    fn report_to_observer(&self, partition: &Shared, entry: &Entry, is_accepted: bool) {
        if let Some(observer) = failpoint::observer()
            && !self.is_salvaging
        {
            let ReplicaState { start_slot, end_slot, epoch, last_accepted, .. } = self.progress;
            let state = (start_slot, end_slot, epoch, last_accepted);
            let step = (state, &entry.committed.data, is_accepted);
            let hash = Xxh3Builder::new().hash_one(step);
            let Position { term, index } = entry.committed.position;
            let time_ns = clock::boot_ns();
            observer
                .report(format_args!("applied {} {index} {term} {hash} {time_ns}", partition.id));
        }
    }

    fn is_own(&self, proposal: &Proposal) -> bool {
        self.leader.as_ref().is_some_and(|leader| {
            leader.term == proposal.term && leader.pending.is_in_flight(proposal.serial)
        })
    }

    /// A leader still has the whole records. Any other replica reads what they were.
    fn expand_edits(
        &self,
        partition: &Shared,
        slice: &TimeSlice,
        proposal: &mut Proposal,
    ) -> Result<(), Pause> {
        let Some(edited) = proposal.edits.take() else { return Ok(()) };
        let whole = match &self.leader {
            Some(leader) if self.is_own(proposal) => leader.pending.oldest_data(),
            _ => None,
        };
        proposal.data = match whole {
            Some(whole) => whole,
            None => {
                let expand = || edits::expand(&edited, &partition.store.engine_view());
                let expanded =
                    briefly(slice.place.deadline(), expand).or(Err(Pause::NeedsThread))?;
                [&proposal.data[..], &expanded].concat().into()
            }
        };
        Ok(())
    }

    /// Decides whether a proposal is accepted. A leader resigns if that contradicts its pending writes.
    fn decide(
        &mut self,
        partition: &Shared,
        slice: &TimeSlice,
        proposal: &Proposal,
        at: Position,
    ) -> bool {
        // The map gives a salvaged replica the slots that it had, so it must keep them.
        let is_accepted = accepts(&self.progress, proposal, at)
            && !(self.is_salvaging && proposal.split_point.is_some());
        // Either its proposal was rejected, or what it computed on has changed under it.
        if is_accepted != self.is_own(proposal) {
            self.resign(partition, slice);
        }
        is_accepted
    }

    fn accept(
        &mut self,
        partition: &Shared,
        mut proposal: Proposal,
        entry: Entry,
    ) -> Result<(), Pause> {
        let position = entry.committed.position;
        let now = Instant::now();
        let _spans = Vec::from_iter(
            proposal.traces.iter().filter_map(|&parent| self.trace(parent, &entry, now)),
        );
        let is_huge = entry.size_bytes() >= HUGE_ENTRY_BYTES;
        let mut grants = Vec::new();
        if let Some(leader) = &mut self.leader {
            let held;
            PendingProposal { held, grants, .. } = leader.pending.commit(proposal.serial);
            self.reply(partition, held, entry.sync, now);
        }
        debug_assert!(self.progress.last_accepted < position.index, "entries are applied in order");
        self.progress.last_accepted = position.index;
        self.progress.last_proposal =
            Some(ProposalId { term: proposal.term, serial: proposal.serial });
        self.backlog.push(position.index, &proposal.messages, now);
        match proposal.split_point.take() {
            Some(split) => self.split(partition, &proposal, &split),
            None => partition.store.apply(&proposal, &self.progress),
        }
        if is_huge {
            partition.store.checkpoint_and_flush();
        }
        drop(grants);
        if !proposal.checks.is_empty() {
            self.actions.push(Action::Checksum { ids: proposal.checks, index: position.index });
            return Err(Pause::MustAct);
        }
        Ok(())
    }

    fn split(&mut self, partition: &Shared, proposal: &Proposal, split: &SplitPoint) {
        let state = split::divide(&mut self.progress, split);
        let child = Child { id: split.child, state, catalog: split.child_catalog.clone() };
        partition.store.split(proposal, &self.progress, &child);
        crash_point("split-applied");
        tracing::info!(partition = %partition.id, child = %child.id, slot = split.at_slot, "split");

        // The child is listed before the parent narrows, so that its slots always have an owner.
        let watches = self.leader.as_ref().map(|leader| leader.observers.watches.clone());
        let stopped =
            StoppedReplica { state: child.state, leads_first: watches.is_some(), watches };
        partition.pending_replicas.stopped.lock().insert(child.id, stopped);
        *partition.descriptor.write() = Descriptor::of(&self.progress);
        partition.pending_replicas.changed.notify_one();
        if let Some(leader) = &mut self.leader {
            leader.continue_after_split(partition.descriptor().slots);
            // The child has no majority until a follower has applied this.
            self.actions.push(Action::AnnounceCommit);
        }
    }

    fn reply(
        &mut self,
        partition: &Shared,
        held: Vec<Held>,
        sync: Option<Range<Instant>>,
        now: Instant,
    ) {
        // A request may have waited for the fsync before its own, unless both were one.
        let earlier = std::mem::replace(&mut self.last_sync, sync.clone()).map(|earlier| {
            earlier.start..sync.as_ref().map_or(earlier.end, |own| own.start.min(earlier.end))
        });
        let syncs = [sync, earlier];
        for (mut caller, replies) in held {
            caller.end_commit(&partition.tenant.stats, &replies, &syncs, now);
            caller.reply(replies);
        }
    }

    /// Records the span of an entry's fsync, and starts the span of its apply.
    fn trace(&self, parent: TraceParent, entry: &Entry, started: Instant) -> Option<Span> {
        if let Some(sync) = &entry.sync {
            Span::child(parent, "fsync", sync.start)?.end_at(sync.end);
        }
        let mut span = Span::child(parent, "apply", started)?;
        span.set_name("roost.replica", if self.leader.is_some() { "leader" } else { "follower" });
        span.set_number("roost.log_index", entry.committed.position.index);
        Some(span)
    }
}

fn accepts(progress: &ReplicaState, proposal: &Proposal, position: Position) -> bool {
    let is_on_its_base = match proposal.base_serial {
        Some(serial) => progress.last_proposal == Some(ProposalId { term: proposal.term, serial }),
        None => progress.last_accepted == proposal.base,
    };
    is_on_its_base && proposal.term == position.term && proposal.epoch == progress.epoch
}

#[cfg(test)]
mod tests {
    use super::*;

    const AT: Position = Position { term: 3, index: 42 };

    #[test]
    fn a_proposal_is_rejected_in_any_other_term_epoch_or_place() {
        let proposal = Proposal { term: 3, epoch: 1, base: 40, ..Proposal::default() };
        let state =
            |epoch, last_accepted| ReplicaState { epoch, last_accepted, ..Default::default() };
        assert!(accepts(&state(1, 40), &proposal, AT));
        assert!(!accepts(&state(1, 40), &proposal, Position { term: 5, ..AT }));
        assert!(!accepts(&state(2, 40), &proposal, AT));
        assert!(!accepts(&state(1, 41), &proposal, AT));
    }

    #[test]
    fn one_that_was_computed_on_another_is_accepted_only_right_after_that() {
        let proposal = Proposal { term: 3, base: 40, base_serial: Some(7), ..Proposal::default() };
        let after = |term, serial| ReplicaState {
            last_accepted: 40,
            last_proposal: Some(ProposalId { term, serial }),
            ..Default::default()
        };
        assert!(accepts(&after(3, 7), &proposal, AT));
        assert!(!accepts(&after(3, 6), &proposal, AT));
        assert!(!accepts(&after(2, 7), &proposal, AT));
    }
}
