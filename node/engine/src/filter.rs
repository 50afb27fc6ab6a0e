//! A Bloom filter of a fixed size, for the keys of one proposal. Too many keys only make it useless.

use crate::layout::hash;

const WORDS: usize = 1024;

#[derive(Debug)]
pub struct Filter(Box<[u64; WORDS]>);

impl Filter {
    pub fn of<'a>(keys: impl Iterator<Item = &'a [u8]>) -> Self {
        let mut filter = Self(Box::new([0; WORDS]));
        keys.for_each(|key| filter.add(key));
        filter
    }

    pub fn add(&mut self, key: &[u8]) {
        let (word, bits) = place(key);
        self.0[word] |= bits;
    }

    pub fn may_have(&self, key: &[u8]) -> bool {
        let (word, bits) = place(key);
        self.0[word] & bits == bits
    }
}

/// Two bits of one word.
fn place(key: &[u8]) -> (usize, u64) {
    let hash = hash(key);
    (hash as usize % WORDS, 1 << (hash >> 58) | 1 << (hash >> 52 & 63))
}
