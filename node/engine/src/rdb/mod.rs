//! Redis's RDB serialization, as in dump files and the payloads of DUMP and FUNCTION DUMP.
//!
//! Invariant: what is decoded comes from a client. Nothing here panics on it, and memory grows
//! only with the bytes that are really there, never with a length that they announce.

mod decoder;
pub mod dump;
mod encoder;
mod foreign;
mod listpack;
mod lzf;
mod packed;
pub mod payload;
mod restore;
mod stream;
#[cfg(test)]
mod tests;
mod value;

use std::io;

pub use decoder::Decoder;
pub(crate) use dump::dump;
pub use encoder::Encoder;
pub(crate) use restore::restore;
pub use stream::StreamPart;
pub use value::Part;

use crate::error::Error;
pub use crate::types::stream::Id;

pub type Result<T> = std::result::Result<T, Fault>;

/// Why something could not be decoded.
#[derive(Debug, thiserror::Error)]
pub enum Fault {
    #[error("corrupt RDB data: {0}")]
    Corrupt(&'static str),
    /// The value has been read to its end, so whatever follows it can be read too.
    #[error("Roost cannot hold {0}")]
    Unsupported(&'static str),
    #[error("the RDB data expands to more than can be loaded at once")]
    TooLarge,
    #[error(transparent)]
    Io(io::Error),
    /// The data is sound, but what it was handed to failed.
    #[error("{0:?}")]
    Command(Error),
}

const TRUNCATED: Fault = Fault::Corrupt("it ends too early");

impl From<io::Error> for Fault {
    fn from(error: io::Error) -> Self {
        if error.kind() == io::ErrorKind::UnexpectedEof { TRUNCATED } else { Self::Io(error) }
    }
}

impl From<Error> for Fault {
    fn from(error: Error) -> Self {
        Self::Command(error)
    }
}

impl Fault {
    /// What a command replies.
    pub fn refusal(self) -> Error {
        match self {
            Self::Corrupt(_) => Error::new("ERR Bad data format"),
            Self::Command(error) => error,
            fault => Error::built(format!("ERR {fault}; nothing was changed")),
        }
    }
}

/// `flaw` says what is wrong unless `is_sound`.
fn ensure(is_sound: bool, flaw: &'static str) -> Result<()> {
    if is_sound { Ok(()) } else { Err(Fault::Corrupt(flaw)) }
}

/// The byte that gives a value's type and encoding.
pub mod code {
    pub const STRING: u8 = 0;
    pub const LIST: u8 = 1;
    pub const SET: u8 = 2;
    pub const ZSET: u8 = 3;
    pub const HASH: u8 = 4;
    pub const ZSET_2: u8 = 5;
    pub const MODULE: u8 = 6;
    pub const MODULE_2: u8 = 7;
    pub const HASH_ZIPMAP: u8 = 9;
    pub const LIST_ZIPLIST: u8 = 10;
    pub const SET_INTSET: u8 = 11;
    pub const ZSET_ZIPLIST: u8 = 12;
    pub const HASH_ZIPLIST: u8 = 13;
    pub const LIST_QUICKLIST: u8 = 14;
    pub const STREAM: u8 = 15;
    pub const HASH_LISTPACK: u8 = 16;
    pub const ZSET_LISTPACK: u8 = 17;
    pub const LIST_QUICKLIST_2: u8 = 18;
    pub const STREAM_2: u8 = 19;
    pub const SET_LISTPACK: u8 = 20;
    pub const STREAM_3: u8 = 21;
    /// Redis has four encodings of these. Valkey uses the first code for its own.
    pub const FIRST_EXPIRING_HASH: u8 = 22;
    pub const LAST_EXPIRING_HASH: u8 = 25;
    pub const STREAM_4: u8 = 26;
    pub const STREAM_5: u8 = 27;
    pub const ARRAY: u8 = 28;
}

/// The first byte of a length or a string. Below `LENGTH_14` it is the length itself.
mod prefix {
    pub const LENGTH_14: u8 = 0x40;
    pub const LENGTH_32: u8 = 0x80;
    pub const LENGTH_64: u8 = 0x81;
    pub const INTEGER_8: u8 = 0xc0;
    pub const INTEGER_16: u8 = 0xc1;
    pub const INTEGER_32: u8 = 0xc2;
    pub const LZF: u8 = 0xc3;
}

/// The string that an integer encoding stands for.
fn decimal(number: i64) -> bytes::Bytes {
    bytes::Bytes::copy_from_slice(itoa::Buffer::new().format(number).as_bytes())
}
