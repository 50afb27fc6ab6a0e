//! How lately and how often keys were used: a set-associative table of bounded size.
//!
//! A key that is not here counts as never used. When more keys are used than fit, the coldest
//! make room, so it is the hottest that are told apart from the rest.

const WAYS: usize = 8;
const MIN_BUCKETS: usize = 16;

/// 131,072 keys in 2 MiB.
const MAX_BUCKETS: usize = 16 << 10;

/// The clock counts milliseconds. This many low bits order the uses within one millisecond.
const ORDER_BITS: u32 = 16;

/// Counts halve this often, so that a key that was hot once does not stay for ever.
const HALF_LIFE_MS: u64 = 10 * 60 * 1000;

/// The least is evicted first: the count of uses, if it matters, then the time of the last.
pub type Heat = (u32, u64);

#[derive(Debug, Default)]
pub struct Usage {
    pub by_frequency: bool,
    /// Their number is 0 or a power of two.
    buckets: Vec<[Entry; WAYS]>,
    clock: u64,
}

/// The default is a free place.
#[derive(Clone, Copy, Debug, Default)]
struct Entry {
    /// The low half of the key's hash. Its own low bits name the bucket.
    tag: u32,
    uses: u32,
    last_use: u64,
}

impl Entry {
    fn holds(&self, hash: u64) -> bool {
        self.uses > 0 && self.tag == hash as u32
    }

    fn uses_at(&self, clock: u64) -> u32 {
        let period = |clock: u64| (clock >> ORDER_BITS) / HALF_LIFE_MS;
        self.uses >> (period(clock) - period(self.last_use)).min(31)
    }

    fn heat(&self, clock: u64, by_frequency: bool) -> Heat {
        (if by_frequency { self.uses_at(clock) } else { 0 }, self.last_use)
    }
}

impl Usage {
    pub fn advance(&mut self, now_ms: u64) {
        self.clock = self.clock.max(now_ms << ORDER_BITS);
    }

    pub fn record(&mut self, hash: u64) {
        while !self.has_room_for(hash) && self.buckets.len() < MAX_BUCKETS {
            self.grow();
        }
        self.clock += 1;
        let known = self.find(hash).map_or(0, |entry| entry.uses_at(self.clock));
        self.put(Entry { tag: hash as u32, uses: known.saturating_add(1), last_use: self.clock });
    }

    pub fn heat(&self, hash: u64) -> Heat {
        self.find(hash).map_or((0, 0), |entry| entry.heat(self.clock, self.by_frequency))
    }

    pub fn forget(&mut self, hash: u64) {
        let index = self.index(hash);
        let mut bucket = self.buckets.get_mut(index).into_iter().flatten();
        if let Some(entry) = bucket.find(|entry| entry.holds(hash)) {
            *entry = Entry::default();
        }
    }

    fn index(&self, hash: u64) -> usize {
        hash as usize & self.buckets.len().saturating_sub(1)
    }

    fn find(&self, hash: u64) -> Option<&Entry> {
        self.buckets.get(self.index(hash))?.iter().find(|entry| entry.holds(hash))
    }

    fn has_room_for(&self, hash: u64) -> bool {
        let mut bucket = self.buckets.get(self.index(hash)).into_iter().flatten();
        bucket.any(|entry| entry.uses == 0 || entry.holds(hash))
    }

    fn put(&mut self, new: Entry) {
        let index = self.index(new.tag.into());
        let Self { clock, by_frequency, .. } = *self;
        let place = self.buckets[index]
            .iter_mut()
            .min_by_key(|entry| (!entry.holds(new.tag.into()), entry.heat(clock, by_frequency)))
            .expect("a bucket has places");
        *place = new;
    }

    fn grow(&mut self) {
        let larger = vec![Default::default(); (2 * self.buckets.len()).max(MIN_BUCKETS)];
        let entries = std::mem::replace(&mut self.buckets, larger).into_iter().flatten();
        entries.filter(|entry| entry.uses > 0).for_each(|entry| self.put(entry));
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::layout;

    #[test]
    fn a_flood_of_keys_neither_grows_the_table_nor_pushes_out_a_frequent_one() {
        let mut usage = Usage { by_frequency: true, ..Usage::default() };
        (0..8).for_each(|_| usage.record(7));
        (0..300_000u32).for_each(|key| usage.record(layout::hash(&key.to_be_bytes())));
        assert_eq!((usage.buckets.len(), usage.heat(7).0), (MAX_BUCKETS, 8));
        usage.advance(2 * HALF_LIFE_MS);
        assert_eq!(usage.heat(7).0, 2);
    }
}
