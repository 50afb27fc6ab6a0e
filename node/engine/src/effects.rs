//! What a command leaves behind, besides its reply.

use std::time::Duration;

use bytes::Bytes;
use roost_redis::slot::Slot;

use crate::Changes;
use crate::layout::Keyspace;

/// A key, with the number of its table.
pub type TableKey = (u8, Bytes);

#[derive(Debug, Default)]
pub struct Effects {
    pub changes: Changes,
    /// The keys that were written, if [`Context::tracks_keys`](crate::Context) is set.
    pub touched: Vec<TableKey>,
    /// The tables that were flushed or swapped, which touches every key in them.
    pub touched_tables: Vec<u8>,
    /// The keys that WATCH named, each with the token that it handed out.
    pub watched: Vec<(TableKey, u64)>,
    /// For subscribers, once the changes have committed.
    pub messages: Vec<Message>,
    pub blocked: Option<Blocked>,
    pub read_bytes: usize,
    /// The deadlines that were indexed, by stripe, for the [`Reclaimer`](crate::Reclaimer).
    pub(crate) deadlines: Vec<(Keyspace, Slot, u64)>,
    pub(crate) retired_body: bool,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Message {
    pub channel: Bytes,
    pub payload: Bytes,
    pub is_sharded: bool,
}

/// A blocking command found nothing. Its reply is the one that a timeout gives.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Blocked {
    /// A write to one of these, in the command's table, may let it through.
    pub keys: Vec<Bytes>,
    /// `None` waits for ever.
    pub timeout: Option<Duration>,
    /// The whole command to run on waking, if that is not the same one: XREAD's `$` must keep
    /// meaning what it meant at first.
    pub retry_args: Option<Vec<Bytes>>,
    /// It takes any element, so while it stays blocked, so does every such command behind it.
    pub takes_any: bool,
}

impl Effects {
    /// A command that runs inside another never blocks.
    pub(crate) fn absorb(&mut self, nested: Self) {
        self.changes.absorb(nested.changes);
        self.touched.extend(nested.touched);
        self.touched_tables.extend(nested.touched_tables);
        self.messages.extend(nested.messages);
        self.deadlines.extend(nested.deadlines);
        self.retired_body |= nested.retired_body;
    }
}
