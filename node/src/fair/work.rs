//! The kinds of time slice that a partition can ask for.

use std::ops::{BitOr, BitOrAssign};

use roost_proto::Batch;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Class {
    SmallRead,
    SmallWrite,
    LargeRead,
    LargeWrite,
}

impl Class {
    pub const ALL: [Self; 4] =
        [Self::SmallRead, Self::SmallWrite, Self::LargeRead, Self::LargeWrite];

    pub fn of(batch: &Batch) -> Self {
        // Control requests keep their order among themselves.
        if !batch.runs_commands() {
            return Self::SmallRead;
        }
        Self::ALL[usize::from(batch.is_large()) * 2 + usize::from(batch.writes())]
    }

    pub fn is_write(self) -> bool {
        matches!(self, Self::SmallWrite | Self::LargeWrite)
    }

    pub fn is_large(self) -> bool {
        matches!(self, Self::LargeRead | Self::LargeWrite)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Work {
    Requests(Class),
    /// Committed entries and other news from Raft. They are charged as writes, but never held back.
    SmallApply,
    LargeApply,
    /// Expiry, collection, eviction and preparing a split.
    Background,
}

impl Work {
    pub const ALL: [Self; 7] = [
        Self::Requests(Class::SmallRead),
        Self::Requests(Class::SmallWrite),
        Self::Requests(Class::LargeRead),
        Self::Requests(Class::LargeWrite),
        Self::SmallApply,
        Self::LargeApply,
        Self::Background,
    ];

    pub fn class(self) -> Option<Class> {
        match self {
            Self::Requests(class) => Some(class),
            Self::SmallApply => Some(Class::SmallWrite),
            Self::LargeApply => Some(Class::LargeWrite),
            Self::Background => None,
        }
    }
}

/// A set of kinds of work.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Demand(u8);

impl Demand {
    pub const NOTHING: Self = Self(0);
    pub const REQUESTS: Self = Self(0b1111);
    pub const EVERYTHING: Self = Self(0b111_1111);

    pub fn without(self, other: Self) -> Self {
        Self(self.0 & !other.0)
    }

    pub fn has(self, work: Work) -> bool {
        self.0 & Self::from(work).0 != 0
    }

    pub fn iter(self) -> impl Iterator<Item = Work> {
        Work::ALL.into_iter().filter(move |&work| self.has(work))
    }
}

impl From<Work> for Demand {
    fn from(work: Work) -> Self {
        Self(match work {
            Work::Requests(class) => 1 << class as u8,
            Work::SmallApply => 1 << 4,
            Work::LargeApply => 1 << 5,
            Work::Background => 1 << 6,
        })
    }
}

impl<T: Into<Self>> BitOr<T> for Demand {
    type Output = Self;

    fn bitor(self, other: T) -> Self {
        Self(self.0 | other.into().0)
    }
}

impl<T: Into<Self>> BitOrAssign<T> for Demand {
    fn bitor_assign(&mut self, other: T) {
        *self = *self | other;
    }
}
