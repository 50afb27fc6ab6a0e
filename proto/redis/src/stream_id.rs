//! The id of an entry in a stream.

use std::fmt;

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

    pub fn from_be_bytes(bytes: [u8; 16]) -> Self {
        Self::from_bits(u128::from_be_bytes(bytes))
    }

    /// These bytes sort as the ids do.
    pub fn to_be_bytes(self) -> [u8; 16] {
        self.to_bits().to_be_bytes()
    }
}

impl fmt::Display for Id {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        write!(out, "{}-{}", self.ms, self.sequence)
    }
}
