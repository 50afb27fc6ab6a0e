//! Reading a value in any of its encodings, one element at a time.

use std::io::Read;

use bytes::Bytes;
use roost_redis::float;

use crate::packed::{Format, Item, Packed};
use crate::{Decoder, Error, Result, StreamPart, code, ensure};

/// A piece of a value. All the parts of one value are of one variant.
#[derive(Clone, Debug, PartialEq)]
pub enum Part {
    String(Bytes),
    ListElement(Bytes),
    SetMember(Bytes),
    /// The score is never NaN.
    ScoredMember(Bytes, f64),
    HashField(Bytes, Bytes),
    Stream(StreamPart),
}

pub(crate) type Sink<'a> = dyn FnMut(Part) -> Result<()> + 'a;

impl<R: Read> Decoder<R> {
    /// Reads the value that `code` announced, and hands its parts to `sink`: at least one.
    ///
    /// It keeps no part. So `sink` must notice a member, field, group or consumer that comes twice,
    /// and must discard the parts of a value that fails.
    pub fn value<E: From<Error>>(
        &mut self,
        code: u8,
        mut sink: impl FnMut(Part) -> Result<(), E>,
    ) -> Result<(), E> {
        let mut is_empty = true;
        let mut sink_error = None;
        let decoded = self.parts(code, &mut |part| {
            is_empty = false;
            sink_error = sink(part).err();
            // This only ends the decoding. The caller gets the sink's own error.
            ensure(sink_error.is_none(), "the sink failed")
        });
        sink_error.map_or(Ok(()), Err)?;
        decoded?;
        match self.unsupported.take() {
            Some(what) => Err(Error::Unsupported(what).into()),
            None => Ok(ensure(!is_empty, "an empty collection")?),
        }
    }

    /// Reads a count, and calls `read` that often.
    pub(crate) fn repeat(&mut self, mut read: impl FnMut(&mut Self) -> Result<()>) -> Result<()> {
        (0..self.length()?).try_for_each(|_| read(self))
    }

    fn parts(&mut self, code: u8, sink: &mut Sink) -> Result<()> {
        match code {
            code::STRING if self.splits_strings => {
                self.string_in_pieces(|piece| sink(Part::String(piece)))
            }
            code::STRING => sink(Part::String(self.string()?)),

            code::LIST => self.repeat(|it| sink(Part::ListElement(it.string()?))),
            code::LIST_ZIPLIST => self.packed(Format::Ziplist, list_element, sink),
            code::LIST_QUICKLIST => {
                self.repeat(|it| it.packed(Format::Ziplist, list_element, sink))
            }
            code::LIST_QUICKLIST_2 => self.repeat(|it| it.quicklist_node(sink)),

            code::SET => self.repeat(|it| sink(Part::SetMember(it.string()?))),
            code::SET_INTSET => self.packed(Format::Intset, set_member, sink),
            code::SET_LISTPACK => self.packed(Format::Listpack, set_member, sink),

            code::ZSET => self.repeat(|it| sink(scored(it.string()?, it.printed_score()?)?)),
            code::ZSET_2 => {
                self.repeat(|it| sink(scored(it.string()?, Some(f64::from_le_bytes(it.array()?)))?))
            }
            code::ZSET_ZIPLIST => self.packed(Format::Ziplist, scored_member, sink),
            code::ZSET_LISTPACK => self.packed(Format::Listpack, scored_member, sink),

            code::HASH => self.repeat(|it| sink(Part::HashField(it.string()?, it.string()?))),
            code::HASH_ZIPMAP => self.packed(Format::Zipmap, hash_field, sink),
            code::HASH_ZIPLIST => self.packed(Format::Ziplist, hash_field, sink),
            code::HASH_LISTPACK => self.packed(Format::Listpack, hash_field, sink),

            code::STREAM | code::STREAM_2 | code::STREAM_3 | code::STREAM_4 | code::STREAM_5 => {
                self.stream(code, &mut |part| sink(Part::Stream(part)))
            }

            code::MODULE => Err(Error::Corrupt("a module's value in a format from before Redis 4")),
            code::MODULE_2 => {
                self.skip_module_data().and(Err(Error::Unsupported("a value of a module's type")))
            }
            code::FIRST_EXPIRING_HASH..=code::LAST_EXPIRING_HASH => self.expiring_hash(code, sink),
            code::ARRAY => self.skip_array(),
            _ => Err(Error::Corrupt("an unknown type")),
        }
    }

    fn packed(
        &mut self,
        format: Format,
        read: fn(&mut Packed) -> Result<Part>,
        sink: &mut Sink,
    ) -> Result<()> {
        let mut items = Packed::open(format, self.string()?)?;
        while items.has_more()? {
            sink(read(&mut items)?)?;
        }
        Ok(())
    }

    fn quicklist_node(&mut self, sink: &mut Sink) -> Result<()> {
        const ONE_LARGE_ELEMENT: u64 = 1;
        const PACKED: u64 = 2;
        match self.length()? {
            ONE_LARGE_ELEMENT => sink(Part::ListElement(self.string()?)),
            PACKED => self.packed(Format::Listpack, list_element, sink),
            _ => Err(Error::Corrupt("an unknown kind of list node")),
        }
    }

    /// A score as text, after its length in one byte. The lengths 253 to 255 mean NaN and ±infinity.
    fn printed_score(&mut self) -> Result<Option<f64>> {
        Ok(match self.byte()? {
            253 => None,
            254 => Some(f64::INFINITY),
            255 => Some(f64::NEG_INFINITY),
            length => float::parse(&self.raw(length.into())?),
        })
    }
}

fn list_element(items: &mut Packed) -> Result<Part> {
    items.text().map(Part::ListElement)
}

fn set_member(items: &mut Packed) -> Result<Part> {
    items.text().map(Part::SetMember)
}

fn hash_field(items: &mut Packed) -> Result<Part> {
    Ok(Part::HashField(items.text()?, items.text()?))
}

fn scored_member(items: &mut Packed) -> Result<Part> {
    let member = items.text()?;
    match items.item()? {
        Item::Integer(score) => scored(member, Some(score as f64)),
        Item::Text(score) => scored(member, float::parse(&score)),
    }
}

fn scored(member: Bytes, score: Option<f64>) -> Result<Part> {
    let score = score.filter(|score| !score.is_nan());
    Ok(Part::ScoredMember(member, score.ok_or(Error::Corrupt("a score that is not a number"))?))
}
