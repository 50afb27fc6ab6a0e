//! Consumer groups.
//!
//! ```text
//! group      number last-delivered-id entries-read consumers map(id: consumer time deliveries)
//! consumer   name seen-time active-time map(id)
//! ```
//! Invariant: an id is in a consumer's map exactly if the group's map gives it to that consumer.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;

use bytes::Bytes;

use super::id_map::IdMap;
use super::store::{Stored, numbered_key};
use super::{Id, Stream};
use crate::body::Body;
use crate::codec::{Reader, Varint, put_bytes};
use crate::error::Result;
use crate::notifications::Class;
use crate::txn::Txn;
use crate::{Direction, KeyRange};

const GROUP: u8 = b'g';
const CONSUMER: u8 = b'c';
const CONSUMER_NAME: u8 = b'n';

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct ConsumerNumber(u64);

/// A pending entry: one that was delivered and is not yet acknowledged.
#[derive(Clone, Copy, Debug)]
pub struct Delivery {
    pub consumer: ConsumerNumber,
    pub time_ms: u64,
    /// XCLAIM can set it to anything, so it wraps as it does in Redis.
    pub count: i64,
}

impl Delivery {
    pub fn idle_ms(&self, now_ms: u64) -> u64 {
        now_ms.saturating_sub(self.time_ms)
    }
}

impl Stored for Delivery {
    fn write(&self, out: &mut Vec<u8>) {
        self.consumer.0.write(out);
        self.time_ms.write(out);
        self.count.write(out);
    }

    fn read(reader: &mut Reader) -> Self {
        let consumer = ConsumerNumber(reader.varint());
        Self { consumer, time_ms: reader.varint(), count: i64::read(reader) }
    }
}

pub struct Consumer {
    pub name: Bytes,
    /// When it last tried to read or claim.
    pub seen_ms: u64,
    /// When it last got a pending entry.
    pub active_ms: Option<u64>,
    pending: IdMap<()>,
}

impl Consumer {
    pub fn pending_count(&self) -> u64 {
        self.pending.len()
    }

    fn load(txn: &Txn, body: Body, number: ConsumerNumber) -> Self {
        let record = body.get(txn, &numbered_key(CONSUMER, number.0));
        let mut reader = Reader(record.expect("a linked consumer"));
        Self {
            name: reader.bytes(),
            seen_ms: reader.varint(),
            active_ms: i64::read(&mut reader).try_into().ok(),
            pending: IdMap::read(body, &mut reader),
        }
    }
}

/// Changes last only once it is passed to [`Stream::save_group`].
pub struct Group {
    pub name: Bytes,
    pub last_delivered: Id,
    /// How many of the entries ever added it has passed, where that is known.
    pub entries_read: Option<i64>,
    number: u64,
    consumer_count: u64,
    pending: IdMap<Delivery>,
    /// For reads. Writes go through the stream's store.
    body: Body,
    loaded_consumers: BTreeMap<ConsumerNumber, Consumer>,
}

impl Group {
    fn decode(body: Body, name: Bytes, record: Bytes) -> Self {
        let mut reader = Reader(record);
        Self {
            name,
            number: reader.varint(),
            last_delivered: Id::read(&mut reader),
            entries_read: Some(i64::read(&mut reader)).filter(|&read| read != -1),
            consumer_count: reader.varint(),
            pending: IdMap::read(body, &mut reader),
            body,
            loaded_consumers: BTreeMap::new(),
        }
    }

    pub fn consumer_count(&self) -> u64 {
        self.consumer_count
    }

    pub fn find_consumer(&self, txn: &Txn, name: &[u8]) -> Option<ConsumerNumber> {
        self.body.get(txn, &self.name_key(name)).map(decode_consumer_number)
    }

    /// In the order of their names.
    pub fn consumers(&self, txn: &Txn) -> Result<Vec<ConsumerNumber>> {
        let records = with_prefix(txn, self.body, &self.name_key(&[]), self.consumer_count)?;
        Ok(records.into_iter().map(|record| decode_consumer_number(record.1)).collect())
    }

    pub fn consumer(&mut self, txn: &Txn, number: ConsumerNumber) -> &mut Consumer {
        let load = || Consumer::load(txn, self.body, number);
        self.loaded_consumers.entry(number).or_insert_with(load)
    }

    pub fn pending_count(&self) -> u64 {
        self.pending.len()
    }

    pub fn delivery(&self, txn: &Txn, id: Id) -> Option<Delivery> {
        self.pending.get(txn, id)
    }

