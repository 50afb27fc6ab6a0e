//! Nesting one command in another, and undoing one that fails.

use super::Txn;
use crate::error::Error;
use crate::{Context, Effects, Layered};

impl Txn<'_> {
    /// Gives `work` a transaction on top of this one, which can be rolled back alone. They share a
    /// meter.
    pub(crate) fn nest<T>(&mut self, context: Context, work: impl FnOnce(&mut Txn) -> T) -> T {
        let max_write_bytes = self.write_room_bytes();
        let context = Context { has_waited: false, max_write_bytes, ..context };
        let below = Layered { changes: &self.effects.changes, below: self.view };
        let mut nested = Txn::new(&below, self.catalog, context);
        nested.is_nested = true;
        nested.outer_entry_bytes = self.outer_entry_bytes + self.effects.entry_bytes();
        nested.meter = std::mem::take(&mut self.meter);
        let result = work(&mut nested);
        let Txn { effects, expired, meter, .. } = nested;
        self.meter = meter;
        self.effects.absorb(effects);
        self.expired.extend(expired);
        self.latest = None;
        result
    }

    /// Undoes everything but expiry, and gives the error to reply with.
    ///
    /// There may be more expired keys than one command can delete. The error is then that of a limit,
    /// since any other could reveal that a key had expired while it is still stored.
    pub(crate) fn roll_back(&mut self, error: Error) -> Error {
        *self.catalog = self.catalog_before.clone();
        self.effects = Effects::default();
        self.latest = None;
        for (table, name) in std::mem::take(&mut self.expired) {
            if max_expiry_bytes(&name) > self.write_room_bytes() {
                return if error.is_for_shared_limit() { error } else { Error::WRITES_TOO_MUCH };
            }
            self.in_table(table, |txn| txn.get(&name));
        }
        error
    }

    fn write_room_bytes(&self) -> usize {
        self.context.max_write_bytes.saturating_sub(self.effects.entry_bytes())
    }
}

/// The name is in the key's record, in the expiry index and in two notifications.
fn max_expiry_bytes(name: &[u8]) -> usize {
    4 * name.len() + 1024
}
