//! Reading lengths and strings.

use std::io::Read;

use bytes::Bytes;
use roost_redis::limits::MAX_STRING_BYTES;

use crate::{Error, Result, TRUNCATED, decimal, lzf, prefix};

const PIECE_BYTES: usize = 256 << 10;

/// Reads a few bytes at a time, so a file should be buffered.
pub struct Decoder<R> {
    pub source: R,
    /// How many more bytes its compressed strings may expand to, all together.
    pub(crate) allowance_bytes: u64,
    /// The version of the format, or 0 if it is not known.
    pub(crate) version: u16,
    /// [`Decoder::value`] hands a long string over in several parts.
    pub(crate) splits_strings: bool,
    /// The first thing in the current value that Roost cannot hold.
    pub(crate) unsupported: Option<&'static str>,
}

impl<R: Read> Decoder<R> {
    pub fn new(source: R, allowance_bytes: u64) -> Self {
        Self { source, allowance_bytes, version: 0, splits_strings: false, unsupported: None }
    }

    pub(crate) fn note_unsupported(&mut self, what: &'static str) {
        self.unsupported.get_or_insert(what);
    }

    pub fn byte(&mut self) -> Result<u8> {
        self.array().map(u8::from_le_bytes)
    }

    pub fn array<const N: usize>(&mut self) -> Result<[u8; N]> {
        let mut bytes = [0; N];
        self.source.read_exact(&mut bytes)?;
        Ok(bytes)
    }

    /// RDB uses this encoding for most unsigned numbers.
    pub fn length(&mut self) -> Result<u64> {
        let first = self.byte()?;
        self.length_after(first)
    }

    pub fn string(&mut self) -> Result<Bytes> {
        let first = self.byte()?;
        self.string_after(first)
    }

    /// Reads a string of any length in bounded memory. `sink` gets at least one piece.
    pub(crate) fn string_in_pieces(
        &mut self,
        mut sink: impl FnMut(Bytes) -> Result<()>,
    ) -> Result<()> {
        match self.byte()? {
            first @ prefix::INTEGER_8..prefix::LZF => sink(self.string_after(first)?),
            prefix::LZF => self.expand(PIECE_BYTES, u64::MAX, sink),
            first => {
                let mut left = self.length_after(first)?;
                while left > PIECE_BYTES as u64 {
                    sink(self.raw(PIECE_BYTES as u64)?)?;
                    left -= PIECE_BYTES as u64;
                }
                sink(self.raw(left)?)
            }
        }
    }

    fn string_after(&mut self, first: u8) -> Result<Bytes> {
        match first {
            prefix::INTEGER_8 => Ok(decimal(i8::from_le_bytes(self.array()?).into())),
            prefix::INTEGER_16 => Ok(decimal(i16::from_le_bytes(self.array()?).into())),
            prefix::INTEGER_32 => Ok(decimal(i32::from_le_bytes(self.array()?).into())),
            prefix::LZF => self.compressed_string(),
            first => self.length_after(first).and_then(|length| self.raw(length)),
        }
    }

    /// The next `length` bytes as they are.
    pub fn raw(&mut self, length: u64) -> Result<Bytes> {
        const TRUSTED_BYTES: u64 = 4 << 10;
        let mut bytes = Vec::with_capacity(length.min(TRUSTED_BYTES) as usize);
        let most = length.min(MAX_STRING_BYTES as u64);
        match self.source.by_ref().take(most).read_to_end(&mut bytes)? as u64 {
            read if read < most => Err(TRUNCATED),
            read if read < length => Err(Error::TooLarge),
            _ => Ok(bytes.into()),
        }
    }

    fn length_after(&mut self, first: u8) -> Result<u64> {
        match first {
            ..prefix::LENGTH_14 => Ok(first.into()),
            prefix::LENGTH_14..prefix::LENGTH_32 => {
                Ok(u16::from_be_bytes([first - prefix::LENGTH_14, self.byte()?]).into())
            }
            prefix::LENGTH_32 => Ok(u32::from_be_bytes(self.array()?).into()),
            prefix::LENGTH_64 => Ok(u64::from_be_bytes(self.array()?)),
            _ => Err(Error::Corrupt("an unknown encoding of a length")),
        }
    }

