//! The largest keys that a tenant has lately used on this node.

use std::cmp::Reverse;
use std::time::Duration;

use bytes::Bytes;
use roost_engine::{BIG_KEY_BYTES, Effects};
use roost_proto::meta::RankedKey;
use roost_runtime::time::Instant;

const KEPT_KEYS: usize = 16;
const MAX_NAME_BYTES: usize = 128;

/// After this, the key may have changed under another leader.
const LIFETIME: Duration = Duration::from_secs(600);

#[derive(Default)]
pub struct BigKeys(Vec<(RankedKey, Instant)>);

impl BigKeys {
    pub fn observe(&mut self, effects: &Effects, now: Instant) {
        self.0.retain(|(key, _)| !effects.touched_tables.contains(&(key.table as u8)));
        for &((table, ref name), score) in &effects.big_keys {
            let table = table.into();
            let name = &name[..name.len().min(MAX_NAME_BYTES)];
            self.0.retain(|(key, _)| (key.table, &key.name[..]) != (table, name));
            if score >= BIG_KEY_BYTES {
                self.0.push((RankedKey { table, name: Bytes::copy_from_slice(name), score }, now));
                self.0.sort_by_key(|(key, _)| Reverse(key.score));
                self.0.truncate(KEPT_KEYS);
            }
        }
    }

    /// Largest first.
    pub fn ranking(&mut self, now: Instant) -> Vec<RankedKey> {
        self.0.retain(|&(_, seen)| now.saturating_duration_since(seen) < LIFETIME);
        self.0.iter().map(|(key, _)| key.clone()).collect()
    }
}
