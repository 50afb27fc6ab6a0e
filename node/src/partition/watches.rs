//! The keys that clients WATCH, in the leader's memory.
//!
//! Invariant: a key keeps its token only while it is unchanged. Forgetting a token is always safe,
//! since the transaction then aborts, so nothing here is replicated and nobody has to unwatch.

use std::collections::HashMap;

use bytes::Bytes;
use roost_engine::Effects;

/// Of each of the two generations.
const MAX_BYTES: usize = 16 << 20;
const ENTRY_OVERHEAD_BYTES: usize = 80;

type Generation = HashMap<u8, HashMap<Bytes, u64>>;

#[derive(Clone, Default)]
pub struct Watches {
    /// When the newer is full, the older is dropped.
    newer: Generation,
    older: Generation,
    newer_bytes: usize,
}

impl Watches {
    pub fn is_empty(&self) -> bool {
        self.newer.values().chain(self.older.values()).all(HashMap::is_empty)
    }

    pub fn token(&self, table: u8, key: &[u8]) -> Option<u64> {
        [&self.newer, &self.older].iter().find_map(|tokens| tokens.get(&table)?.get(key).copied())
    }

    pub fn observe(&mut self, effects: &mut Effects) {
        for tokens in [&mut self.newer, &mut self.older] {
            tokens.retain(|table, _| !effects.touched_tables.contains(table));
            for (table, key) in &effects.touched {
                tokens.get_mut(table).map(|tokens| tokens.remove(key));
            }
        }
        for ((table, key), token) in effects.watched.drain(..) {
            if self.newer_bytes > MAX_BYTES {
                self.older = std::mem::take(&mut self.newer);
                self.newer_bytes = 0;
            }
            self.newer_bytes += key.len() + ENTRY_OVERHEAD_BYTES;
            self.newer.entry(table).or_default().insert(key, token);
        }
    }
}
