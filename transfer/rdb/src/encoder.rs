//! Writing lengths and strings. Strings are never compressed.

use roost_redis::integer;

use crate::prefix;

#[derive(Debug, Default)]
pub struct Encoder(pub Vec<u8>);

impl Encoder {
    pub fn byte(&mut self, byte: u8) {
        self.0.push(byte);
    }

    pub fn raw(&mut self, bytes: &[u8]) {
        self.0.extend_from_slice(bytes);
    }

    pub fn length(&mut self, length: u64) {
        match length {
            ..0x40 => self.byte(length as u8),
            0x40..0x4000 => self.prefixed(prefix::LENGTH_14 | (length >> 8) as u8, &[length as u8]),
            0x4000..=0xffff_ffff => {
                self.prefixed(prefix::LENGTH_32, &(length as u32).to_be_bytes())
            }
            _ => self.prefixed(prefix::LENGTH_64, &length.to_be_bytes()),
        }
    }

    pub fn string(&mut self, text: &[u8]) {
        match integer::parse(text).and_then(|number| i32::try_from(number).ok()) {
            Some(number @ -0x80..0x80) => self.prefixed(prefix::INTEGER_8, &[number as u8]),
            Some(number @ -0x8000..0x8000) => {
                self.prefixed(prefix::INTEGER_16, &(number as i16).to_le_bytes());
            }
            Some(number) => self.prefixed(prefix::INTEGER_32, &number.to_le_bytes()),
            None => {
                self.length(text.len() as u64);
                self.raw(text);
            }
        }
    }

    fn prefixed(&mut self, prefix: u8, bytes: &[u8]) {
        self.byte(prefix);
        self.raw(bytes);
    }
}
