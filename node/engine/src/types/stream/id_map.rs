//! An ordered map from ids to small values: a B+ tree whose pages are read by point gets, so that
//! what was removed from it costs later reads nothing.
//!
//! ```text
//! map    length node                  inside its owner's record
//! node   0 count (id value)*          a leaf
//!        1 count (id page-number)*    a branch; no id under a child is below the child's
//! ```
//! Each id's time is the difference from the one before it. Pages are not merged, only deleted
//! when empty: a queue empties them soon. They are written once, when the map is saved.

use std::cell::OnceCell;
use std::ops::RangeInclusive;

use super::Id;
use super::store::{Store, Stored, numbered_key, read_id_after, write_id_after};
use crate::Direction;
use crate::body::Body;
use crate::codec::Reader;
use crate::txn::Txn;

/// Every change rewrites a whole leaf, so this keeps one to a few hundred bytes.
const MAX_SLOTS: usize = 32;

const PAGE: u8 = b'p';
const LEAF: u8 = 0;
const BRANCH: u8 = 1;

pub struct IdMap<V> {
    /// For reads. Writes go through the stream's store.
    body: Body,
    length: u64,
    root: Node<V>,
    freed_pages: Vec<u64>,
}

/// Only the root can be empty, and only as a leaf.
enum Node<V> {
    Leaf(Vec<(Id, V)>),
    Branch(Vec<(Id, Child<V>)>),
}

struct Child<V> {
    /// `None` until it is first saved.
    page: Option<u64>,
    node: OnceCell<Node<V>>,
}

#[derive(Clone, Copy)]
struct Pages<'a, 't> {
    txn: &'a Txn<'t>,
    body: &'a Body,
}

impl<V: Stored> IdMap<V> {
    pub fn new(body: Body) -> Self {
        Self { body, length: 0, root: Node::Leaf(Vec::new()), freed_pages: Vec::new() }
    }

    pub fn read(body: Body, reader: &mut Reader) -> Self {
        Self { length: reader.varint(), root: Node::read(reader), ..Self::new(body) }
    }

    /// Writes the pages that changed, and appends what the owner must store to `out`.
    pub fn save(self, txn: &mut Txn, store: &mut Store, out: &mut Vec<u8>) {
        for page in self.freed_pages {
            store.set(txn, &numbered_key(PAGE, page), None);
        }
        self.length.write(out);
        self.root.save(txn, store, out);
    }

    /// Deletes every page.
    pub fn destroy(mut self, txn: &mut Txn, store: &mut Store) {
        self.root.list_pages(Pages { txn, body: &self.body }, &mut self.freed_pages);
        Self { root: Node::Leaf(Vec::new()), ..self }.save(txn, store, &mut Vec::new());
    }

    pub fn len(&self) -> u64 {
        self.length
    }

    pub fn get(&self, txn: &Txn, id: Id) -> Option<V> {
        Some(self.seek(txn, id, Direction::Forward).filter(|found| found.0 == id)?.1)
    }

    /// The item at `id`, or else the nearest in `direction`.
    pub fn seek(&self, txn: &Txn, id: Id, direction: Direction) -> Option<(Id, V)> {
        txn.meter.visit(1);
        self.root.seek(Pages { txn, body: &self.body }, id, direction)
    }

    pub fn range(
        &self,
        txn: &Txn,
        ids: RangeInclusive<Id>,
        direction: Direction,
    ) -> impl Iterator<Item = (Id, V)> {
        let is_forward = direction == Direction::Forward;
        let mut from = Some(if is_forward { *ids.start() } else { *ids.end() });
        std::iter::from_fn(move || {
            let (id, value) = self.seek(txn, from?, direction)?;
            from = if is_forward { id.next() } else { id.previous() };
            ids.contains(&id).then_some((id, value))
        })
    }

    /// Returns the value that it replaced.
    pub fn insert(&mut self, txn: &Txn, id: Id, value: V) -> Option<V> {
        let old = self.root.insert(Pages { txn, body: &self.body }, id, value);
        self.length += u64::from(old.is_none());
        if let Some(upper) = self.root.split_if_full() {
            let lower = std::mem::replace(&mut self.root, Node::Leaf(Vec::new()));
            self.root = Node::Branch(vec![lower.into_slot(), upper.into_slot()]);
        }
        old
    }

