//! Streams: a head, and one body for entries, groups, consumers and pending entries.
//!
//! ```text
//! head                  last-number length added last-id first-id max-deleted-id groups [run]
//! 'e' ms:8 sequence:8   an entry: its fields and values in turn
//! 'r'                   a map of all runs of entries but the newest, which is in the head
//! 'g' name              a group, with a map of its pending entries
//! 'n' group:8 name      a consumer's number
//! 'c' number:8          a consumer, with a map of its pending entries
//! 'p' number:8          a page of any of these maps
//! ```
//! In values, numbers are varints and an id is two. Groups, consumers and pages are numbered by
//! one counter.
//!
//! Invariant: no read crosses more tombstones than one [run](run) has. Maps are read by point gets,
//! and entries only within the bounds of a run. So a queue keeps its rate, even when an old entry
//! is never deleted or never acknowledged.

mod entries;
mod group;
mod id_map;
mod run;
mod store;

use std::cell::OnceCell;

pub use entries::{Entry, Threshold, Trim};
pub use group::{ConsumerNumber, Delivery, Group};
pub use roost_redis::stream_id::Id;

use self::id_map::IdMap;
use self::run::Run;
use self::store::{Store, Stored};
use crate::codec::Reader;
use crate::error::Result;
use crate::txn::Txn;
use crate::value::{Kind, Value};

const RUNS_KEY: &[u8] = b"r";

/// Changes last only once it is saved. Unlike other collections, an empty one keeps its key.
pub struct Stream {
    /// As read, or as new.
    value: Value,
    store: Store,
    length: u64,
    /// XSETID can set it to anything, so it wraps as it does in Redis.
    pub entries_added: i64,
    /// No entry has a greater id.
    pub last_id: Id,
    first_id: Id,
    /// The greatest id that XDEL has deleted.
    pub max_deleted_id: Id,
    groups: u64,
    /// `None` only if there is no run at all.
    newest_run: Option<Run>,
    /// By their last ids.
    older_runs: OnceCell<IdMap<Run>>,
}

impl Stream {
    pub fn open(txn: &mut Txn, key: &[u8]) -> Result<Option<Self>> {
        Ok(txn.get_as(key, Kind::Stream)?.map(|value| {
            let mut head = Reader(value.head.clone());
            Self {
                store: Store::new(value.body.expect("a stream has a body"), head.varint()),
                length: head.varint(),
                entries_added: Stored::read(&mut head),
                last_id: Stored::read(&mut head),
                first_id: Stored::read(&mut head),
                max_deleted_id: Stored::read(&mut head),
                groups: head.varint(),
                newest_run: (!head.is_empty()).then(|| Stored::read(&mut head)),
                older_runs: OnceCell::new(),
                value,
            }
        }))
    }

    pub fn create(txn: &mut Txn, key: &[u8]) -> Self {
        Self {
            value: Value::new(Kind::Stream, ""),
            store: Store::new(txn.new_body(key), 0),
            length: 0,
            entries_added: 0,
            last_id: Id::MIN,
            first_id: Id::MIN,
            max_deleted_id: Id::MIN,
            groups: 0,
            newest_run: None,
            older_runs: OnceCell::new(),
        }
    }

    /// Writes nothing if nothing has changed.
    pub fn save(mut self, txn: &mut Txn, key: &[u8]) {
        if let Some(runs) = self.older_runs.take() {
            let mut record = Vec::new();
            let is_needed = runs.len() > 0;
            runs.save(txn, &mut self.store, &mut record);
            self.store.set(txn, RUNS_KEY, is_needed.then_some(record));
        }
        let mut head = Vec::new();
        self.store.last_number.write(&mut head);
        self.length.write(&mut head);
        self.entries_added.write(&mut head);
        for id in [self.last_id, self.first_id, self.max_deleted_id] {
            id.write(&mut head);
        }
        self.groups.write(&mut head);
        self.newest_run.inspect(|run| run.write(&mut head));
        if self.store.is_changed || head != self.value.head {
            txn.put(key, Value { head: head.into(), body: Some(self.store.body), ..self.value });
        }
    }

    pub fn len(&self) -> u64 {
        self.length
    }

    /// The id of the first entry, or 0-0 without one.
    pub fn first_id(&self) -> Id {
        self.first_id
    }

    pub fn group_count(&self) -> u64 {
        self.groups
    }

    pub fn run_count(&self, txn: &Txn) -> u64 {
        self.older_runs(txn).len() + u64::from(self.newest_run.is_some())
    }

    fn older_runs(&self, txn: &Txn) -> &IdMap<Run> {
        let body = self.store.body;
        self.older_runs.get_or_init(|| match body.get(txn, RUNS_KEY) {
            Some(record) => IdMap::read(body, &mut Reader(record)),
            None => IdMap::new(body),
        })
    }

    fn older_runs_mut(&mut self, txn: &Txn) -> &mut IdMap<Run> {
        self.older_runs(txn);
        self.older_runs.get_mut().expect("just loaded")
    }
}