    /// The pending entry at `id`, or else the nearest in `direction`.
    pub fn seek_pending(&self, txn: &Txn, id: Id, direction: Direction) -> Option<(Id, Delivery)> {
        self.pending.seek(txn, id, direction)
    }

    /// The first `count` pending entries among `ids` that have been idle for `min_idle_ms`, of one
    /// consumer or of all.
    pub fn pending(
        &mut self,
        txn: &Txn,
        owner: Option<ConsumerNumber>,
        ids: RangeInclusive<Id>,
        min_idle_ms: u64,
        count: usize,
    ) -> Result<Vec<(Id, Delivery)>> {
        let candidates: Box<dyn Iterator<Item = (Id, Delivery)>> = match owner {
            None => Box::new(self.pending.range(txn, ids, Direction::Forward)),
            Some(owner) => {
                self.consumer(txn, owner);
                let owned =
                    self.loaded_consumers[&owner].pending.range(txn, ids, Direction::Forward);
                Box::new(owned.map(|(id, ())| (id, self.delivery(txn, id).expect("in both maps"))))
            }
        };
        // Pages are compact, so what they take once decoded is claimed here.
        candidates
            .map(|item| txn.reserve(size_of_val(&item)).map(|()| item))
            .filter(|item| !item.as_ref().is_ok_and(|it| it.1.idle_ms(txn.now_ms()) < min_idle_ms))
            .take(count)
            .collect()
    }

    /// Makes `id` pending, taking it from any consumer that has it.
    pub fn assign(&mut self, txn: &Txn, id: Id, delivery: Delivery) {
        let old_owner = self.pending.insert(txn, id, delivery).map(|old| old.consumer);
        if old_owner != Some(delivery.consumer) {
            old_owner.and_then(|owner| self.consumer(txn, owner).pending.remove(txn, id));
            self.consumer(txn, delivery.consumer).pending.insert(txn, id, ());
        }
    }

    /// Says whether `id` was pending.
    pub fn acknowledge(&mut self, txn: &Txn, id: Id) -> bool {
        let Some(delivery) = self.pending.remove(txn, id) else { return false };
        self.consumer(txn, delivery.consumer).pending.remove(txn, id).is_some()
    }

    fn name_key(&self, consumer: &[u8]) -> Vec<u8> {
        [&numbered_key(CONSUMER_NAME, self.number), consumer].concat()
    }
}

impl Stream {
    /// `None` if either the key or the group is missing.
    pub fn open_group(txn: &mut Txn, key: &[u8], name: &Bytes) -> Result<Option<(Self, Group)>> {
        let Some(stream) = Self::open(txn, key)? else { return Ok(None) };
        Ok(stream.group(txn, name).map(|group| (stream, group)))
    }

    pub fn group(&self, txn: &Txn, name: &Bytes) -> Option<Group> {
        let body = self.store.body;
        Some(Group::decode(body, name.clone(), body.get(txn, &group_key(name))?))
    }

    /// In the order of their names.
    pub fn groups(&self, txn: &Txn) -> Result<Vec<Group>> {
        let body = self.store.body;
        let records = with_prefix(txn, body, &[GROUP], self.groups)?.into_iter();
        Ok(records.map(|(key, record)| Group::decode(body, key.slice(1..), record)).collect())
    }

    /// No group may have this name yet.
    pub fn new_group(&mut self, name: &Bytes) -> Group {
        self.groups += 1;
        Group {
            name: name.clone(),
            last_delivered: Id::MIN,
            entries_read: None,
            number: self.store.new_number(),
            consumer_count: 0,
            pending: IdMap::new(self.store.body),
            body: self.store.body,
            loaded_consumers: BTreeMap::new(),
        }
    }

    /// Saves the group, and then the stream under `key`.
    /// As in Redis, a change to a group alone does not abort a WATCH of the key.
    pub fn save_group(mut self, txn: &mut Txn, key: &[u8], group: Group) {
        for (number, consumer) in group.loaded_consumers {
            let mut record = Vec::new();
            put_bytes(&mut record, &consumer.name);
            consumer.seen_ms.write(&mut record);
            consumer.active_ms.map_or(-1, u64::cast_signed).write(&mut record);
            consumer.pending.save(txn, &mut self.store, &mut record);
            self.store.set(txn, &numbered_key(CONSUMER, number.0), Some(record));
        }
        let mut record = Vec::new();
        group.number.write(&mut record);
        group.last_delivered.write(&mut record);
        group.entries_read.unwrap_or(-1).write(&mut record);
        group.consumer_count.write(&mut record);
        group.pending.save(txn, &mut self.store, &mut record);
        self.store.set(txn, &group_key(&group.name), Some(record));
        txn.without_touching(|txn| self.save(txn, key));
    }

