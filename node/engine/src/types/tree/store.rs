//! Moves a tree's nodes and long items between memory and the body.

use std::cell::RefCell;

use bytes::Bytes;
use foldhash::HashMap;
use smallvec::SmallVec;

use super::Order;
use super::leaf::Record;
use crate::body::Body;
use crate::codec::Varint;
use crate::error::Result;
use crate::txn::Txn;

/// Enough for two paths from the root of a tall tree to a leaf.
const USUAL_NODES: usize = 7;

#[derive(Debug)]
pub struct Store {
    pub order: Order,
    pub body: Option<Body>,
    pub next_id: u64,
    /// By id: the nodes that have been read, and all records that are changed or new.
    loaded: RefCell<HashMap<u64, Loaded>>,
    /// Records that nothing refers to any more, to be deleted by [`Store::write`].
    freed: Vec<Record>,
}

#[derive(Debug)]
struct Loaded {
    bytes: Bytes,
    /// The length of what the body has.
    stored_bytes: Option<usize>,
    is_changed: bool,
}

impl Store {
    pub fn new(order: Order, body: Option<Body>, next_id: u64) -> Self {
        Self { order, body, next_id, loaded: RefCell::default(), freed: Vec::new() }
    }

    /// Whether a tree without a body has anything to put in one.
    pub fn has_records(&self) -> bool {
        !self.loaded.borrow().is_empty()
    }

    /// Keeps the node in memory.
    pub fn node(&self, txn: &Txn, id: u64) -> Bytes {
        let mut loaded = self.loaded.borrow_mut();
        if loaded.capacity() == 0 {
            loaded.reserve(USUAL_NODES);
        }
        let load = || {
            let bytes = self.fetch(txn, id);
            Loaded { stored_bytes: Some(bytes.len()), bytes, is_changed: false }
        };
        loaded.entry(id).or_insert_with(load).bytes.clone()
    }

    /// Any record, without keeping it.
    pub fn read(&self, txn: &Txn, id: u64) -> Bytes {
        let loaded = self.loaded.borrow().get(&id).map(|loaded| loaded.bytes.clone());
        loaded.unwrap_or_else(|| self.fetch(txn, id))
    }

    pub fn keep(&self, id: u64, bytes: &Bytes) {
        let stored_bytes = Some(bytes.len());
        let loaded = || Loaded { bytes: bytes.clone(), stored_bytes, is_changed: false };
        self.loaded.borrow_mut().entry(id).or_insert_with(loaded);
    }

    /// The node must be in memory.
    pub fn replace(&mut self, id: u64, bytes: Bytes) {
        let loaded = self.loaded.get_mut().get_mut(&id).expect("it was read before its edit");
        loaded.bytes = bytes;
        loaded.is_changed = true;
    }

    /// Returns the new record's id.
    pub fn add(&mut self, bytes: Bytes) -> u64 {
        let id = self.next_id;
        self.next_id += 1;
        self.loaded.get_mut().insert(id, Loaded { bytes, stored_bytes: None, is_changed: true });
        id
    }

    /// Frees a node's record, and returns what it held.
    pub fn take(&mut self, txn: &Txn, id: u64) -> Bytes {
        let node = self.read(txn, id);
        self.free(Record { id, bytes: node.len() });
        node
    }

    pub fn free(&mut self, Record { id, bytes }: Record) {
        let stored_bytes =
            self.loaded.get_mut().remove(&id).map_or(Some(bytes), |it| it.stored_bytes);
        self.freed.extend(stored_bytes.map(|bytes| Record { id, bytes }));
    }

    /// Brings the body up to date.
    pub fn write(&mut self, txn: &mut Txn) -> Result<()> {
        let freed = self.freed.drain(..).map(|record| (record.id, Some(record.bytes), None));
        let changed = self.loaded.get_mut().drain().filter(|(_, loaded)| loaded.is_changed);
        let changed = changed.map(|(id, loaded)| (id, loaded.stored_bytes, Some(loaded.bytes)));
        for (id, old_bytes, new) in freed.chain(changed) {
            let body = self.body.as_mut().expect("a body for its records");
            body.write(txn, &suffix(id), old_bytes, new);
            txn.check_limits()?;
        }
        Ok(())
    }

    fn fetch(&self, txn: &Txn, id: u64) -> Bytes {
        self.body.and_then(|body| body.get(txn, &suffix(id))).expect("a record for every id in use")
    }
}

fn suffix(id: u64) -> SmallVec<[u8; 16]> {
    let mut suffix = SmallVec::from_buf_and_len([b'n'; 16], 1);
    suffix.extend_from_slice(&Varint::new(id));
    suffix
}
