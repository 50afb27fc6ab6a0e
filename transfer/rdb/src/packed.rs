//! Reading the four formats in which Redis packs a small collection into one string.
//!
//! ```text
//! listpack   size:4 count:2         (encoding data own-size)*                0xff
//! ziplist    size:4 tail:4 count:2  (previous-size encoding data)*           0xff
//! zipmap     count:1                (length key length spare value padding)* 0xff
//! intset     width:4 count:4        integer*
//! ```
//! Numbers are little-endian, except a ziplist's string lengths. A count that does not fit is
//! stored as the field's highest values.

use bytes::{Buf, Bytes};

use crate::listpack::END;
use crate::{Error, Result, TRUNCATED, decimal, ensure, listpack};

/// In a ziplist or a zipmap: the length follows, in four bytes.
const LONG_LENGTH: u64 = 0xfe;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Format {
    Listpack,
    Ziplist,
    Zipmap,
    Intset,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Item {
    Integer(i64),
    Text(Bytes),
}

impl Item {
    pub fn into_text(self) -> Bytes {
        match self {
            Self::Integer(number) => decimal(number),
            Self::Text(text) => text,
        }
    }
}

pub struct Packed {
    format: Format,
    /// The items that are left, without the end marker.
    rest: Bytes,
    announced: Option<u64>,
    taken: u64,
    /// The bytes in each of an intset's integers.
    width: usize,
}

impl Packed {
    pub fn open(format: Format, blob: Bytes) -> Result<Self> {
        let size = blob.len() as u64;
        let mut packed = Self { format, rest: blob, announced: None, taken: 0, width: 0 };
        packed.announced = match format {
            Format::Listpack | Format::Ziplist => {
                ensure(packed.unsigned(4)? == size, "a packed collection of the wrong size")?;
                packed.take(if format == Format::Ziplist { 4 } else { 0 })?;
                Some(packed.unsigned(2)?).filter(|&count| count < u16::MAX.into())
            }
            Format::Zipmap => {
                Some(packed.unsigned(1)?).filter(|&count| count < LONG_LENGTH).map(|it| it * 2)
            }
            Format::Intset => {
                packed.width = packed.unsigned(4)? as usize;
                ensure(matches!(packed.width, 2 | 4 | 8), "an intset of an unknown width")?;
                Some(packed.unsigned(4)?)
            }
        };
        if format != Format::Intset {
            ensure(packed.rest.last() == Some(&END), "a packed collection without an end")?;
            packed.rest.truncate(packed.rest.len() - 1);
        }
        Ok(packed)
    }

    /// `Ok(false)` means that all was read, and was as much as announced.
    pub fn has_more(&self) -> Result<bool> {
        let is_miscounted = self.announced.is_some_and(|count| count != self.taken);
        ensure(!(self.rest.is_empty() && is_miscounted), "a miscounted packed collection")?;
        Ok(!self.rest.is_empty())
    }

    pub fn item(&mut self) -> Result<Item> {
        self.taken += 1;
        match self.format {
            Format::Listpack => self.listpack_item(),
            Format::Ziplist => self.ziplist_item(),
            Format::Zipmap => self.zipmap_item(),
            Format::Intset => self.signed(self.width),
        }
    }

    pub fn text(&mut self) -> Result<Bytes> {
        self.item().map(Item::into_text)
    }

    pub fn integer(&mut self) -> Result<i64> {
        match self.item()? {
            Item::Integer(number) => Ok(number),
            Item::Text(_) => Err(Error::Corrupt("a string where a number belongs")),
        }
    }

    fn listpack_item(&mut self) -> Result<Item> {
        let before = self.rest.len();
        let item = match self.unsigned(1)? {
            first @ ..0x80 => Item::Integer(first as i64),
            first @ 0x80..0xc0 => Item::Text(self.take(first & 0x3f)?),
            first @ 0xc0..0xe0 => Item::Integer(sign_extend(first << 8 | self.unsigned(1)?, 13)),
            first @ 0xe0..0xf0 => {
                let length = (first & 0x0f) << 8 | self.unsigned(1)?;
                Item::Text(self.take(length)?)
            }
            0xf0 => self.unsigned(4).and_then(|length| self.take(length)).map(Item::Text)?,
            first @ 0xf1..=0xf3 => self.signed(first as usize - 0xef)?,
            0xf4 => self.signed(8)?,
            _ => return Err(Error::Corrupt("an unknown encoding in a listpack")),
        };
        let size = before - self.rest.len();
        let forms = [listpack::own_size(size), listpack::shortest_own_size(size)];
        let found = forms.into_iter().find(|form| self.rest.starts_with(form));
        self.rest.advance(found.ok_or(Error::Corrupt("a listpack item of the wrong size"))?.len());
        Ok(item)
    }

    fn ziplist_item(&mut self) -> Result<Item> {
        self.zip_length()?;
        let length = match self.unsigned(1)? {
            first @ ..0x40 => first,
            first @ 0x40..0x80 => (first & 0x3f) << 8 | self.unsigned(1)?,
            0x80 => self.take(4)?.get_u32().into(),
            0xfe => return self.signed(1),
            0xc0 => return self.signed(2),
            0xf0 => return self.signed(3),
            0xd0 => return self.signed(4),
            0xe0 => return self.signed(8),
            first @ 0xf1..0xfe => return Ok(Item::Integer(first as i64 - 0xf1)),
            _ => return Err(Error::Corrupt("an unknown encoding in a ziplist")),
        };
        self.take(length).map(Item::Text)
    }

    fn zipmap_item(&mut self) -> Result<Item> {
        let length = self.zip_length()?;
        let is_value = self.taken.is_multiple_of(2);
        let padding = if is_value { self.unsigned(1)? } else { 0 };
        let text = self.take(length)?;
        self.take(padding).map(|_| Item::Text(text))
    }

    fn zip_length(&mut self) -> Result<u64> {
        match self.unsigned(1)? {
            length @ ..LONG_LENGTH => Ok(length),
            LONG_LENGTH => self.unsigned(4),
            _ => Err(Error::Corrupt("an end marker before the end")),
        }
    }

    fn take(&mut self, length: u64) -> Result<Bytes> {
        let is_there = length <= self.rest.len() as u64;
        is_there.then(|| self.rest.split_to(length as usize)).ok_or(TRUNCATED)
    }

    fn unsigned(&mut self, width: usize) -> Result<u64> {
        self.rest.try_get_uint_le(width).map_err(|_| TRUNCATED)
    }

    fn signed(&mut self, width: usize) -> Result<Item> {
        Ok(Item::Integer(sign_extend(self.unsigned(width)?, width * 8)))
    }
}

/// Reads the low `bits` as two's complement.
fn sign_extend(number: u64, bits: usize) -> i64 {
    (number << (64 - bits)).cast_signed() >> (64 - bits)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::sample::select;

    use super::*;
    use crate::listpack::Listpack;

    #[test]
    fn reads_both_spellings_of_an_item_size_that_fills_its_groups() {
        let text = [b'x'; 16378];
        for own_size in [&b"\x00\xff\xff"[..], b"\x7f\xff"] {
            let size = (12 + text.len() + own_size.len()) as u32;
            let blob =
                [&size.to_le_bytes()[..], b"\x01\0\xf0\xfa\x3f\0\0", &text, own_size, b"\xff"];
            let mut items = Packed::open(Format::Listpack, blob.concat().into()).unwrap();
            assert_eq!(items.text().unwrap(), text[..]);
            assert!(!items.has_more().unwrap());
        }
    }

    proptest! {
        #[test]
        fn listpacks_read_back(
            number in any::<i64>(),
            shift in 0..64u32,
            length in select(vec![0, 63, 64, 125, 126, 4095, 4096, 16377, 16378, 16379]),
        ) {
            let texts = [(number >> shift).to_string(), "x".repeat(length)];
            let mut listpack = Listpack::default();
            texts.iter().for_each(|text| listpack.text(text.as_bytes()));
            let blob = listpack.finish_with(&Listpack::default());
            let mut items = Packed::open(Format::Listpack, blob.into()).unwrap();
            prop_assert_eq!([items.text().unwrap(), items.text().unwrap()], texts);
            prop_assert!(!items.has_more().unwrap());
        }
    }
}
