//! The heat of keys that are not in the cache, in four bytes each.
//!
//! A key has one slot, and takes it from whichever key was there. A wrong match is rare, and costs
//! only a poor choice.

use crate::entry::{HALF_LIFE_TICKS, Heat};

const SLOTS_PER_ENTRY: usize = 3;
const MIN_SLOTS: usize = 64;

/// Keeps the levels of cold keys far from where they wrap around.
const MIN_READS: f32 = 1.0 / 1024.0;

#[derive(Clone, Copy, Default)]
struct Slot {
    /// Never 0 in a slot that is in use.
    fingerprint: u16,
    /// The tick at which the heat is, or was, that of one read. It wraps around.
    level: u16,
}

/// Its length is a power of two.
pub struct History(Vec<Slot>);

impl History {
    pub fn new() -> Self {
        Self(vec![Slot::default(); MIN_SLOTS])
    }

    /// Doubling loses nothing: a key's new slot is its old one, or the copy of it.
    pub fn grow_for(&mut self, entries: usize) {
        while self.0.len() < entries * SLOTS_PER_ENTRY {
            self.0.extend_from_within(..);
        }
    }

    pub fn shrink_for(&mut self, entries: usize) {
        self.0.truncate((entries * SLOTS_PER_ENTRY).next_power_of_two().max(MIN_SLOTS));
        self.0.shrink_to_fit();
    }

    pub fn remember(&mut self, hash: u64, heat: Heat) {
        let lead = (heat.reads.max(MIN_READS).log2() * HALF_LIFE_TICKS).round() as i16;
        let level = (heat.tick as u16).wrapping_add_signed(lead);
        *self.slot(hash) = Slot { fingerprint: fingerprint(hash), level };
    }

    pub fn take(&mut self, hash: u64, tick: u32) -> Option<Heat> {
        let slot = self.slot(hash);
        let level = (slot.fingerprint == fingerprint(hash)).then(|| std::mem::take(slot).level)?;
        let lead = f32::from(level.wrapping_sub(tick as u16) as i16) / HALF_LIFE_TICKS;
        // No count reaches this, so the slot is old enough to have wrapped around.
        (lead <= f32::MANTISSA_DIGITS as f32 + 1.0).then(|| Heat { reads: lead.exp2(), tick })
    }

    fn slot(&mut self, hash: u64) -> &mut Slot {
        let index = hash as usize & (self.0.len() - 1);
        &mut self.0[index]
    }
}

fn fingerprint(hash: u64) -> u16 {
    ((hash >> 48) as u16).max(1)
}
