//! The proxies that have subscribers, so that a message which none of them wants need not be logged.
//!
//! A new leader knows no subscriptions until the proxies call it. So the list of proxies is replicated,
//! in one record that the child of a split inherits:
//!
//! ```text
//! partition:8 (session:8 first_cursor:8)*
//! ```
//! Invariant: a message is dropped only while every registered proxy has told this leader what it
//! wants. A proxy is answered only once its registration has committed, and is told of a gap if its
//! cursor is from before that.

use std::collections::{BTreeMap, btree_map};
use std::time::Duration;

use bytes::Buf;
use roost_engine::layout::Keyspace;
use roost_engine::{Effects, View};
use roost_proto::node::Listen;
use roost_proto::node::response::Outcome;
use roost_proto::{GroupId, SessionId};
use roost_runtime::time::Instant;
use tokio::sync::oneshot;

use super::Leader;
use super::pending::{Dependency, PendingWrites};
use crate::partition::pubsub::{Backlog, Listeners};

/// A proxy that is silent for this long is removed. It is longer than messages are remembered.
const LIFETIME: Duration = Duration::from_secs(60);

pub struct ProxyRegistry {
    partition: GroupId,
    entries: BTreeMap<SessionId, Entry>,
    /// The proposal that has its latest change.
    pub dependency: Dependency,
    /// Calls that wait for their proxy's entry to commit.
    pub waiting: Vec<(Listen, oneshot::Sender<Outcome>)>,
}

struct Entry {
    /// It may have missed messages that were published before this log index.
    first_cursor: u64,
    dependency: Dependency,
    last_call: Instant,
}

fn key() -> Vec<u8> {
    [&Keyspace::PARTITION.first_key()[..], b"p"].concat()
}

impl ProxyRegistry {
    /// Blocks.
    pub fn load(partition: GroupId, view: &dyn View, now: Instant) -> Self {
        let mut entries = BTreeMap::new();
        if let Some(mut record) = view.get(&key()) {
            // A parent's indexes mean nothing here, where every message has been logged for its proxies.
            let is_own = record.get_u64() == partition.0;
            while record.has_remaining() {
                let session = SessionId(record.get_u64());
                let first_cursor = record.get_u64() * u64::from(is_own);
                let dependency = Dependency::default();
                entries.insert(session, Entry { first_cursor, dependency, last_call: now });
            }
        }
        Self { partition, entries, dependency: Dependency::default(), waiting: Vec::new() }
    }

    /// Whether every registered proxy has told this leader what it wants.
    pub fn has_heard_from_all(&self, listeners: &Listeners) -> bool {
        self.entries.keys().all(|&session| listeners.knows(session))
    }

    pub fn has_silent(&self, now: Instant) -> bool {
        self.entries.values().any(|entry| entry.is_silent(now))
    }

    fn write(&mut self, pending: &mut PendingWrites) {
        let entries = self.entries.iter().flat_map(|(session, it)| [session.0, it.first_cursor]);
        let numbers = std::iter::once(self.partition.0).chain(entries);
        let record = Vec::from_iter(numbers.flat_map(u64::to_be_bytes));
        let mut effects = Effects::default();
        effects.changes.set(&key(), (!self.entries.is_empty()).then(|| record.into()));
        pending.write(effects);
        self.dependency = pending.on_open();
    }
}

impl Entry {
    fn is_silent(&self, now: Instant) -> bool {
        now.saturating_duration_since(self.last_call) > LIFETIME
    }
}

impl Leader {
    pub(super) fn listen(
        &mut self,
        listen: &Listen,
        answer: oneshot::Sender<Outcome>,
        backlog: &Backlog,
        now: Instant,
    ) {
        let registry = &mut self.registry;
        if let btree_map::Entry::Vacant(place) = registry.entries.entry(listen.session) {
            let first_cursor = backlog.last_index + 1;
            let entry = Entry { first_cursor, dependency: self.pending.on_open(), last_call: now };
            place.insert(entry);
            registry.write(&mut self.pending);
        }
        let entry = registry.entries.get_mut(&listen.session).expect("it was just added");
        entry.last_call = now;
        if !self.pending.is_committed(entry.dependency) {
            return registry.waiting.push((listen.clone(), answer));
        }
        let listeners = &mut self.observers.listeners;
        listeners.listen(listen, entry.first_cursor, answer, backlog, now);
        if listeners.wants_nothing(listen.session) {
            registry.entries.remove(&listen.session);
            registry.write(&mut self.pending);
        }
    }

    /// Answers the calls whose entries have committed, and removes the proxies that are gone.
    pub(super) fn update_registry(&mut self, backlog: &Backlog, now: Instant) {
        if self.splitting.is_imminent() {
            return;
        }
        for (listen, answer) in std::mem::take(&mut self.registry.waiting) {
            if !answer.is_closed() {
                self.listen(&listen, answer, backlog, now);
            }
        }
        if self.registry.has_silent(now) {
            self.registry.entries.retain(|_, entry| !entry.is_silent(now));
            self.registry.write(&mut self.pending);
        }
    }
}
