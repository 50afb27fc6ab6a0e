//! The record that a key names.
//!
//! ```text
//! kind and flags:1  [deadline]  [body: slot generation records bytes]  head
//! ```
//! Numbers are varints. The head is the type's own: a small value whole, or a large one's summary.

pub mod chunks;

use bytes::Bytes;
use roost_redis::slot::Slot;

use crate::body::Body;
use crate::codec::{Reader, Varint, take_varint};
use crate::layout::Keyspace;

const KIND_MASK: u8 = 0x0f;
const HAS_DEADLINE: u8 = 0x10;
const HAS_BODY: u8 = 0x20;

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

    /// The number of wide chunks, if it is a string whose body has nothing else. Such a body can be
    /// deleted without being read.
    pub fn only_wide_chunks(&self) -> Option<usize> {
        chunks::Shape::of(self).filter(|shape| !shape.has_narrow).map(|shape| shape.wide_chunks)
    }

    /// Calls `store` with the parts of its record.
    #[inline]
    pub(crate) fn encode(&self, store: impl FnOnce(&[&[u8]])) {
        let flags =
            self.deadline_ms.map_or(0, |_| HAS_DEADLINE) | self.body.map_or(0, |_| HAS_BODY);
        let kind = &[self.kind as u8 | flags];
        let deadline = self.deadline_ms.map(Varint::new).unwrap_or_default();
        let Some(body) = self.body else { return store(&[kind, &deadline, &self.head]) };
        let [slot, generation, records, bytes] =
            [body.slot.0.into(), body.generation, body.records, body.bytes].map(Varint::new);
        store(&[kind, &deadline, &slot, &generation, &records, &bytes, &self.head]);
    }

    /// Only a record's kind and deadline.
    pub(crate) fn peek(mut record: &[u8]) -> (Kind, Option<u64>) {
        let flags = *record.split_off_first().expect("a whole record");
        let deadline_ms = (flags & HAS_DEADLINE != 0).then(|| take_varint(&mut record));
        (Kind::ALL[usize::from(flags & KIND_MASK)], deadline_ms)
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
        Self { kind, deadline_ms, body, head: reader.0 }
    }
}
