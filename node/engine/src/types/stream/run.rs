//! A run counts the entries between two ids, and bounds the scans of them.
//!
//! Runs begin and end where the nodes of a stream do in Redis with its default settings. Redis
//! trims whole nodes when asked to trim approximately, so `~` leaves the same entries in both.
//!
//! ```text
//! first-id last-id live added packed-bytes fields-hash
//! ```

use bytes::Bytes;
use roost_rdb::packed_integer_bytes;
use roost_redis::integer;

use super::Id;
use super::store::{Stored, read_id_after, write_id_after};
use crate::codec::{Reader, put_bytes, put_varints};
use crate::layout;

const MAX_ENTRIES: u64 = 100;
const MAX_PACKED_BYTES: u64 = 4096;

#[derive(Clone, Copy, Debug)]
pub struct Run {
    /// The entries at both ends may have been deleted since.
    pub first: Id,
    pub last: Id,
    pub live: u64,
    added: u64,
    /// The size of Redis's listpack for these entries.
    packed_bytes: u64,
    /// The hash of the first entry's field names, which Redis leaves out of entries that have the
    /// same. A collision only moves the end of the run.
    fields_hash: u32,
}

impl Run {
    /// A run for the entry, which must then be added to it.
    pub fn starting_with(id: Id, pairs: &[Bytes]) -> Self {
        /// The listpack's frame, its counts of live and deleted entries, and a terminator.
        const EMPTY_BYTES: u64 = 7 + 3 * 2;
        let packed_bytes = EMPTY_BYTES + packed_fields(pairs);
        let fields_hash = hash_fields(pairs);
        Self { first: id, last: id, live: 0, added: 0, packed_bytes, fields_hash }
    }

    pub fn has_room_for(&self, pairs: &[Bytes]) -> bool {
        let bytes: usize = pairs.iter().map(Bytes::len).sum();
        self.added < MAX_ENTRIES && self.packed_bytes + (bytes as u64) < MAX_PACKED_BYTES
    }

    pub fn add(&mut self, id: Id, pairs: &[Bytes]) {
        let mut elements = pairs.len() / 2;
        if hash_fields(pairs) != self.fields_hash {
            self.packed_bytes += packed_fields(pairs);
            elements = pairs.len() + 1;
        }
        // Around its fields, an entry has flags, its distance from the first id, and its length.
        let ms = id.ms.wrapping_sub(self.first.ms).cast_signed();
        let sequence = id.sequence.wrapping_sub(self.first.sequence).cast_signed();
        let frame = [0, ms, sequence, elements as i64 + 3].map(packed_integer_bytes);
        let values = pairs.iter().skip(1).step_by(2).map(packed_text);
        self.packed_bytes += values.chain(frame).sum::<u64>();
        self.last = id;
        self.live += 1;
        self.added += 1;
    }
}

impl Stored for Run {
    fn write(&self, out: &mut Vec<u8>) {
        self.first.write(out);
        write_id_after(self.last, self.first, out);
        put_varints(out, [self.live, self.added, self.packed_bytes, self.fields_hash.into()]);
    }

    fn read(reader: &mut Reader) -> Self {
        let first = Id::read(reader);
        Self {
            first,
            last: read_id_after(first, reader),
            live: reader.varint(),
            added: reader.varint(),
            packed_bytes: reader.varint(),
            fields_hash: reader.varint() as u32,
        }
    }
}

fn hash_fields(pairs: &[Bytes]) -> u32 {
    let mut fields = Vec::new();
    pairs.iter().step_by(2).for_each(|field| put_bytes(&mut fields, field));
    layout::hash(&fields) as u32
}

/// The number of fields, and their names.
fn packed_fields(pairs: &[Bytes]) -> u64 {
    packed_integer_bytes(pairs.len() as i64 / 2)
        + pairs.iter().step_by(2).map(packed_text).sum::<u64>()
}

/// Exact up to the size that ends a run.
fn packed_text(text: &Bytes) -> u64 {
    let length = text.len() as u64;
    match (integer::parse(text), length) {
        (Some(number), _) => packed_integer_bytes(number),
        (None, ..64) => length + 2,
        (None, 64..126) => length + 3,
        (None, 126..) => length + 4,
    }
}
