//! Reading what newer servers and modules store, at least far enough to get past it.

use std::io::Read;

use crate::packed::{Format, Packed};
use crate::value::Sink;
use crate::{Decoder, Error, Part, Result, code, ensure};

const FIELD_TTLS: &str = "a hash whose fields have TTLs of their own";

impl<R: Read> Decoder<R> {
    /// A hash stays in these encodings after its last TTL is gone, and is then like any other.
    pub(crate) fn expiring_hash(&mut self, code: u8, sink: &mut Sink) -> Result<()> {
        let mut field = |it: &mut Self, name, value, has_ttl| {
            if has_ttl {
                it.note_unsupported(FIELD_TTLS);
            }
            sink(Part::HashField(name, value))
        };
        // Valkey's own versions give these codes another meaning than Redis does.
        if self.version >= 80 {
            ensure(code == code::FIRST_EXPIRING_HASH, "an unknown type")?;
            return self.repeat(|it| {
                let name = it.string()?;
                let value = it.string()?;
                let has_ttl = i64::from_le_bytes(it.array()?) != -1;
                field(it, name, value, has_ttl)
            });
        }
        // A table and a listpack, as in a release candidate; then both with their earliest deadline.
        let variant = code - code::FIRST_EXPIRING_HASH;
        if variant >= 2 {
            self.array::<8>()?;
        }
        if variant.is_multiple_of(2) {
            return self.repeat(|it| {
                let has_ttl = it.length()? != 0;
                let name = it.string()?;
                let value = it.string()?;
                field(it, name, value, has_ttl)
            });
        }
        let mut items = Packed::open(Format::Listpack, self.string()?)?;
        while items.has_more()? {
            field(self, items.text()?, items.text()?, items.integer()? != 0)?;
        }
        Ok(())
    }

    pub(crate) fn skip_array(&mut self) -> Result<()> {
        self.note_unsupported("an array");
        let count = self.length()?;
        let has_insert_position = self.length()? != 0;
        if has_insert_position {
            self.length()?;
        }
        (0..count).try_for_each(|_| match (self.length()?, self.length()?) {
            (_index, 0 | 3) => self.skip_string(),
            (_index, 1 | 2) => self.array::<8>().map(drop),
            _ => Err(Error::Corrupt("an unknown kind of array element")),
        })
    }

    /// Reads past a module's value or other data, and returns the name of its type.
    pub(crate) fn skip_module_data(&mut self) -> Result<String> {
        const LETTERS: &[u8] = b"ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789-_";
        let id = self.length()?;
        loop {
            match self.length()? {
                0 => break,
                1 | 2 => self.length().map(drop)?,
                3 => self.array::<4>().map(drop)?,
                4 => self.array::<8>().map(drop)?,
                5 => self.skip_string()?,
                _ => return Err(Error::Corrupt("an unknown field in a module's data")),
            }
        }
        Ok((1..=9).map(|nth| char::from(LETTERS[(id >> (64 - 6 * nth)) as usize % 64])).collect())
    }

    fn skip_string(&mut self) -> Result<()> {
        self.string_in_pieces(|_| Ok(()))
    }
}
