//! The record that a key names.
//!
//! ```text
//! kind and flags:1  [deadline]  [body: slot generation records bytes]  head
//! ```
//! Numbers are varints. The head is the type's own: a small value whole, or a large one's summary.

use bytes::Bytes;
use roost_redis::slot::Slot;

use crate::body::Body;
use crate::codec::{Reader, put_varint};
use crate::layout::Keyspace;

const KIND_MASK: u8 = 0x0f;
const HAS_DEADLINE: u8 = 0x10;
const HAS_BODY: u8 = 0x20;
const MAX_PREFIX_BYTES: usize = 44;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub enum Kind {
    String = 0,
    List = 1,
    Set = 2,
    SortedSet = 3,
    Hash = 4,
    Stream = 5,
}

impl Kind {
    /// In the order of their stored numbers.
    pub const ALL: [Self; 6] =
        [Self::String, Self::List, Self::Set, Self::SortedSet, Self::Hash, Self::Stream];

    /// As TYPE prints it.
    pub fn name(self) -> &'static str {
        match self {
            Self::String => "string",
            Self::List => "list",
            Self::Set => "set",
            Self::SortedSet => "zset",
            Self::Hash => "hash",
            Self::Stream => "stream",
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Value {
    pub kind: Kind,
    /// Unix milliseconds. The key is alive up to and including this time.
    pub deadline_ms: Option<u64>,
    pub body: Option<Body>,
    pub head: Bytes,
}

impl Value {
    /// A value without a deadline or a body.
    pub fn new(kind: Kind, head: impl Into<Bytes>) -> Self {
        Self { kind, deadline_ms: None, body: None, head: head.into() }
    }

    pub fn is_expired(&self, now_ms: u64) -> bool {
        self.deadline_ms.is_some_and(|deadline| deadline < now_ms)
    }

    /// What the key counts for in its table's total.
    pub fn size_bytes(&self, name: &[u8]) -> u64 {
        const KEY_OVERHEAD_BYTES: usize = 16;
        let body_bytes = self.body.map_or(0, |body| body.bytes);
        (KEY_OVERHEAD_BYTES + name.len() + self.head.len()) as u64 + body_bytes
    }

    pub(crate) fn encode(&self) -> Bytes {
        let flags =
            self.deadline_ms.map_or(0, |_| HAS_DEADLINE) | self.body.map_or(0, |_| HAS_BODY);
        let mut record = Vec::with_capacity(MAX_PREFIX_BYTES + self.head.len());
        record.push(self.kind as u8 | flags);
        if let Some(deadline) = self.deadline_ms {
            put_varint(&mut record, deadline);
        }
        if let Some(body) = self.body {
            for number in [body.slot.0.into(), body.generation, body.records, body.bytes] {
                put_varint(&mut record, number);
            }
        }
        record.extend_from_slice(&self.head);
        record.into()
    }

    pub(crate) fn decode(keyspace: Keyspace, record: Bytes) -> Self {
        let mut reader = Reader(record);
        let flags = reader.byte();
        let deadline_ms = (flags & HAS_DEADLINE != 0).then(|| reader.varint());
        let body = (flags & HAS_BODY != 0).then(|| Body {
            keyspace,
            slot: Slot(reader.varint() as u16),
            generation: reader.varint(),
            records: reader.varint(),
            bytes: reader.varint(),
        });
        let kind = Kind::ALL[usize::from(flags & KIND_MASK)];
        Self { kind, deadline_ms, body, head: reader.rest() }
    }
}
