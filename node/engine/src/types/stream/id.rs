use std::fmt;

use super::store::Stored;
use crate::codec::Reader;

/// An entry's id.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Id {
    pub ms: u64,
    pub sequence: u64,
}

impl Id {
    pub const MIN: Self = Self::from_bits(0);
    pub const MAX: Self = Self::from_bits(u128::MAX);

    pub fn next(self) -> Option<Self> {
        self.to_bits().checked_add(1).map(Self::from_bits)
    }

    pub fn previous(self) -> Option<Self> {
        self.to_bits().checked_sub(1).map(Self::from_bits)
    }

    pub const fn from_bits(bits: u128) -> Self {
        Self { ms: (bits >> 64) as u64, sequence: bits as u64 }
    }

    pub fn to_bits(self) -> u128 {
        u128::from(self.ms) << 64 | u128::from(self.sequence)
    }

    /// Writes the time as the difference from that of `base`, which is short if that is just below.
    pub(super) fn write_after(self, base: Self, out: &mut Vec<u8>) {
        self.ms.wrapping_sub(base.ms).write(out);
        self.sequence.write(out);
    }

    pub(super) fn read_after(base: Self, reader: &mut Reader) -> Self {
        Self { ms: base.ms.wrapping_add(reader.varint()), sequence: reader.varint() }
    }
}

impl Stored for Id {
    fn write(&self, out: &mut Vec<u8>) {
        self.write_after(Self::MIN, out);
    }

    fn read(reader: &mut Reader) -> Self {
        Self::read_after(Self::MIN, reader)
    }
}

impl fmt::Display for Id {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        write!(out, "{}-{}", self.ms, self.sequence)
    }
}