    pub fn destroy_group(&mut self, txn: &mut Txn, mut group: Group) -> Result<()> {
        for number in group.consumers(txn)? {
            self.erase_consumer(txn, &mut group, number);
            txn.check_limits()?;
        }
        group.pending.destroy(txn, &mut self.store);
        self.store.set(txn, &group_key(&group.name), None);
        self.groups -= 1;
        Ok(())
    }

    /// Finds or creates a consumer, and notes that it was seen now.
    pub fn touch_consumer(
        &mut self,
        txn: &mut Txn,
        key: &[u8],
        group: &mut Group,
        name: &Bytes,
    ) -> ConsumerNumber {
        let seen_ms = txn.now_ms();
        if let Some(number) = group.find_consumer(txn, name) {
            group.consumer(txn, number).seen_ms = seen_ms;
            return number;
        }
        let number = ConsumerNumber(self.store.new_number());
        self.store.write(txn, &group.name_key(name), None, Some(Varint::new(number.0).to_vec()));
        let pending = IdMap::new(group.body);
        let consumer = Consumer { name: name.clone(), seen_ms, active_ms: None, pending };
        group.loaded_consumers.insert(number, consumer);
        group.consumer_count += 1;
        txn.notify(Class::Stream, "xgroup-createconsumer", key);
        number
    }

    /// Returns how many pending entries went with it.
    pub fn delete_consumer(
        &mut self,
        txn: &mut Txn,
        group: &mut Group,
        number: ConsumerNumber,
    ) -> Result<usize> {
        let owned = group.pending(txn, Some(number), Id::MIN..=Id::MAX, 0, usize::MAX)?;
        for (id, _) in &owned {
            group.pending.remove(txn, *id);
        }
        self.erase_consumer(txn, group, number);
        Ok(owned.len())
    }

    /// Moves the group past the entry `id`, which is the next after its last.
    pub fn advance(&self, group: &mut Group, id: Id) {
        let last = std::mem::replace(&mut group.last_delivered, id);
        let is_unbroken = last >= self.first_id && !self.has_holes_from(last);
        let counted = group.entries_read.filter(|_| is_unbroken).map(|read| read.wrapping_add(1));
        group.entries_read = counted.or_else(|| self.entries_up_to(id));
    }

    /// How many entries the group has yet to read, where that is known.
    pub fn lag(&self, group: &Group) -> Option<i64> {
        let last = group.last_delivered;
        if self.length == 0 || last.max(self.max_deleted_id) < self.first_id {
            return Some(self.length.cast_signed());
        }
        let counted = group.entries_read.filter(|_| !self.has_holes_from(last));
        Some(self.entries_added.wrapping_sub(counted.or_else(|| self.entries_up_to(last))?))
    }

    /// Whether XDEL may have deleted an entry at or after `id`.
    fn has_holes_from(&self, id: Id) -> bool {
        self.max_deleted_id != Id::MIN && self.max_deleted_id >= id
    }

    /// How many of the entries ever added are at or before `id`, if it is the first or the last.
    fn entries_up_to(&self, id: Id) -> Option<i64> {
        if id == self.last_id {
            return Some(self.entries_added);
        }
        let gone = self.entries_added.wrapping_sub_unsigned(self.length);
        (id == self.first_id && !self.has_holes_from(id)).then(|| gone.wrapping_add(1))
    }

    /// Leaves the consumer's entries in the group's map.
    fn erase_consumer(&mut self, txn: &mut Txn, group: &mut Group, number: ConsumerNumber) {
        let consumer = group.loaded_consumers.remove(&number);
        let consumer = consumer.unwrap_or_else(|| Consumer::load(txn, group.body, number));
        consumer.pending.destroy(txn, &mut self.store);
        self.store.set(txn, &numbered_key(CONSUMER, number.0), None);
        self.store.set(txn, &group.name_key(&consumer.name), None);
        group.consumer_count -= 1;
    }
}

fn group_key(name: &[u8]) -> Vec<u8> {
    [&[GROUP], name].concat()
}

fn decode_consumer_number(record: Bytes) -> ConsumerNumber {
    ConsumerNumber(Reader(record).varint())
}

/// Knowing the `count` of records spares a search past the last of them.
fn with_prefix(txn: &Txn, body: Body, prefix: &[u8], count: u64) -> Result<Vec<(Bytes, Bytes)>> {
    let KeyRange { start, end } = KeyRange::with_prefix(prefix);
    let records = body.range(txn, &start, Some(&end), Direction::Forward).take(count as usize);
    records.map(|record| txn.check_limits().map(|()| record)).collect()
}
