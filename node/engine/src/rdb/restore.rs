//! Storing a decoded value.

use bytes::Bytes;
use roost_rdb::Error::TooLarge;
use roost_rdb::{Decoder, Part, Pending, StreamPart, ensure};

use crate::error::Result;
use crate::txn::Txn;
use crate::types::list::List;
use crate::types::members::Members;
use crate::types::sorted_set::{Element, SortedSet};
use crate::types::stream::{ConsumerNumber, Delivery, Group, Stream};
use crate::types::string;
use crate::value::Kind;

/// About what holding an element takes until it is written, besides its own bytes.
const HELD_OVERHEAD_BYTES: usize = 96;

/// Stores what [`dump`](super::dump()) or Redis wrote under `key`, which must be free.
pub fn restore(txn: &mut Txn, key: &Bytes, mut contents: Decoder<&[u8]>) -> Result<()> {
    let mut builder = Builder { key: key.clone(), ..Builder::default() };
    let code = contents.byte()?;
    contents.value(code, |part| {
        txn.meter.visit(1);
        builder.add(txn, part)?;
        txn.check_limits()
    })?;
    ensure(contents.is_empty(), "something after the value")?;
    builder.save(txn)
}

/// The value that is being restored. Only the fields for its own type are used.
#[derive(Default)]
struct Builder {
    key: Bytes,
    elements: Vec<Bytes>,
    scored: Vec<Element>,
    members: Option<Members>,
    stream: Option<Stream>,
    group: Option<Group>,
    consumer: Option<ConsumerNumber>,
}

impl Builder {
    fn add(&mut self, txn: &mut Txn, part: Part) -> Result<()> {
        match part {
            Part::String(contents) => string::set(txn, &self.key, contents, None),
            Part::ListElement(element) => hold(txn, &element).map(|()| self.elements.push(element)),
            Part::ScoredMember(member, score) => {
                hold(txn, &member).map(|()| self.scored.push(Element { member, score }))
            }
            Part::SetMember(member) => self.add_member(txn, Kind::Set, &member, &[]),
            Part::HashField(field, value) => self.add_member(txn, Kind::Hash, &field, &value),
            Part::Stream(part) => self.add_to_stream(txn, part),
        }
    }

    fn add_member(&mut self, txn: &mut Txn, kind: Kind, member: &[u8], value: &[u8]) -> Result<()> {
        txn.allow_value(member.len().max(value.len()))?;
        let members = self.members.get_or_insert_with(|| Members::replacing(&self.key, kind));
        Ok(ensure(members.add(txn, member, value)?, "a member twice")?)
    }

    fn add_to_stream(&mut self, txn: &mut Txn, part: StreamPart) -> Result<()> {
        const IN_ORDER: &str = "a stream's parts come in order";
        if matches!(part, StreamPart::Group { .. }) {
            self.save_stream(txn);
            self.stream = Stream::open(txn, &self.key)?;
        }
        let stream = self.stream.get_or_insert_with(|| Stream::create(txn, &self.key));
        match part {
            StreamPart::Entry { id, pairs } => {
                pairs.iter().try_for_each(|text| txn.allow_value(text.len()))?;
                // Entries share their node's field names, so one can be far larger than its source.
                let size_bytes: usize = pairs.iter().map(Bytes::len).sum();
                txn.reserve(size_bytes).map_err(|_| TooLarge)?;
                stream.append(txn, id, &pairs);
            }
            StreamPart::Summary { last_id, max_deleted_id, entries_added } => {
                stream.last_id = last_id;
                stream.max_deleted_id = max_deleted_id;
                stream.entries_added = entries_added;
            }
            StreamPart::Group { name, last_delivered, entries_read } => {
                ensure(stream.group(txn, &name).is_none(), "a group twice")?;
                let group = self.group.insert(stream.new_group(&name));
                group.last_delivered = last_delivered;
                group.entries_read = entries_read;
            }
            StreamPart::Consumer { name, seen_ms, active_ms } => {
                hold(txn, &name)?;
                let group = self.group.as_mut().expect(IN_ORDER);
                ensure(group.find_consumer(txn, &name).is_none(), "a consumer twice")?;
                let number =
                    *self.consumer.insert(stream.touch_consumer(txn, &self.key, group, &name));
                let consumer = group.consumer(txn, number);
                consumer.seen_ms = seen_ms;
                consumer.active_ms = active_ms;
            }
            StreamPart::Pending(Pending { id, time_ms, deliveries }) => {
                hold(txn, &[])?;
                let (group, consumer) = self.group.as_mut().zip(self.consumer).expect(IN_ORDER);
                group.assign(txn, id, Delivery { consumer, time_ms, count: deliveries });
            }
        }
        Ok(())
    }

    fn save_stream(&mut self, txn: &mut Txn) {
        match (self.stream.take(), self.group.take()) {
            (Some(stream), Some(group)) => stream.save_group(txn, &self.key, group),
            (Some(stream), None) => stream.save(txn, &self.key),
            (None, _) => {}
        }
    }

    fn save(mut self, txn: &mut Txn) -> Result<()> {
        self.save_stream(txn);
        if let Some(members) = self.members {
            members.save(txn, None);
        } else if !self.elements.is_empty() {
            List::store(txn, &self.key, self.elements)?;
        } else if !self.scored.is_empty() {
            txn.meter.allow_sort(self.scored.len())?;
            self.scored.sort_unstable_by(|a, b| a.member.cmp(&b.member));
            ensure(self.scored.is_sorted_by(|a, b| a.member < b.member), "a member twice")?;
            SortedSet::store(txn, &self.key, self.scored)?;
        }
        Ok(())
    }
}

fn hold(txn: &Txn, element: &[u8]) -> Result<()> {
    txn.allow_value(element.len())?;
    txn.reserve(HELD_OVERHEAD_BYTES + element.len()).map_err(|_| TooLarge.into())
}
