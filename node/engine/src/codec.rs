//! The primitives that stored records are built from.
//!
//! Records come from this crate and pass the store's checksums, so a short one is a bug: the
//! reader panics rather than serve wrong data. Never give it bytes that a client chose.

use bytes::{Buf, Bytes};

pub fn put_varint(out: &mut Vec<u8>, mut number: u64) {
    while number >= 0x80 {
        out.push(number as u8 | 0x80);
        number >>= 7;
    }
    out.push(number as u8);
}

/// Writes the length, then the bytes.
pub fn put_bytes(out: &mut Vec<u8>, bytes: &[u8]) {
    put_varint(out, bytes.len() as u64);
    out.extend_from_slice(bytes);
}

/// Hands out parts of a record without copying them.
#[derive(Clone, Debug)]
pub struct Reader(pub Bytes);

impl Reader {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn byte(&mut self) -> u8 {
        self.0.get_u8()
    }

    /// Big-endian, so that keys sort by it.
    pub fn fixed_u64(&mut self) -> u64 {
        self.0.get_u64()
    }

    pub fn varint(&mut self) -> u64 {
        let mut number = 0;
        for shift in (0..u64::BITS).step_by(7) {
            let byte = self.byte();
            number |= u64::from(byte & 0x7f) << shift;
            if byte < 0x80 {
                break;
            }
        }
        number
    }

    /// Reads what [`put_bytes`] wrote.
    pub fn bytes(&mut self) -> Bytes {
        let length = self.varint() as usize;
        self.0.split_to(length)
    }

    pub fn rest(self) -> Bytes {
        self.0
    }
}
