//! One command's access to a partition.
//!
//! Invariant: every key is written through [`Txn::put`] or its siblings, which keep the counts,
//! the expiry index and the list of retired bodies in step with it.
//!
//! Invariant: a key that is found expired is deleted, even by a read or by a command that fails.
//! The reply then waits for the log, so a later leader with a slower clock cannot bring it back.
//!
//! The events `new`, `del` and `expired` are sent from here. Handlers send the others.

mod body;
mod nested;
mod records;
#[cfg(test)]
mod tests;

use bytes::Bytes;
pub use records::Metered;
use roost_redis::slot::Slot;

use crate::body::Body;
use crate::codec::{put_varint, put_varints};
use crate::error::{Error, Result};
use crate::layout::{self, Area, Keyspace, RecordKey};
use crate::meter::Meter;
use crate::notifications::{Class, Event};
use crate::value::{Kind, Value};
use crate::{BIG_KEY_BYTES, Catalog, Context, Effects, Table, View};

pub struct Txn<'a> {
    view: &'a dyn View,
    pub(crate) catalog: &'a mut Catalog,
    pub(crate) catalog_before: Catalog,
    pub context: Context<'a>,
    /// The table that keys are looked up in: the context's, except inside [`Txn::in_table`].
    table: u8,
    /// It is a part of a transaction or a script, and so cannot wait.
    pub(crate) is_nested: bool,
    /// What the enclosing transaction or script has written so far.
    outer_entry_bytes: usize,
    pub(crate) effects: Effects,
    expired: Vec<(u8, Bytes)>,
    /// The latest key read or written, so that a read and then a write cost one lookup.
    latest: Option<Stored>,
    pub(crate) meter: Meter,
}

/// A key's record key and its value, expired or not.
struct Stored {
    key: RecordKey,
    value: Option<Value>,
}

impl<'a> Txn<'a> {
    pub(crate) fn new(view: &'a dyn View, catalog: &'a mut Catalog, context: Context<'a>) -> Self {
        Self {
            view,
            catalog_before: catalog.clone(),
            catalog,
            context,
            table: context.table,
            is_nested: false,
            outer_entry_bytes: 0,
            effects: Effects::default(),
            expired: Vec::new(),
            latest: None,
            meter: Meter::default(),
        }
    }

    pub fn now_ms(&self) -> u64 {
        self.context.now_ms
    }

    /// The time that deadlines are held against. It is zero while an import holds expiry.
    pub fn expiry_ms(&self) -> u64 {
        if self.catalog.imports.holds_expiry(self.now_ms()) { 0 } else { self.now_ms() }
    }

    /// The current table's place and counts, unless it was never written.
    pub fn table(&self) -> Option<&Table> {
        self.catalog.table(self.table)
    }

    pub fn tables(&self) -> &[Table] {
        self.catalog.tables()
    }

    /// The table that occupies a keyspace, unless it has been flushed.
    pub(crate) fn table_at(&self, keyspace: Keyspace) -> Option<Table> {
        self.tables().iter().find(|table| table.keyspace == keyspace).copied()
    }

    pub fn in_table<T>(&mut self, table: u8, work: impl FnOnce(&mut Self) -> T) -> T {
        let outer = std::mem::replace(&mut self.table, table);
        let result = work(self);
        self.table = outer;
        result
    }

    pub fn get(&mut self, name: &[u8]) -> Option<Value> {
        let keyspace = self.table()?.keyspace;
        let stored = self.take_stored(keyspace, name);
        let value = stored.value.clone();
        if let Some(found) = &value {
            if found.is_expired(self.expiry_ms()) {
                self.expired.push((self.table, Bytes::copy_from_slice(name)));
                self.replace(stored, name, None, true);
                self.notify(Class::Expired, "expired", name);
                return None;
            }
            self.meter.note_deadline(found.deadline_ms);
            let size_bytes = found.size_bytes(name);
            self.note_use(&stored.key, name, size_bytes, size_bytes);
        }
        self.latest = Some(stored);
        value
    }

    pub fn get_as(&mut self, name: &[u8], kind: Kind) -> Result<Option<Value>> {
        self.check_limits()?;
        match self.get(name) {
            Some(value) if value.kind != kind => Err(Error::WRONG_TYPE),
            value => Ok(value),
        }
    }

    /// Stores `value`, with the table's default TTL if it has no deadline. The old value's body
    /// is retired, unless it is `value`'s too.
    pub fn put(&mut self, name: &[u8], mut value: Value) {
        let default_ttl_ms = self.context.default_ttls_ms[usize::from(self.table)];
        value.deadline_ms = value.deadline_ms.or(default_ttl_ms.map(|ttl| self.now_ms() + ttl));
        self.put_exact(name, value);
    }

