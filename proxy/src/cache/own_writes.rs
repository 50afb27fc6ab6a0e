//! When one connection last wrote each key, so that it reads nothing older.
//!
//! A write counts from when it is answered. After a TIMEOUT it may run later still, but not after
//! any later read from this proxy to its leader: see `routing/request_tracker.rs`.

use std::collections::HashMap;
use std::time::Duration;

use roost_redis::table::{Access, Command};
use roost_runtime::time::Instant;
use xxhash_rust::xxh3::xxh3_64;

/// Beyond these, it is as if every key had been written.
const MAX_KEYS: usize = 1024;
const MAX_KEYS_PER_COMMAND: usize = 64;

/// Keys are hashed without their table, since MOVE and COPY reach into others.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Written {
    Key(u64),
    Everything,
    /// For every connection.
    Tables,
}

impl Written {
    pub fn key(name: &[u8]) -> Self {
        Self::Key(xxh3_64(name))
    }

    /// Tells `note` what the command may change.
    pub fn by(command: &Command, mut note: impl FnMut(Self)) {
        let spec = command.spec;
        match spec.name {
            _ if spec.access != Access::Write => {}
            "publish" | "spublish" => {}
            "flushdb" | "flushall" | "swapdb" => note(Self::Tables),
            // A script may write keys that it has not declared.
            _ if spec.runs_script => note(Self::Everything),
            _ => match command.keys().take(MAX_KEYS_PER_COMMAND + 1).count() {
                1..=MAX_KEYS_PER_COMMAND => command.keys().for_each(|key| note(Self::key(key))),
                _ => note(Self::Everything),
            },
        }
    }
}

#[derive(Default)]
pub struct OwnWrites {
    keys: HashMap<Written, Instant>,
    everything: Option<Instant>,
    pub latest: Option<Instant>,
}

impl OwnWrites {
    pub fn note(&mut self, written: Written, now: Instant, ttl: Duration) {
        self.latest = Some(now);
        let mut is_all = !matches!(written, Written::Key(_));
        if self.keys.len() >= MAX_KEYS {
            // No entry that is older than the TTL is served anyway.
            self.keys.retain(|_, at| now - *at < ttl);
            is_all |= self.keys.len() > MAX_KEYS / 2;
        }
        if is_all {
            self.keys = HashMap::new();
            self.everything = Some(now);
        } else {
            self.keys.insert(written, now);
        }
    }

    /// The latest write that may have changed the command's reply.
    pub fn affecting(&self, command: &Command) -> Option<Instant> {
        if self.keys.is_empty() {
            return self.everything;
        }
        let by_key = command.keys().filter_map(|key| self.keys.get(&Written::key(key)).copied());
        by_key.max().max(self.everything)
    }
}

#[cfg(test)]
mod tests {
    use super::super::tests::{SECOND, fetched};
    use super::*;

    #[test]
    fn no_write_within_the_ttl_is_forgotten_however_many_follow() {
        let mut writes = OwnWrites::default();
        let now = Instant::now();
        let read = |key: &str| fetched(key, now, SECOND).command;
        writes.note(Written::key(b"first"), now, SECOND);
        assert_eq!(
            [&read("first"), &read("other")].map(|c| writes.affecting(c)),
            [Some(now), None]
        );
        (0..10_000).for_each(|hash| writes.note(Written::Key(hash), now, SECOND));
        assert!(writes.affecting(&read("first")) >= Some(now) && writes.keys.len() <= MAX_KEYS);
    }
}
