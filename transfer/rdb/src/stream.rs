//! Streams. A digit in brackets is the version that added a field.
//!
//! ```text
//! stream     nodes  length last-id [2: first-id max-deleted-id added]  groups  [4: producers]
//! node       base-id, and a listpack: live deleted field-count field* 0 entry*
//! entry      flags ms-delta sequence-delta (value* | field-count (field value)*) item-count
//! group      name last-id [2: entries-read] pending* consumers [5: released-id*]
//! pending    id time:8 deliveries
//! consumer   name seen-time:8 [3: active-time:8] id*
//! ```
//! Ids of nodes and pending entries are 16 big-endian bytes; the others are two lengths.

use std::io::Read;
use std::iter::Peekable;

use bytes::Bytes;
use roost_redis::limits::MAX_ARGUMENTS;
use roost_redis::stream_id::Id;

use crate::listpack::Listpack;
use crate::packed::{Format, Item, Packed};
use crate::{Decoder, Encoder, Error, Result, code, ensure};

const DELETED: i64 = 1;
/// The entry has only values, for its node's fields.
const SAME_FIELDS: i64 = 2;

/// Redis keeps a stream's nodes as it gets them, so these are its own default limits.
const MAX_NODE_ENTRIES: i64 = 100;
const MAX_NODE_BYTES: usize = 4096;

/// The entries come first, in order, and then the summary. Each group is followed by its
/// consumers, and each consumer by its pending entries.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum StreamPart {
    Entry { id: Id, pairs: Vec<Bytes> },
    Summary { last_id: Id, max_deleted_id: Id, entries_added: i64 },
    Group { name: Bytes, last_delivered: Id, entries_read: Option<i64> },
    Consumer { name: Bytes, seen_ms: u64, active_ms: Option<u64> },
    Pending(Pending),
}

/// An entry that was delivered to a consumer, and has not been acknowledged.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Pending {
    pub id: Id,
    pub time_ms: u64,
    pub deliveries: i64,
}

type Sink<'a> = dyn FnMut(StreamPart) -> Result<()> + 'a;

/// The live entries so far.
struct Extent {
    length: u64,
    first: Id,
    last: Id,
}

impl Extent {
    fn add(&mut self, id: Id) -> Result<()> {
        ensure(id > self.last, "stream entries out of order")?;
        if self.length == 0 {
            self.first = id;
        }
        self.length += 1;
        self.last = id;
        Ok(())
    }

    /// The first version has no count of a group's reads. This is how Redis makes one up.
    fn estimate_reads(&self, last_delivered: Id, last_id: Id) -> Option<i64> {
        if self.length == 0 || last_delivered == last_id {
            return Some(self.length.cast_signed());
        }
        (last_delivered <= self.first).then_some((last_delivered == self.first).into())
    }
}

impl<R: Read> Decoder<R> {
    pub(crate) fn stream(&mut self, code: u8, sink: &mut Sink) -> Result<()> {
        let mut extent = Extent { length: 0, first: Id::MIN, last: Id::MIN };
        self.repeat(|it| it.node(&mut extent, sink))?;

        // Redis loads dumps in which it is too high. Each node's own count has been checked.
        ensure(self.length()? >= extent.length, "a stream of the wrong length")?;
        let last_id = self.id()?;
        ensure(last_id >= extent.last, "a stream entry past the last id")?;
        let (_first_id, max_deleted_id, added) = match code {
            code::STREAM => (extent.first, Id::MIN, extent.length),
            _ => (self.id()?, self.id()?, self.length()?),
        };
        ensure(added >= extent.length, "more stream entries than were ever added")?;
        sink(StreamPart::Summary { last_id, max_deleted_id, entries_added: added.cast_signed() })?;

        self.repeat(|it| {
            let name = it.string()?;
            let last_delivered = it.id()?;
            let entries_read = match code {
                code::STREAM => extent.estimate_reads(last_delivered, last_id),
                _ => Some(it.length()?.cast_signed()).filter(|&read| read != -1),
            };
            sink(StreamPart::Group { name, last_delivered, entries_read })?;
            it.consumers(code, sink)
        })?;
        if code >= code::STREAM_4 { self.producers() } else { Ok(()) }
    }

    fn node(&mut self, extent: &mut Extent, sink: &mut Sink) -> Result<()> {
        let base = self.string()?[..].try_into().map(Id::from_be_bytes);
        let base = base.map_err(|_| Error::Corrupt("a stream node without an id"))?;
        let mut items = Packed::open(Format::Listpack, self.string()?)?;
        let announced = (items.integer()?, items.integer()?);
        let fields = counted_items(&mut items, 1)?;
        ensure(items.integer()? == 0, "a stream node with a broken header")?;

        let (mut live, mut deleted) = (0, 0);
        while items.has_more()? {
            let flags = items.integer()?;
            let ms = base.ms.wrapping_add_signed(items.integer()?);
            let id = Id { ms, sequence: base.sequence.wrapping_add_signed(items.integer()?) };
            let pairs = pairs(&mut items, (flags & SAME_FIELDS != 0).then_some(&fields))?;
            if flags & DELETED != 0 {
                deleted += 1;
                continue;
            }
            live += 1;
            extent.add(id)?;
            sink(StreamPart::Entry {
                id,
                pairs: pairs.into_iter().map(Item::into_text).collect(),
            })?;
        }
        ensure((live, deleted) == announced, "a miscounted stream node")
    }

