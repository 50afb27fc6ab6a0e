//! Keeps a tenant within its storage quota: by refusing writes, or by evicting.
//!
//! A write makes room for itself. An excess that it did not cause, such as a lowered quota, is shed in
//! the background, by each partition in proportion to its size. Under an `allkeys` policy, a partition
//! keeps its slots' part of the quota. Otherwise a small one would evict new keys while others kept old
//! ones.

use roost_engine::error::Error;
use roost_engine::{Catalog, Context, Effects, Evictor, View};
use roost_proto::RequestUnits;
use roost_redis::slot::SLOT_COUNT;
use roost_redis::table::Command;
use roost_redis::{Eviction as Policy, Reply};

use super::{Leader, Step};
use crate::meter;
use crate::partition::shared::Shared;
use crate::tenant::{Elsewhere, Settings};

/// A write may evict twice its size, and this much more, since it may store more than it carries.
const EXTRA_EVICTED_BYTES: u64 = 4 << 10;

#[derive(Default)]
pub struct Eviction {
    pub evictor: Evictor,
    /// What this partition should shed in the background.
    pub excess_bytes: u64,
    /// The partition's size when it last found nothing to evict.
    stuck_at_bytes: Option<u64>,
}

impl Leader {
    /// How much this partition may hold, given what the others do.
    pub fn storage_allowance(&self, partition: &Shared, settings: &Settings) -> Option<u64> {
        Some(settings.storage_bytes?.saturating_sub(self.elsewhere(partition).bytes))
    }

    /// Evicts if it must, and returns whether a write may add data. As in Redis, a write that begins
    /// below the limit may end above it.
    pub fn make_room(
        &mut self,
        partition: &Shared,
        settings: &Settings,
        allowance: u64,
        command: &Command,
        work: &mut RequestUnits,
    ) -> bool {
        let stored = self.stored_bytes();
        if stored < allowance || settings.eviction == Policy::Never {
            return stored < allowance;
        }
        if stored < kept_bytes(partition, settings.storage_bytes.unwrap_or(0), settings.eviction) {
            return true;
        }
        let most = 2 * command.size_bytes() as u64 + EXTRA_EVICTED_BYTES;
        let wanted = (stored - allowance + 1).min(most);
        while stored - self.stored_bytes() < wanted && self.pending.has_room() {
            let (cost, has_evicted) =
                self.evict(partition, settings.eviction, wanted - (stored - self.stored_bytes()));
            *work += cost;
            if !has_evicted {
                // An empty partition's tenant is full of keys that the others can evict.
                return self.stored_bytes() == 0;
            }
        }
        true
    }

    pub fn measure_excess(&mut self, partition: &Shared) {
        let Settings { storage_bytes, eviction: policy, .. } = *partition.tenant.settings.read();
        self.eviction.excess_bytes = 0;
        let Some(limit) = storage_bytes else { return };
        let stored = self.stored_bytes();
        let elsewhere = self.elsewhere(partition);
        if policy != Policy::Never && self.eviction.stuck_at_bytes != Some(stored) {
            let fraction = elsewhere.own_fraction.unwrap_or(slot_fraction(partition));
            let own_part =
                kept_bytes(partition, limit, policy).max((limit as f64 * fraction) as u64);
            self.eviction.excess_bytes = (stored + elsewhere.bytes)
                .saturating_sub(limit)
                .min(stored.saturating_sub(own_part));
        }
    }

    pub fn shed_excess(&mut self, partition: &Shared) -> RequestUnits {
        let excess = self.eviction.excess_bytes;
        if excess == 0 || !self.has_room() {
            return RequestUnits::default();
        }
        let (cost, has_evicted) = self.evict(partition, partition.settings().eviction, excess);
        self.eviction.stuck_at_bytes = (!has_evicted).then(|| self.stored_bytes());
        cost
    }

    /// Returns the cost, and whether it found anything to evict.
    fn evict(&mut self, partition: &Shared, policy: Policy, bytes: u64) -> (RequestUnits, bool) {
        let spent = self.step(partition, Step::Evict { policy, bytes });
        // The next command does not pay for these reads.
        meter::take();
        spent
    }

    fn elsewhere(&self, partition: &Shared) -> Elsewhere {
        partition.tenant.storage.lock().update(partition.id, self.stored_bytes())
    }

    fn stored_bytes(&self) -> u64 {
        size_bytes(&self.pending.catalog)
    }
}

fn slot_fraction(partition: &Shared) -> f64 {
    let slots = partition.descriptor().slots;
    f64::from(slots.end - slots.start) / f64::from(SLOT_COUNT)
}

/// Under a volatile policy, the other partitions may have nothing to give up.
fn kept_bytes(partition: &Shared, limit: u64, policy: Policy) -> u64 {
    if policy.is_volatile() { 0 } else { (limit as f64 * slot_fraction(partition)) as u64 }
}

/// Whether any of the partition's replicas is on a disk that has no room for its tenant.
pub fn is_disk_full(partition: &Shared) -> bool {
    let tenant = &partition.tenant;
    let is_holder = |peer| {
        partition.intent.read().as_ref().is_some_and(|intent| intent.holders().any(|it| it == peer))
    };
    tenant.disk.is_full()
        || tenant.is_over_share()
        || tenant.disk.is_full_on_peer(tenant.id, is_holder)
}

/// As in Redis, some scripts may write to a full tenant. Here they stop at twice its quota.
pub fn ceiling(allowance: u64, settings: &Settings) -> u64 {
    allowance.saturating_add(settings.storage_bytes.unwrap_or(0))
}

/// Runs a command, and undoes it if it added data beyond the ceiling.
pub fn execute_below(
    ceiling: u64,
    view: &dyn View,
    catalog: &mut Catalog,
    context: Context,
    command: &Command,
) -> (Reply, Effects) {
    let before = catalog.clone();
    let (reply, effects) = roost_engine::execute(view, catalog, context, command);
    if effects.script_time.is_zero() || size_bytes(catalog) <= ceiling.max(size_bytes(&before)) {
        return (reply, effects);
    }
    *catalog = before;
    let mut undone = Effects::default();
    undone.script_time = effects.script_time;
    undone.was_full = !context.is_disk_full;
    (if context.is_disk_full { Error::DISK_FULL } else { Error::FULL }.into(), undone)
}

pub fn size_bytes(catalog: &Catalog) -> u64 {
    catalog.tables().iter().map(|table| table.bytes).sum()
}
