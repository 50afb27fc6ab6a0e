//! Redis's RDB serialization, as in the payloads of DUMP and FUNCTION DUMP.
//!
//! Invariant: what is decoded comes from a client. Nothing here panics on it, and memory grows
//! only with the bytes that are really there, never with a length that they announce.

mod decoder;
mod encoder;
mod lzf;
pub mod payload;

use std::io;

pub use decoder::Decoder;
pub use encoder::Encoder;

use crate::error::Error;

pub type Result<T> = std::result::Result<T, Fault>;

/// Why something could not be decoded.
#[derive(Debug, thiserror::Error)]
pub enum Fault {
    #[error("corrupt RDB data: {0}")]
    Corrupt(&'static str),
    #[error("Roost cannot hold {0}")]
    Unsupported(&'static str),
    #[error("the RDB data expands to more than can be loaded at once")]
    TooLarge,
    #[error(transparent)]
    Io(io::Error),
}

const TRUNCATED: Fault = Fault::Corrupt("it ends too early");

impl From<io::Error> for Fault {
    fn from(error: io::Error) -> Self {
        if error.kind() == io::ErrorKind::UnexpectedEof { TRUNCATED } else { Self::Io(error) }
    }
}

impl Fault {
    /// What a command replies.
    pub fn refusal(self) -> Error {
        match self {
            Self::Corrupt(_) => Error::new("ERR Bad data format"),
            fault => Error::built(format!("ERR {fault}; nothing was changed")),
        }
    }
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