    fn compressed_string(&mut self) -> Result<Bytes> {
        let mut whole = Bytes::new();
        self.expand(usize::MAX, MAX_STRING_BYTES as u64, |piece| {
            whole = piece;
            Ok(())
        })?;
        Ok(whole)
    }

    fn expand(
        &mut self,
        piece_bytes: usize,
        most_bytes: u64,
        mut sink: impl FnMut(Bytes) -> Result<()>,
    ) -> Result<()> {
        const BROKEN: Error = Error::Corrupt("a string that does not decompress");
        // Expands to at most 88 times as much.
        const INPUT_BYTES: u64 = 4 << 10;
        let mut left = self.length()?;
        let length = self.length()?;
        if length > self.allowance_bytes.min(most_bytes) {
            return Err(Error::TooLarge);
        }
        self.allowance_bytes -= length;
        let mut expander = lzf::Expander::new(length);
        while left > 0 {
            let input = self.raw(left.min(INPUT_BYTES))?;
            left -= input.len() as u64;
            expander.feed(&input).ok_or(BROKEN)?;
            while let Some(piece) = expander.take(piece_bytes) {
                sink(piece.into())?;
            }
        }
        sink(expander.finish().ok_or(BROKEN)?.into())
    }
}

impl Decoder<&[u8]> {
    pub fn is_empty(&self) -> bool {
        self.source.is_empty()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Encoder;

    fn string(bytes: &[u8]) -> Result<Bytes> {
        Decoder::new(bytes, 1000).string()
    }

    #[test]
    fn lengths_survive_at_the_edge_of_each_encoding() {
        let edges = [(0, 1), (63, 1), (64, 2), (16383, 2), (16384, 5), (1 << 32, 9), (u64::MAX, 9)];
        for (length, size) in edges {
            let mut encoder = Encoder::default();
            encoder.length(length);
            assert_eq!(encoder.0.len(), size, "{length}");
            assert_eq!(Decoder::new(&encoder.0[..], 0).length().unwrap(), length);
        }
    }

    #[test]
    fn only_canonical_integers_are_encoded_as_integers() {
        let texts =
            [("-128", 2), ("128", 3), ("-32769", 5), ("2147483648", 11), ("07", 3), ("", 1)];
        for (text, size) in texts {
            let mut encoder = Encoder::default();
            encoder.string(text.as_bytes());
            assert_eq!(encoder.0.len(), size, "{text}");
            assert_eq!(string(&encoder.0).unwrap(), text);
        }
    }

    #[test]
    fn an_announced_length_is_not_believed() {
        assert!(matches!(
            string(b"\x81\xff\xff\xff\xff\xff\xff\xff\xffab"),
            Err(Error::Corrupt(_))
        ));
        assert!(matches!(string(b"\xc3\x02\x80\x7f\xff\xff\xff\x00a"), Err(Error::TooLarge)));
    }

    #[test]
    fn a_long_string_comes_in_pieces_whether_or_not_it_is_compressed() {
        let mut plain = Encoder::default();
        let mut compressed = Encoder(vec![prefix::LZF]);
        let text = b"abc".repeat(1 + 88 * 5000);
        plain.string(&text);
        compressed.length(4 + 3 * 5000);
        compressed.length(text.len() as u64);
        compressed.raw(&[&b"\x02abc"[..], &b"\xe0\xff\x02".repeat(5000)].concat());
        for encoded in [plain.0, compressed.0] {
            let mut pieces = Vec::new();
            let sink = |piece| {
                pieces.push(piece);
                Ok(())
            };
            Decoder::new(&encoded[..], u64::MAX).string_in_pieces(sink).unwrap();
            assert!(pieces.iter().all(|piece| piece.len() < 2 * PIECE_BYTES));
            assert!(pieces.concat() == text);
        }
    }

    #[test]
    fn compressed_strings_share_one_allowance() {
        let twice = b"\xc3\x09\x40\xc8\x01aa\xe0\xbb\x00\x01aa".repeat(2);
        let mut decoder = Decoder::new(&twice[..], 399);
        assert_eq!(decoder.string().unwrap(), "a".repeat(200));
        assert!(matches!(decoder.string(), Err(Error::TooLarge)));
    }
}
