//! Writing listpacks, which a stream's entries must be in. [`packed`](super::packed) reads them.

use roost_redis::integer;
use smallvec::SmallVec;

/// The last byte of a listpack, a ziplist or a zipmap.
pub const END: u8 = 0xff;

#[derive(Default)]
pub struct Listpack {
    items: Vec<u8>,
    count: usize,
}

impl Listpack {
    pub fn size_bytes(&self) -> usize {
        self.items.len()
    }

    pub fn integer(&mut self, number: i64) {
        let (first, length) = integer_encoding(number);
        self.push(&[first], &number.to_le_bytes()[..length]);
    }

    pub fn text(&mut self, text: &[u8]) {
        let [a, b, c, d] = (text.len() as u32).to_le_bytes();
        match (integer::parse(text), text.len()) {
            (Some(number), _) => self.integer(number),
            (None, ..0x40) => self.push(&[0x80 | a], text),
            (None, 0x40..0x1000) => self.push(&[0xe0 | b, a], text),
            (None, 0x1000..) => self.push(&[0xf0, a, b, c, d], text),
        }
    }

    /// Its own items and then those of `tail`, framed.
    pub fn finish_with(self, tail: &Self) -> Vec<u8> {
        const FRAME_BYTES: usize = 7;
        let size = (FRAME_BYTES + self.items.len() + tail.items.len()) as u32;
        let count = u16::try_from(self.count + tail.count).unwrap_or(u16::MAX);
        [&size.to_le_bytes()[..], &count.to_le_bytes(), &self.items, &tail.items, &[END]].concat()
    }

    fn push(&mut self, encoding: &[u8], data: &[u8]) {
        for bytes in [encoding, data, &own_size(encoding.len() + data.len())] {
            self.items.extend_from_slice(bytes);
        }
        self.count += 1;
    }
}

/// What follows an item so that it can be read backwards, as Redis 7.2 writes it: sizes that just
/// fill two or more groups get one too many.
pub fn own_size(size: usize) -> SmallVec<[u8; 5]> {
    in_groups(size, [0x80, 0x3fff, 0x1f_ffff, 0xfff_ffff])
}

/// [`own_size`] as Redis 8.8 and Valkey 9.1 write it.
pub fn shortest_own_size(size: usize) -> SmallVec<[u8; 5]> {
    in_groups(size, [0x80, 0x4000, 0x20_0000, 0x1000_0000])
}

/// Groups of seven bits, the highest first and alone in having no top bit. Each threshold that
/// `size` reaches adds a group.
fn in_groups(size: usize, thresholds: [usize; 4]) -> SmallVec<[u8; 5]> {
    let groups = 1 + thresholds.partition_point(|&least| least <= size);
    let mut bytes: SmallVec<_> =
        (0..groups).rev().map(|n| (size >> (7 * n)) as u8 | 0x80).collect();
    bytes[0] &= 0x7f;
    bytes
}

/// An integer's first byte, and how many of its own bytes follow that.
fn integer_encoding(number: i64) -> (u8, usize) {
    let fits = |bits: u32| matches!(number >> (bits - 1), -1 | 0);
    match number {
        0..0x80 => (number as u8, 0),
        _ if fits(13) => (0xc0 | (number >> 8) as u8 & 0x1f, 1),
        _ if fits(16) => (0xf1, 2),
        _ if fits(24) => (0xf2, 3),
        _ if fits(32) => (0xf3, 4),
        _ => (0xf4, 8),
    }
}

/// What an integer takes in a listpack.
pub fn packed_integer_bytes(number: i64) -> u64 {
    2 + integer_encoding(number).1 as u64
}