    /// [`Txn::put`] without the default TTL.
    pub fn put_exact(&mut self, name: &[u8], value: Value) {
        let keyspace = self.catalog.table_or_create(self.table).keyspace;
        assert!(value.body.is_none_or(|body| body.keyspace == keyspace), "a body changed tables");
        let old = self.take_stored(keyspace, name);
        let is_expired = |old: &Value| old.is_expired(self.expiry_ms());
        if old.value.as_ref().is_none_or(is_expired) {
            if old.value.is_some() {
                self.notify(Class::Expired, "expired", name);
            }
            self.notify(Class::New, "new", name);
        }
        self.replace(old, name, Some(value), true);
    }

    /// Deletes a key in constant time, and says whether it was there.
    pub fn remove(&mut self, name: &[u8]) -> bool {
        let existed = self.remove_quietly(name);
        if existed {
            self.notify(Class::Generic, "del", name);
        }
        existed
    }

    /// [`Txn::remove`] without the event `del`.
    pub fn remove_quietly(&mut self, name: &[u8]) -> bool {
        self.unlink(name, true).is_some()
    }

    /// Deletes a key but keeps its body, which the caller must put under another key.
    pub fn take(&mut self, name: &[u8]) -> Option<Value> {
        self.unlink(name, false)
    }

    /// An empty body for the key `name`. Once written to, it must end up in a stored value.
    pub fn new_body(&mut self, name: &[u8]) -> Body {
        let keyspace = self.catalog.table_or_create(self.table).keyspace;
        let generation = self.catalog.new_generation();
        Body { keyspace, slot: Slot::of(name), generation, records: 0, bytes: 0 }
    }

    /// The current table's keys from a SCAN position on, each with its position. Expired keys
    /// are among them: pass those to [`Txn::get`], which deletes them.
    pub fn keys_from(&self, position: u64) -> impl Iterator<Item = (u64, Bytes, Value)> {
        let decode = |(key, record): (Bytes, Bytes)| {
            let (position, name) = layout::split_value_key(&key);
            let value = Value::decode(Keyspace::of(&key), record);
            self.note_listed_deadline(value.deadline_ms);
            (position, name, value)
        };
        self.key_records(position).into_iter().flatten().map(decode)
    }

