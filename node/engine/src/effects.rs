//! What a command leaves behind, besides its reply.

use std::time::Duration;

use bytes::Bytes;
use roost_redis::slot::Slot;
use smallvec::SmallVec;

use crate::Changes;
use crate::body::Body;
use crate::layout::Keyspace;

/// A key, with the number of its table.
pub type TableKey = (u8, Bytes);

/// A key of at least this size is reported in [`Effects::big_keys`].
pub const BIG_KEY_BYTES: u64 = 8 << 10;

/// Copies of a write in memory until it commits: as changes, in its entry, and in the log's buffer.
pub const ENTRY_COPIES: usize = 3;

const MAX_BIG_KEYS: usize = 32;

/// What a dropped range takes at most. Its two ends are prefixes, which hold no name.
const DROPPED_RANGE_BYTES: usize = 96;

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
    pub(crate) message_bytes: usize,
    pub blocked: Option<Blocked>,
    /// The bytes that were read, or the size of the reply's text if that is more.
    pub read_bytes: usize,
    /// Elements, keys and comparisons, weighted so that a hundred take about 15 µs of CPU.
    pub elements: u64,
    /// The thread's CPU time in Lua, with compiling and the commands that a script called.
    pub script_time: Duration,
    /// The least deadline of the live keys that were read.
    pub earliest_deadline_ms: Option<u64>,
    /// The first few keys that were read or written and are or were large, each with its size now.
    pub big_keys: Vec<(TableKey, u64)>,
    /// Something was refused because of the storage quota. A script may have caught that error
    /// and gone on, so `changes` need not be empty.
    pub was_full: bool,
    /// It passed [`Context::max_read_bytes`](crate::Context), and was undone.
    pub read_too_much: bool,
    /// It was undone because it needs this much [`Memory`](crate::Memory). Its reply is not sent.
    pub wanted_bytes: Option<usize>,
    /// The hashes of the record keys that were used, if [`Context::tracks_use`](crate::Context).
    pub(crate) used: SmallVec<[u64; 2]>,
    /// The deadlines that were indexed, by stripe, for the [`Reclaimer`](crate::Reclaimer).
    pub(crate) deadlines: Vec<(Keyspace, Slot, u64)>,
    pub(crate) retired_body: bool,
    /// Stray bodies that came to a key during a split, each with that key's record key.
    pub(crate) strays: Vec<(Body, Bytes)>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Message {
    pub channel: Bytes,
    pub payload: Bytes,
    pub is_sharded: bool,
}

impl Message {
    fn size_bytes(&self) -> usize {
        size_of::<Self>() + self.channel.len() + self.payload.len()
    }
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
    /// It accepts any element. So while it is blocked, every such command behind it is blocked too.
    pub takes_any: bool,
}

impl Effects {
    /// What they add to a log entry, at most.
    pub fn entry_bytes(&self) -> usize {
        let dropped_bytes = self.changes.dropped.len() * DROPPED_RANGE_BYTES;
        self.changes.written_bytes + dropped_bytes + self.message_bytes
    }

    pub(crate) fn publish(&mut self, message: Message) {
        self.message_bytes += message.size_bytes();
        self.messages.push(message);
    }

    pub fn retain_messages(&mut self, mut is_wanted: impl FnMut(&Message) -> bool) {
        for unwanted in self.messages.extract_if(.., |message| !is_wanted(message)) {
            self.message_bytes -= unwanted.size_bytes();
        }
    }

    /// A command that runs inside another never blocks.
    pub(crate) fn absorb(&mut self, nested: Self) {
        self.changes.absorb(nested.changes);
        self.touched.extend(nested.touched);
        self.touched_tables.extend(nested.touched_tables);
        self.messages.extend(nested.messages);
        self.message_bytes += nested.message_bytes;
        self.deadlines.extend(nested.deadlines);
        self.retired_body |= nested.retired_body;
        self.strays.extend(nested.strays);
        self.used.extend(nested.used);
        nested.big_keys.into_iter().for_each(|(key, size)| self.note_big_key(key, size));
    }

    pub(crate) fn note_big_key(&mut self, key: TableKey, size_bytes: u64) {
        if let Some(known) = self.big_keys.iter_mut().find(|known| known.0 == key) {
            known.1 = size_bytes;
        } else if self.big_keys.len() < MAX_BIG_KEYS {
            self.big_keys.push((key, size_bytes));
        }
    }
}