    /// Holds one group's pending entries in memory, as they come before their owners.
    fn consumers(&mut self, code: u8, sink: &mut Sink) -> Result<()> {
        let mut unowned: Vec<(Id, Option<Pending>)> = Vec::new();
        self.repeat(|it| {
            let id = Id::from_be_bytes(it.array()?);
            ensure(unowned.last().is_none_or(|last| last.0 < id), "pending entries out of order")?;
            let time_ms = it.time_ms()?.unwrap_or(0);
            unowned
                .push((id, Some(Pending { id, time_ms, deliveries: it.length()?.cast_signed() })));
            Ok(())
        })?;
        self.repeat(|it| {
            let name = it.string()?;
            let seen_ms = it.time_ms()?.unwrap_or(0);
            let active_ms = if code >= code::STREAM_3 { it.time_ms()? } else { Some(seen_ms) };
            sink(StreamPart::Consumer { name, seen_ms, active_ms })?;
            it.repeat(|it| sink(StreamPart::Pending(take_pending(&mut unowned, it.array()?)?)))
        })?;
        if code >= code::STREAM_5 {
            self.repeat(|it| {
                it.note_unsupported("pending entries that XNACK has released");
                take_pending(&mut unowned, it.array()?).map(drop)
            })?;
        }
        ensure(unowned.iter().all(|pending| pending.1.is_none()), "a pending entry without owner")
    }

    /// What XADD's IDMP option keeps: two settings, the ids by producer, and two statistics.
    fn producers(&mut self) -> Result<()> {
        let _settings = (self.length()?, self.length()?);
        self.repeat(|it| {
            let _producer = it.string()?;
            it.repeat(|it| {
                it.note_unsupported("a stream that tracks idempotent producers");
                it.string().and_then(|_| it.id()).map(drop)
            })
        })?;
        let _statistics = (self.length()?, self.length()?);
        Ok(())
    }

    fn id(&mut self) -> Result<Id> {
        Ok(Id { ms: self.length()?, sequence: self.length()? })
    }

    /// A negative time means never.
    fn time_ms(&mut self) -> Result<Option<u64>> {
        Ok(i64::from_le_bytes(self.array()?).try_into().ok())
    }
}

impl Encoder {
    pub fn id(&mut self, id: Id) {
        self.length(id.ms);
        self.length(id.sequence);
    }

    /// Writes one node, with as many of the next `entries` as belong in it. Each is an id, with its
    /// fields and values in turn.
    pub fn stream_node<P: Iterator<Item = Bytes> + Clone>(
        &mut self,
        entries: &mut Peekable<impl Iterator<Item = (Id, P)>>,
    ) {
        let (base, first) = entries.peek().cloned().expect("a node has an entry");
        let fields = Vec::from_iter(first.step_by(2));
        let mut body = Listpack::default();
        let mut count = 0;
        while count < MAX_NODE_ENTRIES
            && body.size_bytes() < MAX_NODE_BYTES
            && let Some((id, pairs)) = entries.next()
        {
            let has_same_fields = pairs.clone().step_by(2).eq(&fields);
            let field_count = pairs.clone().count() / 2;
            body.integer(if has_same_fields { SAME_FIELDS } else { 0 });
            body.integer(id.ms.wrapping_sub(base.ms).cast_signed());
            body.integer(id.sequence.wrapping_sub(base.sequence).cast_signed());
            if has_same_fields {
                pairs.skip(1).step_by(2).for_each(|value| body.text(&value));
            } else {
                body.integer(field_count as i64);
                pairs.for_each(|text| body.text(&text));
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
        self.string(&base.to_be_bytes());
        self.string(&header.finish_with(&body));
    }
}

fn take_pending(unowned: &mut [(Id, Option<Pending>)], id: [u8; 16]) -> Result<Pending> {
    let index = unowned.binary_search_by_key(&Id::from_be_bytes(id), |pending| pending.0).ok();
    let found = index.and_then(|index| unowned[index].1.take());
    found.ok_or(Error::Corrupt("a consumer's entry that its group does not give it"))
}

/// The rest of an entry after its id.
fn pairs(items: &mut Packed, same_fields: Option<&[Item]>) -> Result<Vec<Item>> {
    let mut pairs = if same_fields.is_some() { Vec::new() } else { counted_items(items, 2)? };
    for field in same_fields.unwrap_or_default() {
        pairs.extend([field.clone(), items.item()?]);
    }
    let expected = item_count(pairs.len() / 2, same_fields.is_some());
    ensure(items.integer()? == expected, "a miscounted stream entry").map(|()| pairs)
}

/// How many items an entry has before the last, which gives this number.
fn item_count(fields: usize, has_same_fields: bool) -> i64 {
    (if has_same_fields { 3 + fields } else { 4 + 2 * fields }) as i64
}

/// Reads a number of fields, and `per_field` items for each.
fn counted_items(items: &mut Packed, per_field: usize) -> Result<Vec<Item>> {
    match usize::try_from(items.integer()?) {
        Ok(0) | Err(_) => Err(Error::Corrupt("a stream entry without fields")),
        // An item is many times larger once it is unpacked. No XADD could have this many.
        Ok(fields) if fields > MAX_ARGUMENTS / 2 => Err(Error::TooLarge),
        Ok(fields) => (0..fields * per_field).map(|_| items.item()).collect(),
    }
}