    /// The records of [`Txn::keys_from`]. Call [`Txn::note_listed_deadline`] for each.
    pub(crate) fn key_records(&self, position: u64) -> Option<Metered<'_>> {
        // An empty table may still have any number of deleted records to step over.
        let keyspace = self.table().filter(|table| table.keys > 0)?.keyspace;
        let mut range = keyspace.area(Area::Keys, self.context.slots);
        range.start = range.start.max(keyspace.position_key(position));
        Some(self.stream_records(&range))
    }

    pub(crate) fn note_listed_deadline(&self, deadline_ms: Option<u64>) {
        self.meter.note_deadline(deadline_ms.filter(|&it| it >= self.now_ms()));
    }

    /// Empties a table in constant time.
    pub fn flush_table(&mut self, index: u8) -> Result<()> {
        if self.catalog.is_out_of_keyspaces() {
            return Err(Error::new("ERR this tenant has been flushed too many times"));
        }
        if let Some(table) = self.catalog.remove(index) {
            self.effects.touched_tables.push(index);
            self.effects.changes.dropped.extend(table.keyspace.ranges(self.context.slots));
        }
        Ok(())
    }

    pub fn swap_tables(&mut self, first: u8, second: u8) {
        if first != second {
            self.effects.touched_tables.extend([first, second]);
            self.catalog.swap(first, second);
        }
    }

    /// Tells subscribers of an event, if any, in the current table. The tenant must have asked for
    /// its class.
    #[inline]
    pub(crate) fn notify(&mut self, class: Class, event: impl Into<Event>, name: &[u8]) {
        if self.catalog.notifications.has(class)
            && let Some(event) = event.into()
        {
            self.publish(event, name);
        }
    }

    /// Makes a key count as written, for those who watch it or wait for it.
    pub fn touch(&mut self, name: &[u8]) {
        if self.context.tracks_keys {
            self.effects.touched.push((self.table, Bytes::copy_from_slice(name)));
        }
    }

    /// Hides the writes of `work` from those who watch or wait.
    pub fn without_touching(&mut self, work: impl FnOnce(&mut Self)) {
        let touched = self.effects.touched.len();
        work(self);
        self.effects.touched.truncate(touched);
    }

    /// Discards the events that `work` sends.
    pub(crate) fn without_events<T>(&mut self, work: impl FnOnce(&mut Self) -> T) -> T {
        let messages = self.effects.messages.len();
        let message_bytes = self.effects.message_bytes;
        let result = work(self);
        self.effects.messages.truncate(messages);
        self.effects.message_bytes = message_bytes;
        result
    }

    pub(crate) fn finish(mut self) -> Effects {
        self.meter.report(&mut self.effects);
        self.effects
    }

    #[cold]
    fn publish(&mut self, event: &'static str, name: &[u8]) {
        for message in self.catalog.notifications.messages(self.table, event, name) {
            self.effects.publish(message);
        }
    }

    /// The caller puts it back as the latest, or replaces it.
    fn take_stored(&mut self, keyspace: Keyspace, name: &[u8]) -> Stored {
        if let Some(latest) = self.latest.take_if(|it| keyspace.is_value_key(&it.key, name)) {
            self.meter.visit(1);
            self.meter.hold(latest.value.as_ref().map_or(0, |value| value.head.len()));
            return latest;
        }
        let key = keyspace.value_key(name);
        let value = self.read_record(&key).map(|record| Value::decode(keyspace, record));
        Stored { key, value }
    }

    fn unlink(&mut self, name: &[u8], retire_body: bool) -> Option<Value> {
        // A delete keeps nothing of what it reads, so it must not run into the limit on reads.
        let held_before = self.meter.held_bytes();
        let value = self.get(name);
        if value.is_some() {
            let old = self.take_stored(self.table()?.keyspace, name);
            self.replace(old, name, None, retire_body);
        }
        self.meter.release_to(held_before);
        value
    }

    fn replace(&mut self, stored: Stored, name: &[u8], new: Option<Value>, retire_body: bool) {
        let Stored { key, value: old } = stored;
        let deadline = |value: &Option<Value>| value.as_ref().and_then(|value| value.deadline_ms);
        let body = |value: &Option<Value>| value.as_ref().and_then(|value| value.body);
        let size = |value: &Option<Value>| value.as_ref().map_or(0, |value| value.size_bytes(name));
        let (old_deadline, new_deadline) = (deadline(&old), deadline(&new));

        let table = self.catalog.table_or_create(self.table);
        table.count(name, old.as_ref(), new.as_ref());
        let keyspace = table.keyspace;

        self.note_use(&key, name, size(&old), size(&new));
        if old_deadline != new_deadline {
            let stripe = layout::stripe_of(name);
            let indexed = |deadline| keyspace.numbered_key(Area::Deadlines, stripe, deadline, name);
            if let Some(deadline) = old_deadline {
                self.write_record(&indexed(deadline), None);
            }
            if let Some(deadline) = new_deadline {
                self.write_parts(&indexed(deadline), &[]);
                self.effects.deadlines.push((keyspace, stripe, deadline));
            }
        }
        let abandoned = body(&old).filter(|old| !body(&new).is_some_and(|new| new.is_same(old)));
        if retire_body && let Some(body) = abandoned {
            self.retire(body, old.as_ref().and_then(Value::only_wide_chunks));
        }
        if let Some(split_counts) = &mut self.catalog.split_counts.0 {
            split_counts.replace(&key, name, old.as_ref(), new.as_ref());
            let is_new = |new: &Body| !body(&old).is_some_and(|old| old.is_same(new));
            let stray = body(&new).filter(|new| new.slot != layout::slot_in(&key) && is_new(new));
            self.effects.strays.extend(stray.map(|body| (body, Bytes::copy_from_slice(&key))));
        }
        self.touch(name);
        match &new {
            // Many edits of a body leave its summary as it was.
            Some(value) if value.body.is_some() && new == old => {}
            Some(value) => value.encode(|parts| self.write_parts(&key, parts)),
            None => self.write_record(&key, None),
        }
        self.latest = Some(Stored { key, value: new });
    }

    /// A size of zero is that of no key.
    fn note_use(&mut self, key: &[u8], name: &[u8], old_bytes: u64, new_bytes: u64) {
        if old_bytes.max(new_bytes) >= BIG_KEY_BYTES {
            self.effects.note_big_key((self.table, Bytes::copy_from_slice(name)), new_bytes);
        }
        if self.context.tracks_use && new_bytes > 0 {
            let hash = layout::hash(key);
            if self.effects.used.last() != Some(&hash) {
                self.effects.used.push(hash);
            }
        }
    }

    /// Lists a body as garbage, with its size and, if it has only wide chunks, their number.
    pub(crate) fn retire(&mut self, body: Body, wide_chunks: Option<usize>) {
        let mut size = Vec::new();
        put_varints(&mut size, [body.records, body.bytes]);
        wide_chunks.inspect(|&count| put_varint(&mut size, count as u64));
        self.write_parts(&body.garbage_key(), &[&size]);
        self.effects.retired_body = true;
    }
}
