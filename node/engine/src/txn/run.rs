//! Running a command, alone or inside another, and undoing one that fails.
//!
//! Invariant: every reply passes through [`Txn::try_run`], which meters it. A transaction is so
//! stopped at the first command that takes its replies past the limit.

use roost_redis::Reply;
use roost_redis::table::Command;

use super::Txn;
use crate::error::{Error, Result};
use crate::meter::ReplySize;
use crate::{Context, Effects, Layered};

impl Txn<'_> {
    pub(crate) fn run(&mut self, command: &Command) -> Reply {
        self.try_run(command).unwrap_or_else(|error| {
            self.effects.read_too_much = error == Error::READS_TOO_MUCH;
            error.into()
        })
    }

    /// Runs a command as a part of this one, for a transaction or a script. One that fails is
    /// undone alone, and gives an error reply; `Err` means that together they passed a limit, or
    /// that the tenant is too full for it to start.
    pub fn call(&mut self, command: &Command, context: Context) -> Result<Reply> {
        let max_write_bytes = self.write_room_bytes();
        let context = Context { has_waited: false, max_write_bytes, ..context };
        let below = Layered { changes: &self.effects.changes, below: self.view };
        let mut nested = Txn::new(&below, self.catalog, context);
        nested.is_nested = true;
        nested.outer_entry_bytes = self.outer_entry_bytes + self.effects.entry_bytes();
        nested.meter = std::mem::take(&mut self.meter);
        let result = nested.try_run(command);
        let Txn { effects, expired, meter, .. } = nested;
        self.meter = meter;
        self.effects.absorb(effects);
        self.expired.extend(expired);
        self.latest = None;
        self.check_limits()?;
        match result {
            Err(error) if !error.is_for_space() && !error.is_for_shared_limit() => Ok(error.into()),
            result => result,
        }
    }

    fn try_run(&mut self, command: &Command) -> Result<Reply> {
        let earlier = self.meter.replies;
        let result = crate::commands::run(self, command);
        let mut result = self.check_limits().and(result);
        // The replies of the commands inside this one are now a part of its own, or gone.
        self.meter.replies = earlier
            + match &result {
                Ok(reply) => ReplySize::of(reply),
                Err(error) => ReplySize::of(&error.clone().into()),
            };
        if self.meter.replies.bytes() > self.context.max_read_bytes {
            self.meter.replies = earlier;
            result = Err(Error::READS_TOO_MUCH);
        }
        result.map_err(|error| self.roll_back(error))
    }

    /// Undoes everything but expiry, and gives the error to reply with.
    ///
    /// The expired keys may be more than one command can delete. The error is then for a limit, so
    /// that it says nothing about those that stay.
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
