//! Makes room in a full tenant that is a cache.
//!
//! The deletes go through the log like any write. What they are chosen by is only in the leader's
//! memory, so that a read stays a read; to a new leader, every key is cold until it is used.

mod sampler;
mod soonest;
mod sweep;
#[cfg(test)]
mod tests;
mod usage;

use roost_redis::Eviction;
use roost_redis::slot::SlotRange;

use self::sampler::Sampler;
use self::soonest::Soonest;
use self::usage::Usage;
use crate::layout::{self, Area};
use crate::notifications::Class;
use crate::reclaim::{STEP_BYTES, STEP_RECORDS};
use crate::txn::Txn;
use crate::{Catalog, Context, Effects, View};

/// It allocates nothing until keys are used or evicted, and a few MiB at most.
#[derive(Debug, Default)]
pub struct Evictor {
    usage: Usage,
    /// With the policy and the slots that it was made for.
    picker: Option<((Eviction, SlotRange), Picker)>,
}

#[derive(Debug)]
enum Picker {
    Sampled(Sampler),
    Soonest(Soonest),
}

impl Evictor {
    /// Must see the effects of every command, and those of the [`Reclaimer`](crate::Reclaimer).
    pub fn observe(&mut self, effects: &Effects, now_ms: u64) {
        self.usage.advance(now_ms);
        effects.used.iter().for_each(|&hash| self.usage.record(hash));
        match &mut self.picker {
            Some((_, Picker::Sampled(sampler))) => sampler.observe(&effects.changes),
            Some((_, Picker::Soonest(soonest))) => soonest.observe(effects),
            None => {}
        }
    }

    /// One bounded step towards freeing `bytes`. No changes mean that no key may be evicted.
    pub fn evict(
        &mut self,
        view: &dyn View,
        catalog: &mut Catalog,
        context: Context,
        policy: Eviction,
        bytes: u64,
    ) -> Effects {
        let purpose = (policy, context.slots);
        if self.picker.as_ref().is_none_or(|picker| picker.0 != purpose) {
            self.picker = Picker::new(policy).map(|picker| (purpose, picker));
            self.usage.by_frequency =
                matches!(policy, Eviction::AllKeysLfu | Eviction::VolatileLfu);
        }
        let Some((_, picker)) = &mut self.picker else { return Effects::default() };
        let mut txn = Txn::new(view, catalog, Context { tracks_use: false, ..context });
        let goal_bytes = stored_bytes(&txn).saturating_sub(bytes.max(1));
        for _ in 0..STEP_RECORDS {
            let is_enough = stored_bytes(&txn) <= goal_bytes || txn.written_bytes() > STEP_BYTES;
            if is_enough || !has_candidates(&txn, policy) {
                break;
            }
            let victim = match picker {
                Picker::Sampled(sampler) => sampler.pick(&txn, &self.usage),
                Picker::Soonest(soonest) => soonest.pick(&txn),
            };
            let Some((table, name)) = victim else { continue };
            self.usage.forget(layout::hash(&table.keyspace.value_key(&name)));
            txn.in_table(table.index, |txn| {
                if txn.remove_quietly(&name) {
                    txn.catalog.evicted_keys += 1;
                    txn.notify(Class::Evicted, "evicted", &name);
                }
            });
        }
        txn.finish()
    }
}

impl Picker {
    fn new(policy: Eviction) -> Option<Self> {
        let sampled = |area, is_random| Some(Self::Sampled(Sampler::new(area, is_random)));
        match policy {
            Eviction::Never => None,
            Eviction::AllKeysLru | Eviction::AllKeysLfu => sampled(Area::Keys, false),
            Eviction::AllKeysRandom => sampled(Area::Keys, true),
            Eviction::VolatileLru | Eviction::VolatileLfu => sampled(Area::Deadlines, false),
            Eviction::VolatileRandom => sampled(Area::Deadlines, true),
            Eviction::VolatileTtl => Some(Self::Soonest(Soonest::default())),
        }
    }
}

fn stored_bytes(txn: &Txn) -> u64 {
    txn.tables().iter().map(|table| table.bytes).sum()
}

fn has_candidates(txn: &Txn, policy: Eviction) -> bool {
    txn.tables().iter().any(|table| table.expiring_keys > 0 || !policy.is_volatile())
}
