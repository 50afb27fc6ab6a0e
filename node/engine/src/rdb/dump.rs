//! Writing a stored value. It takes each type's plainest encoding: Redis packs what is small as it
//! loads it. [`stream`](super::stream) describes the one encoding of streams.

use std::iter::Peekable;

use bytes::Bytes;

use super::listpack::Listpack;
use super::stream::{SAME_FIELDS, item_count};
use super::{Encoder, Id, code};
use crate::Direction;
use crate::error::Result;
use crate::txn::Txn;
use crate::types::list::List;
use crate::types::members::{Members, Values};
use crate::types::sorted_set::SortedSet;
use crate::types::stream::{Entry, Group, Stream};
use crate::types::string;
use crate::value::Kind;

/// Redis keeps a stream's nodes as it gets them, so these are its own default limits.
const MAX_NODE_ENTRIES: i64 = 100;
const MAX_NODE_BYTES: usize = 4096;

/// The code of the key's type, and its value.
pub fn dump(txn: &mut Txn, key: &Bytes) -> Result<Option<Encoder>> {
    let Some(value) = txn.get(key) else { return Ok(None) };
    let mut out = Encoder::default();
    match value.kind {
        Kind::String => {
            let contents = string::StoredString::from_value(value).expect("a string");
            out.byte(code::STRING);
            out.string(&contents.contents(txn)?);
        }
        Kind::List => {
            let list = List::of(key, value);
            out.collection(code::LIST, list.len());
            for element in list.range(txn, 0..list.len(), Direction::Forward) {
                out.string(&element?);
            }
        }
        kind @ (Kind::Set | Kind::Hash) => {
            let members = Members::of(key, value);
            out.collection(if kind == Kind::Set { code::SET } else { code::HASH }, members.len());
            for entry in members.range(txn, 0..members.len(), Values::Read) {
                let (member, value) = entry?;
                out.string(&member);
                if kind == Kind::Hash {
                    out.string(&value);
                }
            }
        }
        Kind::SortedSet => {
            let set = SortedSet::of(key, value);
            out.collection(code::ZSET_2, set.len());
            // Redis loads them fastest from the highest down.
            for element in set.range(txn, 0..set.len(), Direction::Backward) {
                let element = element?;
                out.string(&element.member);
                out.raw(&element.score.to_le_bytes());
            }
        }
        Kind::Stream => {
            let stream = Stream::open(txn, key)?.expect("just read");
            out.stream(txn, &stream)?;
        }
    }
    Ok(Some(out))
}

impl Encoder {
    fn collection(&mut self, code: u8, count: u64) {
        self.byte(code);
        self.length(count);
    }

    fn stream(&mut self, txn: &Txn, stream: &Stream) -> Result<()> {
        let (mut nodes, mut node_count) = (Self::default(), 0);
        let mut entries = stream.entries(txn, Id::MIN..=Id::MAX, Direction::Forward).peekable();
        while let Some(first) = entries.peek() {
            let (base, fields) = (first.id, Vec::from_iter(first.pairs().step_by(2)));
            nodes.string(&base.to_bits().to_be_bytes());
            nodes.string(&node(base, &fields, &mut entries));
            node_count += 1;
            txn.check_limits()?;
        }
        self.collection(code::STREAM_3, node_count);
        self.0.append(&mut nodes.0);

        self.length(stream.len());
        for id in [stream.last_id, stream.first_id(), stream.max_deleted_id] {
            self.id(id);
        }
        self.length(stream.entries_added.cast_unsigned());
        self.length(stream.group_count());
        stream.groups(txn)?.into_iter().try_for_each(|group| self.group(txn, group))
    }

    fn group(&mut self, txn: &Txn, mut group: Group) -> Result<()> {
        self.string(&group.name);
        self.id(group.last_delivered);
        self.length(group.entries_read.unwrap_or(-1).cast_unsigned());
        let pending_of =
            |group: &mut Group, owner| group.pending(txn, owner, Id::MIN..=Id::MAX, 0, usize::MAX);

        self.length(group.pending_count());
        for (id, delivery) in pending_of(&mut group, None)? {
            self.raw(&id.to_bits().to_be_bytes());
            self.raw(&delivery.time_ms.to_le_bytes());
            self.length(delivery.count.cast_unsigned());
        }
        self.length(group.consumer_count());
        for number in group.consumers(txn)? {
            let consumer = group.consumer(txn, number);
            self.string(&consumer.name);
            self.raw(&consumer.seen_ms.to_le_bytes());
            self.raw(&consumer.active_ms.map_or(-1, u64::cast_signed).to_le_bytes());
            self.length(consumer.pending_count());
            for (id, _) in pending_of(&mut group, Some(number))? {
                self.raw(&id.to_bits().to_be_bytes());
            }
            txn.check_limits()?;
        }
        Ok(())
    }

    fn id(&mut self, id: Id) {
        self.length(id.ms);
        self.length(id.sequence);
    }
}

/// A listpack of as many of the next entries as belong in one.
fn node(
    base: Id,
    fields: &[Bytes],
    entries: &mut Peekable<impl Iterator<Item = Entry>>,
) -> Vec<u8> {
    let (mut body, mut count) = (Listpack::default(), 0);
    while count < MAX_NODE_ENTRIES
        && body.size_bytes() < MAX_NODE_BYTES
        && let Some(entry) = entries.next()
    {
        let has_same_fields = entry.pairs().step_by(2).eq(fields);
        let field_count = entry.pairs().count() / 2;
        body.integer(if has_same_fields { SAME_FIELDS } else { 0 });
        body.integer(entry.id.ms.wrapping_sub(base.ms).cast_signed());
        body.integer(entry.id.sequence.wrapping_sub(base.sequence).cast_signed());
        if has_same_fields {
            entry.pairs().skip(1).step_by(2).for_each(|value| body.text(&value));
        } else {
            body.integer(field_count as i64);
            entry.pairs().for_each(|text| body.text(&text));
        }
        body.integer(item_count(field_count, has_same_fields));
        count += 1;
    }
    let mut header = Listpack::default();
    for number in [count, 0, fields.len() as i64] {
        header.integer(number);
    }
    fields.iter().for_each(|field| header.text(field));
    header.integer(0);
    header.finish_with(&body)
}
