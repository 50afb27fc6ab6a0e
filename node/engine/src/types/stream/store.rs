//! What the parts of a stream share: its body, its counter, and how fields are encoded.

use bytes::Bytes;

use super::Id;
use crate::body::Body;
use crate::codec::{Reader, put_varint, put_varints};
use crate::txn::Txn;

/// A field of a record.
pub trait Stored: Copy {
    fn write(&self, out: &mut Vec<u8>);

    fn read(reader: &mut Reader) -> Self;
}

impl Stored for () {
    fn write(&self, _: &mut Vec<u8>) {}

    fn read(_: &mut Reader) {}
}

impl Stored for u64 {
    fn write(&self, out: &mut Vec<u8>) {
        put_varint(out, *self);
    }

    fn read(reader: &mut Reader) -> Self {
        reader.varint()
    }
}

/// Stored plus one: the only common negative number is -1, for "unknown" or "never".
impl Stored for i64 {
    fn write(&self, out: &mut Vec<u8>) {
        put_varint(out, self.wrapping_add(1).cast_unsigned());
    }

    fn read(reader: &mut Reader) -> Self {
        reader.varint().cast_signed().wrapping_sub(1)
    }
}

impl Stored for Id {
    fn write(&self, out: &mut Vec<u8>) {
        write_id_after(*self, Self::MIN, out);
    }

    fn read(reader: &mut Reader) -> Self {
        read_id_after(Self::MIN, reader)
    }
}

/// Writes the time as its difference from the time of `base`, which is short if the two are close.
pub fn write_id_after(id: Id, base: Id, out: &mut Vec<u8>) {
    put_varints(out, [id.ms.wrapping_sub(base.ms), id.sequence]);
}

pub fn read_id_after(base: Id, reader: &mut Reader) -> Id {
    Id { ms: base.ms.wrapping_add(reader.varint()), sequence: reader.varint() }
}

pub struct Store {
    /// Write to it only through the store.
    pub body: Body,
    pub last_number: u64,
    pub is_changed: bool,
}

impl Store {
    pub fn new(body: Body, last_number: u64) -> Self {
        Self { body, last_number, is_changed: false }
    }

    pub fn new_number(&mut self) -> u64 {
        self.last_number += 1;
        self.last_number
    }

    /// Puts or deletes, unless the record is already so.
    pub fn set(&mut self, txn: &mut Txn, key: &[u8], record: Option<Vec<u8>>) {
        let old = self.body.get(txn, key);
        if old.as_deref() != record.as_deref() {
            self.write(txn, key, old.as_ref().map(Bytes::len), record);
        }
    }

    /// See [`Body::write`].
    pub fn write(&mut self, txn: &mut Txn, key: &[u8], old: Option<usize>, new: Option<Vec<u8>>) {
        self.is_changed = true;
        self.body.write(txn, key, old, new.map(Bytes::from));
    }
}

pub fn numbered_key(kind: u8, number: u64) -> Vec<u8> {
    [&[kind][..], &number.to_be_bytes()].concat()
}