    pub fn remove(&mut self, txn: &Txn, id: Id) -> Option<V> {
        let pages = Pages { txn, body: &self.body };
        let old = self.root.remove(pages, id, &mut self.freed_pages)?;
        self.length -= 1;
        while let Node::Branch(children) = &mut self.root
            && let [(_, only)] = &mut children[..]
        {
            self.freed_pages.extend(only.page);
            self.root = std::mem::replace(only.node_mut(pages), Node::Leaf(Vec::new()));
        }
        Some(old)
    }
}

impl<V: Stored> Child<V> {
    fn node(&self, pages: Pages) -> &Node<V> {
        self.node.get_or_init(|| {
            let key = numbered_key(PAGE, self.page.expect("an unsaved page is in memory"));
            Node::read(&mut Reader(pages.body.get(pages.txn, &key).expect("a linked page")))
        })
    }

    fn node_mut(&mut self, pages: Pages) -> &mut Node<V> {
        self.node(pages);
        self.node.get_mut().expect("just loaded")
    }

    /// Returns its page's number.
    fn save(self, txn: &mut Txn, store: &mut Store) -> u64 {
        let page = self.page.unwrap_or_else(|| store.new_number());
        if let Some(node) = self.node.into_inner() {
            let mut record = Vec::new();
            node.save(txn, store, &mut record);
            store.set(txn, &numbered_key(PAGE, page), Some(record));
        }
        page
    }
}

impl<V: Stored> Node<V> {
    fn read(reader: &mut Reader) -> Self {
        if reader.byte() == LEAF {
            return Self::Leaf(read_slots(reader).collect());
        }
        let child = |(id, page)| (id, Child { page: Some(page), node: OnceCell::new() });
        Self::Branch(read_slots(reader).map(child).collect())
    }

    fn save(self, txn: &mut Txn, store: &mut Store, out: &mut Vec<u8>) {
        match self {
            Self::Leaf(items) => write_slots(LEAF, items.into_iter(), out),
            Self::Branch(children) => {
                let pages = children.into_iter().map(|(id, child)| (id, child.save(txn, store)));
                write_slots(BRANCH, pages, out);
            }
        }
    }

    fn list_pages(&self, pages: Pages, list: &mut Vec<u64>) {
        let Self::Branch(children) = self else { return };
        for (_, child) in children {
            list.extend(child.page);
            child.node(pages).list_pages(pages, list);
        }
    }

    fn len(&self) -> usize {
        match self {
            Self::Leaf(items) => items.len(),
            Self::Branch(children) => children.len(),
        }
    }

    fn into_slot(self) -> (Id, Child<V>) {
        let first = match &self {
            Self::Leaf(items) => items[0].0,
            Self::Branch(children) => children[0].0,
        };
        (first, Child { page: None, node: self.into() })
    }

    /// Returns the upper half.
    fn split_if_full(&mut self) -> Option<Self> {
        (self.len() > MAX_SLOTS).then(|| match self {
            Self::Leaf(items) => Self::Leaf(items.split_off(MAX_SLOTS / 2)),
            Self::Branch(children) => Self::Branch(children.split_off(MAX_SLOTS / 2)),
        })
    }

    fn seek(&self, pages: Pages, id: Id, direction: Direction) -> Option<(Id, V)> {
        let descend = |slot: &(Id, Child<V>)| slot.1.node(pages).seek(pages, id, direction);
        match (self, direction) {
            (Self::Leaf(items), Direction::Forward) => items.iter().find(|it| it.0 >= id).copied(),
            (Self::Leaf(items), Direction::Backward) => {
                items.iter().rfind(|it| it.0 <= id).copied()
            }
            (Self::Branch(children), Direction::Forward) => {
                children[child_for(children, id)..].iter().find_map(descend)
            }
            (Self::Branch(children), Direction::Backward) => {
                children[..=child_for(children, id)].iter().rev().find_map(descend)
            }
        }
    }

