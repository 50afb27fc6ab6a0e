//! The primitives that stored records are built from.
//!
//! Records come from this crate and pass the store's checksums, so a short one is a bug: the
//! reader panics rather than serve wrong data. Never give it bytes that a client chose.

use bytes::{Buf, Bytes};

#[inline]
pub fn put_varint(out: &mut Vec<u8>, number: u64) {
    match number {
        ..0x80 => out.push(number as u8),
        _ => out.extend_from_slice(&Varint::new(number)),
    }
}

pub fn put_varints<const N: usize>(out: &mut Vec<u8>, numbers: [u64; N]) {
    numbers.into_iter().for_each(|number| put_varint(out, number));
}

/// An encoded number, to be a part of a record. The default has no bytes.
#[derive(Default)]
pub struct Varint {
    bytes: [u8; 10],
    length: u8,
}

impl Varint {
    #[inline]
    pub fn new(mut number: u64) -> Self {
        let mut varint = Self::default();
        loop {
            let more = if number >= 0x80 { 0x80 } else { 0 };
            varint.bytes[usize::from(varint.length)] = number as u8 | more;
            varint.length += 1;
            if more == 0 {
                return varint;
            }
            number >>= 7;
        }
    }

    pub fn length_of(bytes: &[u8]) -> Self {
        Self::new(bytes.len() as u64)
    }
}

impl std::ops::Deref for Varint {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        &self.bytes[..self.length.into()]
    }
}

/// Reads what [`put_bytes`] wrote.
#[inline]
pub fn take_bytes<'a>(bytes: &mut &'a [u8]) -> &'a [u8] {
    let length = take_varint(bytes) as usize;
    bytes.split_off(..length).expect("a whole record")
}

#[inline]
pub fn take_varint(bytes: &mut &[u8]) -> u64 {
    if let [byte @ ..0x80, rest @ ..] = *bytes {
        *bytes = rest;
        return (*byte).into();
    }
    let (mut number, mut shift) = (0, 0);
    loop {
        let byte = *bytes.split_off_first().expect("a whole number");
        number |= u64::from(byte & 0x7f) << shift;
        if byte < 0x80 {
            return number;
        }
        shift += 7;
    }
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

    #[inline]
    pub fn varint(&mut self) -> u64 {
        let mut rest = &self.0[..];
        let number = take_varint(&mut rest);
        self.0.advance(self.0.len() - rest.len());
        number
    }

    /// Reads what [`put_bytes`] wrote.
    pub fn bytes(&mut self) -> Bytes {
        let length = self.varint() as usize;
        self.0.split_to(length)
    }

    /// Reads [`Reader::bytes`] to the end.
    pub fn all_bytes(mut self) -> impl Iterator<Item = Bytes> + Clone {
        std::iter::from_fn(move || (!self.is_empty()).then(|| self.bytes()))
    }
}
