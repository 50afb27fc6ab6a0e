//! What those who read and write RDB files share. The values in them are the engine's.

use crc::{CRC_64_REDIS, Crc, Table};

/// Ends a file, and the payload of a DUMP.
pub static CHECKSUM: Crc<u64, Table<16>> = Crc::<u64, Table<16>>::new(&CRC_64_REDIS);

/// A [`CHECKSUM`] that is under way.
pub type Digest = crc::Digest<'static, u64, Table<16>>;

/// The first byte of a record that is not a key.
pub mod opcode {
    /// Redis: a module's data about the next key. Valkey: a slot that is being moved in.
    pub const UNSETTLED: u8 = 243;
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