    /// May leave this node one slot too full, for its parent to split.
    fn insert(&mut self, pages: Pages, id: Id, value: V) -> Option<V> {
        match self {
            Self::Leaf(items) => match items.binary_search_by_key(&id, |item| item.0) {
                Ok(position) => Some(std::mem::replace(&mut items[position].1, value)),
                Err(position) => {
                    items.insert(position, (id, value));
                    None
                }
            },
            Self::Branch(children) => {
                let position = child_for(children, id);
                let (lower_bound, child) = &mut children[position];
                *lower_bound = id.min(*lower_bound);
                let child = child.node_mut(pages);
                let old = child.insert(pages, id, value);
                if let Some(upper) = child.split_if_full() {
                    children.insert(position + 1, upper.into_slot());
                }
                old
            }
        }
    }

    fn remove(&mut self, pages: Pages, id: Id, freed_pages: &mut Vec<u64>) -> Option<V> {
        match self {
            Self::Leaf(items) => {
                let position = items.binary_search_by_key(&id, |item| item.0).ok()?;
                Some(items.remove(position).1)
            }
            Self::Branch(children) => {
                let position = child_for(children, id);
                let child = children[position].1.node_mut(pages);
                let old = child.remove(pages, id, freed_pages);
                if child.len() == 0 {
                    freed_pages.extend(children.remove(position).1.page);
                }
                old
            }
        }
    }
}

fn child_for<T>(children: &[(Id, T)], id: Id) -> usize {
    children.partition_point(|child| child.0 <= id).saturating_sub(1)
}

fn read_slots<T: Stored>(reader: &mut Reader) -> impl Iterator<Item = (Id, T)> {
    let mut id = Id::MIN;
    (0..reader.varint()).map(move |_| {
        id = read_id_after(id, reader);
        (id, T::read(reader))
    })
}

fn write_slots<T: Stored>(
    kind: u8,
    slots: impl ExactSizeIterator<Item = (Id, T)>,
    out: &mut Vec<u8>,
) {
    out.push(kind);
    (slots.len() as u64).write(out);
    let mut previous = Id::MIN;
    for (id, value) in slots {
        write_id_after(id, std::mem::replace(&mut previous, id), out);
        value.write(out);
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use proptest::collection::vec;
    use proptest::prelude::*;

    use super::*;
    use crate::testing::Partition;

    fn id(number: u64) -> Id {
        Id { ms: number / 3, sequence: number % 3 }
    }

    proptest! {
        #![proptest_config(ProptestConfig::with_cases(24))]

        /// The spans are long enough for a tree of three levels.
        #[test]
        fn it_behaves_as_an_ordered_map_and_leaks_no_page(
            spans in vec((any::<bool>(), 0..1500u64, 0..1200u64, 1..3usize), 1..8),
        ) {
            let mut partition = Partition::new();
            let mut store = Store::new(partition.with_txn(|txn| txn.new_body(b"k")), 0);
            let mut map = IdMap::new(store.body);
            let mut model = BTreeMap::new();
            for (inserts, start, length, step) in spans {
                map = partition.with_txn(|txn| {
                    for id in (start..start + length).step_by(step).map(id) {
                        if inserts {
                            assert_eq!(map.insert(txn, id, start), model.insert(id, start));
                        } else {
                            assert_eq!(map.remove(txn, id), model.remove(&id));
                        }
                    }
                    let mut record = Vec::new();
                    map.save(txn, &mut store, &mut record);
                    let map = IdMap::read(store.body, &mut Reader(record.into()));

                    assert_eq!(map.len(), model.len() as u64);
                    let ids = id(start / 2)..=id(start + length + 100);
                    let expected = model.range(ids.clone()).map(|(&id, &value)| (id, value));
                    assert!(map.range(txn, ids.clone(), Direction::Forward).eq(expected.clone()));
                    assert!(map.range(txn, ids, Direction::Backward).eq(expected.rev()));
                    map
                });
            }
            partition.with_txn(|txn| map.destroy(txn, &mut store));
            prop_assert!(partition.memory.records.is_empty());
        }
    }
}
