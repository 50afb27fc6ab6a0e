//! A set of members in memory, with all their bytes in one buffer.

use std::hash::BuildHasher;

use foldhash::fast::RandomState;
use hashbrown::HashTable;

/// A command reads less than 4 GiB, so these suffice.
#[derive(Clone, Copy)]
struct Span {
    start: u32,
    end: u32,
}

#[derive(Default)]
pub struct Distinct {
    bytes: Vec<u8>,
    spans: HashTable<Span>,
    hasher: RandomState,
}

impl Distinct {
    pub fn with_capacity(members: usize) -> Self {
        // At half full, most lookups look at one group.
        Self { spans: HashTable::with_capacity(2 * members), ..Self::default() }
    }

    #[inline]
    pub fn contains(&self, member: &[u8]) -> bool {
        let is_it = |&span: &Span| member_at(&self.bytes, span) == member;
        self.spans.find(self.hasher.hash_one(member), is_it).is_some()
    }

    /// Says whether it is new.
    pub fn insert(&mut self, member: &[u8]) -> bool {
        let is_new = !self.contains(member);
        if is_new {
            self.insert_new(member);
        }
        is_new
    }

    #[inline]
    pub fn insert_new(&mut self, member: &[u8]) {
        let start = self.bytes.len() as u32;
        self.bytes.extend_from_slice(member);
        let span = Span { start, end: self.bytes.len() as u32 };
        let rehash = |&span: &Span| self.hasher.hash_one(member_at(&self.bytes, span));
        self.spans.insert_unique(self.hasher.hash_one(member), span, rehash);
    }
}

#[inline]
fn member_at(bytes: &[u8], span: Span) -> &[u8] {
    &bytes[span.start as usize..span.end as usize]
}
