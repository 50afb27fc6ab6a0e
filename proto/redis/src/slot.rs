//! Redis Cluster's hash slots, and the ranges of them that partitions own.

use crc::{CRC_16_XMODEM, Crc, Table};

pub const SLOT_COUNT: u16 = 16_384;

/// Partitions begin and end on multiples of this, so the expiry index can sort a whole stripe of
/// slots by deadline and still split without a rewrite.
pub const STRIPE: u16 = 16;

pub const MAX_PARTITIONS: u16 = SLOT_COUNT / STRIPE;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Slot(pub u16);

impl Slot {
    /// Hashes only the first non-empty `{tag}`, if the key has one.
    pub fn of(key: &[u8]) -> Self {
        static CRC: Crc<u16, Table<16>> = Crc::<u16, Table<16>>::new(&CRC_16_XMODEM);
        let tag = memchr::memchr(b'{', key).and_then(|open| {
            let rest = &key[open + 1..];
            memchr::memchr(b'}', rest).filter(|&length| length > 0).map(|length| &rest[..length])
        });
        Self(CRC.checksum(tag.unwrap_or(key)) % SLOT_COUNT)
    }

    /// A SCAN cursor is a slot followed by 32 bits of position within it. One past the end
    /// belongs to the last slot, whose partition then reports that the scan is over.
    pub fn of_cursor(cursor: u64) -> Self {
        Self((cursor >> 32).min(u64::from(SLOT_COUNT) - 1) as u16)
    }
}

/// The slots `start..end`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SlotRange {
    pub start: u16,
    pub end: u16,
}

impl SlotRange {
    pub const ALL: Self = Self { start: 0, end: SLOT_COUNT };

    pub fn contains(self, slot: Slot) -> bool {
        (self.start..self.end).contains(&slot.0)
    }

    /// Divides all slots as evenly as stripes allow. `parts` is in `1..=MAX_PARTITIONS`.
    pub fn divide(parts: u16) -> impl Iterator<Item = Self> {
        assert!((1..=MAX_PARTITIONS).contains(&parts));
        let boundary = move |part: u16| {
            (u32::from(part) * u32::from(MAX_PARTITIONS) / u32::from(parts)) as u16 * STRIPE
        };
        (0..parts).map(move |part| Self { start: boundary(part), end: boundary(part + 1) })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn slots_equal_redis_clusters() {
        assert_eq!(Slot::of(b"123456789"), Slot(0x31C3));
        assert_eq!(Slot::of(b"foo"), Slot(12182));
        assert_eq!(Slot::of(b"a{foo}b{c}"), Slot(12182));
        assert_ne!(Slot::of(b"{}{foo}"), Slot(12182));
        assert_eq!(Slot::of(b"x{{foo}}"), Slot::of(b"{foo"));
    }

    #[test]
    fn divisions_cover_every_slot_once() {
        for parts in [1, 3, 7, 1000, MAX_PARTITIONS] {
            let mut next = 0;
            for range in SlotRange::divide(parts) {
                assert_eq!(range.start, next);
                assert!(range.end > range.start && range.end % STRIPE == 0);
                next = range.end;
            }
            assert_eq!(next, SLOT_COUNT);
        }
    }
}
