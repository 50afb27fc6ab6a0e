//! Answers small reads from the node's cache on the caller's thread, which saves waking two others.
//!
//! Invariant: a glance waits for nothing, and one that cannot answer every command has changed
//! nothing. Its batch then takes a turn like any other.

use std::cell::Cell;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use bytes::Bytes;
use roost_engine::Context;
use roost_proto::node::{Replies, Waits};
use roost_proto::telemetry::micros;
use roost_proto::{Batch, RequestUnits, fatal, unix_time};

use super::Partition;
use super::answers::Answers;
use super::leader::{Leader, has_keys_within};
use crate::meter;

// It runs on the async runtime.
const MAX_COMMANDS: usize = 64;
const MAX_READ_BYTES: usize = 64 << 10;
const MAX_TIME: Duration = Duration::from_micros(200);

const COMMANDS_PER_CLOCK_READ: usize = 4;

impl Partition {
    pub(super) fn glance(&self, batch: &Batch, arrived: Instant) -> Option<Replies> {
        let is_plain = batch.purpose.is_none() && batch.ticket.is_none() && batch.trace.is_none();
        if !is_plain
            || !(1..=MAX_COMMANDS).contains(&batch.commands.len())
            || !batch.commands.iter().all(roost_engine::can_glance)
        {
            return None;
        }
        let replica = &mut *self.replica.try_lock()?;
        let (leader, group) = replica.leader.as_mut().zip(replica.group.as_ref())?;
        let is_in_place = batch.epoch == replica.progress.epoch
            && has_keys_within(batch, self.shape().slots)
            && leader.has_room()
            && !self.has_failed();
        if !is_in_place || !group.holds_lease(leader.term) {
            return None;
        }
        // After a panic the batch takes a turn, which fails only the command that causes it.
        let (replies, work) = fatal::contain(|| leader.glance(self, batch, arrived)).ok()??;
        let waits = Waits { evaluate_us: micros(arrived.elapsed()), ..Waits::default() };
        self.work.fetch_add(work.0, Relaxed);
        self.tenant.effort.busy_us.fetch_add(waits.evaluate_us, Relaxed);
        self.tenant.effort.note_evaluated(&replies, &waits);
        Some(Replies { waits: Some(waits), ..replies })
    }
}

impl Leader {
    /// Also returns what it cost this node.
    fn glance(
        &mut self,
        partition: &Partition,
        batch: &Batch,
        arrived: Instant,
    ) -> Option<(Replies, RequestUnits)> {
        let settings = partition.settings();
        let context = Context {
            table: batch.table,
            protocol: batch.protocol,
            tracks_use: settings.eviction.needs_use(),
            ..partition.context(&settings, unix_time())
        };
        let mut catalog = self.workspace.settled_catalog()?.clone();
        let mut answers = Answers::new(batch, settings.replicas, context.now_ms);
        let (read_bytes, mut reads) = (Cell::new(0), Vec::new());
        let record = |key: &[u8]| {
            let is_allowed = read_bytes.get() < MAX_READ_BYTES
                && !self.workspace.is_pending(key)
                && self.waiters.owed_key(&self.workspace.catalog, key).is_none();
            let record = is_allowed.then(|| partition.store.cached(key))??;
            read_bytes.update(|bytes| bytes + record.as_ref().map_or(0, Bytes::len));
            meter::cache_hit();
            Some(record)
        };
        for (nth, command) in batch.commands.iter().enumerate() {
            if (nth + 1).is_multiple_of(COMMANDS_PER_CLOCK_READ) && arrived.elapsed() > MAX_TIME {
                return None;
            }
            self.warm_from(nth, partition, batch);
            let (reply, effects) = roost_engine::glance(&record, &mut catalog, context, command)?;
            answers.push(command, &reply, &effects);
            if context.tracks_use || !effects.big_keys.is_empty() {
                reads.push(effects);
            }
        }
        reads.iter().for_each(|effects| self.note_reads(partition, effects, context.now_ms));
        let work = answers.work;
        Some((answers.finish(), work))
    }
}
