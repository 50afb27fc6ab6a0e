//! Redis's RDB serialization, as in dump files and the payloads of DUMP and FUNCTION DUMP.
//!
//! Invariant: what is decoded comes from a client. Nothing here panics on it, and memory grows
//! only with the bytes that are really there, never with a length that they announce.

mod decoder;
mod encoder;
pub mod file;
mod listpack;
mod lzf;
mod newer;
mod packed;
pub mod payload;
mod stream;
mod value;

use std::io;

use crc::{CRC_64_REDIS, Crc, Table};
pub use decoder::Decoder;
pub use encoder::Encoder;
pub use listpack::packed_integer_bytes;
pub use stream::{Pending, StreamPart};
pub use value::Part;

/// Redis 7.2's version of the format. Later ones and Valkey read it too.
const WRITTEN_VERSION: u16 = 11;

/// Ends a file, and the payload of a DUMP.
pub static CHECKSUM: Crc<u64, Table<16>> = Crc::<u64, Table<16>>::new(&CRC_64_REDIS);

/// A [`CHECKSUM`] that is under way.
pub type Digest = crc::Digest<'static, u64, Table<16>>;

pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why something could not be decoded.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("corrupt RDB data: {0}")]
    Corrupt(&'static str),
    /// If it is a value, that has been read to its end, so whatever follows can be read too.
    #[error("Roost cannot hold {0}")]
    Unsupported(&'static str),
    #[error("the RDB data expands to more than can be loaded at once")]
    TooLarge,
    #[error(transparent)]
    Io(io::Error),
}

const TRUNCATED: Error = Error::Corrupt("it ends too early");

impl From<io::Error> for Error {
    fn from(error: io::Error) -> Self {
        if error.kind() == io::ErrorKind::UnexpectedEof { TRUNCATED } else { Self::Io(error) }
    }
}

/// Fails as corrupt, with `flaw` as the reason, unless `is_valid`.
pub fn ensure(is_valid: bool, flaw: &'static str) -> Result<()> {
    if is_valid { Ok(()) } else { Err(Error::Corrupt(flaw)) }
}

/// Redis 8 has reached 14. Valkey 9 jumped to 80, to stay clear of it.
pub fn is_known_version(version: u16) -> bool {
    matches!(version, 0..=14 | 80)
}

/// The first byte of a record that is not a key.
pub mod opcode {
    /// Redis: a module's data about the next key. Valkey: a slot that is being moved in.
    pub const KEY_METADATA: u8 = 243;
    pub const SLOT_INFO: u8 = 244;
    pub const LIBRARY: u8 = 245;
    /// Only release candidates of Redis 7 wrote this.
    pub const EARLY_LIBRARY: u8 = 246;
    pub const MODULE_DATA: u8 = 247;
    pub const IDLE_TIME: u8 = 248;
    pub const FREQUENCY: u8 = 249;
    pub const FIELD: u8 = 250;
    pub const TABLE_SIZES: u8 = 251;
    pub const DEADLINE_MS: u8 = 252;
    pub const DEADLINE_SECONDS: u8 = 253;
    pub const SELECT: u8 = 254;
    pub const END: u8 = 255;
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
    /// Hashes whose fields have TTLs. Redis has four encodings. Valkey has one, under the first code.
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
