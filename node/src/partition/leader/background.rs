//! What a leader does that no request asks for.
//!
//! Expiry, collection and preparing a split run in background time slices. A partition that is written to
//! also does some in its own write slices, at its own cost, so that its writes cannot outrun them.

use std::time::Duration;

use roost_proto::RequestUnits;
use roost_runtime::clock::unix_ms;
use roost_runtime::time::Instant;

use super::eviction::is_disk_full;
use super::pending::FULL_PROPOSAL_BYTES;
use super::{Leader, Step};
use crate::fair::Work;
use crate::partition::events::{Pause, TimeSlice};
use crate::partition::pubsub::Backlog;
use crate::partition::shared::Shared;

const RECORDS_PER_RECLAIM_STEP: usize = 256;
const SWEEP_INTERVAL: Duration = Duration::from_secs(30);

/// Background time slices leave most of a proposal to clients.
const BACKGROUND_PROPOSAL_BYTES: usize = FULL_PROPOSAL_BYTES / 4;

pub struct Background {
    /// Records that clients have written, and that no step of reclaiming has made up for yet.
    pub written_records: usize,
    last_sweep: Instant,
    /// The split has a value to copy, and a disk is full.
    is_split_paused: bool,
}

impl Background {
    pub fn new(now: Instant) -> Self {
        Self { written_records: 0, last_sweep: now, is_split_paused: false }
    }

    fn is_sweep_due(&self, now: Instant) -> bool {
        now.saturating_duration_since(self.last_sweep) > SWEEP_INTERVAL
    }
}

impl Leader {
    pub fn do_background_work(
        &mut self,
        partition: &Shared,
        backlog: &Backlog,
        slice: &TimeSlice,
    ) -> Result<RequestUnits, Pause> {
        let now = slice.now;
        let must_match = backlog.has_any() && self.observers.listeners.has_patterns();
        if must_match || !self.registry.waiting.is_empty() {
            slice.expect_thread()?;
        }
        let is_sweep_due = self.background.is_sweep_due(now);
        if is_sweep_due {
            self.background.last_sweep = now;
            self.sessions.expire(now, unix_ms(), &mut self.pending.open.state);
        }
        self.waiters.sweep(now, is_sweep_due);
        self.update_registry(backlog, now);
        self.observers.listeners.deliver(backlog, now);
        self.splitting.follow_intent(partition, &mut self.pending.catalog);
        self.background.is_split_paused = self.splitting.is_copying() && is_disk_full(partition);

        let mut cost = RequestUnits::default();
        let mut steps = self.background.written_records / RECORDS_PER_RECLAIM_STEP;
        let has_garbage = |leader: &Self| leader.reclaimer.has_work(unix_ms());
        if steps > 0 && (self.may_prepare_split() || has_garbage(self)) || self.waiters.has_ready()
        {
            slice.expect_thread()?;
        }
        self.background.written_records %= RECORDS_PER_RECLAIM_STEP;
        if slice.work == Work::Background {
            cost += self.shed_excess(partition);
            steps += 1;
        }
        for _ in 0..steps {
            if self.may_prepare_split() && self.may_write_up_to(2 * FULL_PROPOSAL_BYTES) {
                cost += self.step(partition, Step::PrepareSplit).0;
            }
            if has_garbage(self) && self.may_write_up_to(2 * FULL_PROPOSAL_BYTES) {
                cost += self.step(partition, Step::Reclaim).0;
            }
        }
        self.wake_waiters(partition);
        self.measure_excess(partition);
        Ok(cost)
    }

    pub fn has_background_work(&self, now_ms: u64) -> bool {
        self.may_write_up_to(BACKGROUND_PROPOSAL_BYTES)
            && (self.reclaimer.has_work(now_ms)
                || self.may_prepare_split()
                || self.eviction.excess_bytes > 0)
    }

    /// Whether a time slice would find something to do.
    pub fn is_due(&self, now: Instant, now_ms: u64) -> bool {
        self.has_background_work(now_ms)
            || self.background.is_split_paused
            || !self.observers.listeners.is_empty()
            || self.registry.has_silent(now)
            || self.waiters.needs_sweeps()
            || self.background.is_sweep_due(now)
                && (self.sessions.has_expired(now) || !self.waiters.is_empty())
    }

    fn may_prepare_split(&self) -> bool {
        self.splitting.is_preparing() && !self.background.is_split_paused
    }

    fn may_write_up_to(&self, proposal_bytes: usize) -> bool {
        self.pending.open.effect_bytes < proposal_bytes && !self.splitting.is_imminent()
    }
}
