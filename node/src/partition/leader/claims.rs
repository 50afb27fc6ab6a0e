//! Keeps the element that a waiter was woken for, until the waiter comes to take it.
//!
//! Redis serves waiters after every command, before the next. Here a woken waiter needs a round trip
//! through its proxy, and has a **claim** on the key meanwhile. Another command that uses the key is
//! undone and waits for the claim to end, unless it writes and leaves every claimant the same reply. A
//! transaction or a script is one command, so it may take what it has itself pushed, as in Redis.
//!
//! Claims on a key run out, however busy it is: a client that would become a waiter must wait too.

use std::cell::{Cell, RefCell};
use std::collections::BTreeSet;

use bytes::Bytes;
use roost_engine::{Catalog, Direction, Effects, KeyRange, Layered, Records, TableKey, View};
use roost_runtime::clock::unix_time;

use super::Leader;
use super::waiters::Waiters;
use crate::partition::shared::Shared;

/// With more claims on a key, waiting for them costs less than trying them all twice.
const MAX_COMPARED_CLAIMS: usize = 64;

/// The keys that one command has used, and that waiters have a claim on or are about to.
pub struct ClaimedKeys<'a> {
    /// As it was before the command.
    catalog: &'a Catalog,
    used: RefCell<BTreeSet<TableKey>>,
}

impl<'a> ClaimedKeys<'a> {
    pub fn new(catalog: &'a Catalog) -> Self {
        Self { catalog, used: RefCell::default() }
    }

    /// A command reads a key before it writes it, so this sees undeclared keys too.
    pub fn noting_reads(&'a self, below: &'a dyn View, waiters: &'a Waiters) -> impl View + 'a {
        NotingView { keys: self, waiters, below }
    }
}

struct NotingView<'a> {
    keys: &'a ClaimedKeys<'a>,
    waiters: &'a Waiters,
    below: &'a dyn View,
}

impl View for NotingView<'_> {
    fn get(&self, key: &[u8]) -> Option<Bytes> {
        self.keys.used.borrow_mut().extend(self.waiters.claimed_key(self.keys.catalog, key));
        self.below.get(key)
    }

    fn range(&self, range: &KeyRange, direction: Direction) -> Records<'_> {
        self.below.range(range, direction)
    }
}

impl Leader {
    /// A key whose claims the command must wait for. Its effects are not in the proposal yet.
    pub(super) fn find_conflict(
        &mut self,
        partition: &Shared,
        keys: ClaimedKeys,
        effects: &Effects,
    ) -> Option<TableKey> {
        let mut used = keys.used.into_inner();
        used.extend(self.waiters.claimed_in(&effects.touched_tables));
        if used.is_empty() {
            return None;
        }
        let settings = partition.settings();
        let context = partition.context(&settings, unix_time());
        let waiters = &mut self.waiters;
        self.pending.read(&partition.store, &Cell::default(), |before, catalog| {
            waiters.wake(before, keys.catalog, context);
            let after = Layered { changes: &effects.changes, below: before };
            used.into_iter().find(|key| match waiters.claims_on(key) {
                0 => false,
                1..=MAX_COMPARED_CLAIMS if !effects.changes.is_empty() => {
                    waiters.claimed_replies(key, before, keys.catalog, context)
                        != waiters.claimed_replies(key, &after, catalog, context)
                }
                _ => true,
            })
        })
    }
}
