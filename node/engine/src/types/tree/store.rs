//! Moves a tree's nodes and long items between memory and the body.

use bytes::Bytes;

use super::Order;
use super::node::{Child, Hint, Item, LONG_ITEM_START_BYTES, Loaded, Node, Record};
use crate::body::Body;
use crate::codec::{Reader, put_varint};
use crate::error::Result;
use crate::txn::Txn;

#[derive(Debug)]
pub struct Store {
    pub order: Order,
    pub body: Option<Body>,
    pub next_id: u64,
    /// Records that nothing refers to any more, to be deleted by [`Store::write`].
    freed: Vec<Record>,
}

impl Store {
    pub fn new(order: Order, body: Option<Body>, next_id: u64) -> Self {
        Self { order, body, next_id, freed: Vec::new() }
    }

    pub fn whole(&self, txn: &Txn, item: Item) -> Bytes {
        item.apart.map_or(item.start, |record| self.read(txn, record.id))
    }

    pub fn node<'a>(&self, txn: &Txn, child: &'a Child) -> &'a Node {
        &child.loaded.get_or_init(|| keep(txn, self.fetch(txn, child))).node
    }

    pub fn node_mut<'a>(&self, txn: &Txn, child: &'a mut Child) -> &'a mut Node {
        self.node(txn, child);
        let loaded = child.loaded.get_mut().expect("just loaded");
        loaded.changed = true;
        &mut loaded.node
    }

    /// The items of a child that is a leaf and not in memory, without keeping them there.
    pub fn passing_leaf(&self, txn: &Txn, child: &Child) -> Option<Vec<Item>> {
        if child.loaded.get().is_none() {
            match self.fetch(txn, child) {
                Loaded { node: Node::Leaf(items), .. } => return Some(items),
                branch => child.loaded.get_or_init(|| keep(txn, branch)),
            };
        }
        None
    }

    pub fn new_child(&self, node: Node) -> Child {
        let (count, hint) = (node.count(), self.hint(&node));
        let loaded = Box::new(Loaded { node, record: None, changed: true });
        Child { id: None, count, hint, loaded: loaded.into() }
    }

    pub fn hint(&self, node: &Node) -> Hint {
        if self.order == Order::Sorted { node.hint() } else { Hint::new() }
    }

    /// Frees a child's own record, and returns what it held.
    pub fn dissolve(&mut self, txn: &Txn, mut child: Child) -> Node {
        let loaded = child.loaded.take().map_or_else(|| self.fetch(txn, &child), |loaded| *loaded);
        self.freed.extend(loaded.record);
        loaded.node
    }

    pub fn free_items(&mut self, items: impl IntoIterator<Item = Item>) {
        self.freed.extend(items.into_iter().filter_map(|item| item.apart));
    }

    pub fn free_subtree(&mut self, txn: &Txn, child: Child) -> Result<()> {
        match self.dissolve(txn, child) {
            Node::Leaf(items) => self.free_items(items),
            Node::Branch(children) => {
                children.into_iter().try_for_each(|child| self.free_subtree(txn, child))?;
            }
        }
        txn.check_limits()
    }

    /// Brings the body up to date with all that is under `root`.
    pub fn write(&mut self, txn: &mut Txn, root: &mut Node) -> Result<()> {
        for Record { id, bytes } in std::mem::take(&mut self.freed) {
            self.write_record(txn, id, Some(bytes), None)?;
        }
        self.write_under(txn, root)
    }

    fn write_under(&mut self, txn: &mut Txn, node: &mut Node) -> Result<()> {
        match node {
            Node::Leaf(items) => items
                .iter_mut()
                .filter(|item| item.is_long() && item.apart.is_none())
                .try_for_each(|item| self.write_apart(txn, item)),
            Node::Branch(children) => {
                children.iter_mut().try_for_each(|child| self.write_child(txn, child))
            }
        }
    }

    fn write_apart(&mut self, txn: &mut Txn, item: &mut Item) -> Result<()> {
        let (id, whole) = (self.new_id(), item.start.clone());
        item.apart = Some(Record { id, bytes: whole.len() });
        item.start.truncate(LONG_ITEM_START_BYTES);
        self.write_record(txn, id, None, Some(whole))
    }

    fn write_child(&mut self, txn: &mut Txn, child: &mut Child) -> Result<()> {
        let Some(loaded) = child.loaded.get_mut().filter(|loaded| loaded.changed) else {
            return Ok(());
        };
        self.write_under(txn, &mut loaded.node)?;
        let mut record = Vec::new();
        loaded.node.encode(&mut record);
        let id = *child.id.get_or_insert_with(|| self.new_id());
        self.write_record(txn, id, loaded.record.map(|old| old.bytes), Some(record.into()))
    }

    fn write_record(
        &mut self,
        txn: &mut Txn,
        id: u64,
        old_bytes: Option<usize>,
        new: Option<Bytes>,
    ) -> Result<()> {
        self.body.as_mut().expect("a body for its records").write(txn, &suffix(id), old_bytes, new);
        txn.check_limits()
    }

    fn new_id(&mut self) -> u64 {
        self.next_id += 1;
        self.next_id - 1
    }

    fn fetch(&self, txn: &Txn, child: &Child) -> Loaded {
        let id = child.id.expect("an unwritten node stays in memory");
        let bytes = self.read(txn, id);
        let record = Some(Record { id, bytes: bytes.len() });
        Loaded { node: Node::decode(Reader(bytes)), record, changed: false }
    }

    fn read(&self, txn: &Txn, id: u64) -> Bytes {
        self.body.and_then(|body| body.get(txn, &suffix(id))).expect("a record for every id in use")
    }
}

/// A node that stays in memory counts against the command's limit.
fn keep(txn: &Txn, loaded: Loaded) -> Box<Loaded> {
    txn.count_read(loaded.node.memory_bytes());
    Box::new(loaded)
}

fn suffix(id: u64) -> Vec<u8> {
    let mut suffix = Vec::with_capacity(8);
    suffix.push(b'n');
    put_varint(&mut suffix, id);
    suffix
}
