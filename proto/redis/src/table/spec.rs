//! One row of the command table.

use bytes::Bytes;

use crate::integer;

#[derive(Clone, Copy, Debug)]
pub struct Spec {
    /// In lower case. A subcommand is `container|subcommand`.
    pub name: &'static str,
    /// Counts the name too. Negative means "at least".
    pub arity: i16,
    pub access: Access,
    pub keys: Keys,
    pub spread: Spread,
    /// It may wait for a write to one of its keys.
    pub is_blocking: bool,
    /// Redis's `denyoom`: it is refused while the tenant's storage, or a disk, is full.
    pub adds_data: bool,
    /// A read whose reply depends only on its arguments and on the values of its declared keys.
    pub is_cacheable: bool,
    pub runs_script: bool,
    /// How Roost differs from Redis 7.2 here, and why. Empty if it does not.
    pub difference: &'static str,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    /// The proxy answers it.
    Connection,
    Read,
    /// May change data, so a retry must not run it again.
    Write,
    /// It makes no sense here. Its error is the spec's `difference`.
    Refused,
    /// Only names subcommands.
    Container,
}

/// Which arguments are keys. Position 0 is the command's name.
#[derive(Clone, Copy, Debug)]
pub enum Keys {
    None,
    /// Every `step`th from `first` to `last`; a negative `last` counts from the end.
    Range {
        first: u8,
        last: i8,
        step: u8,
    },
    /// The argument at `count_at` says how many keys follow it. With `destination`, position 1
    /// is a key too.
    Counted {
        count_at: u8,
        destination: bool,
    },
    /// The positions depend on options. The function must accept any arguments of a valid arity.
    Found(fn(&[Bytes]) -> Vec<usize>),
}

/// How a sharded tenant runs a command that reaches beyond one slot.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Spread {
    /// Its keys must share a slot. Without keys, any partition can answer.
    OneSlot,
    /// Each partition gets its own keys, with the arguments that follow each.
    ByKey(Merge),
    /// Each partition gets the whole command.
    Everywhere(Merge),
    /// The cursor at position 1 names the slot.
    ByCursor,
    /// Refused with this error.
    Refused(&'static str),
}

/// How the partitions' replies become one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Merge {
    AllOk,
    Sum,
    /// Arrays with one item per key, put back in the order of the keys.
    PerKey,
    Concatenate,
    /// One of the replies that are not null, at random.
    AnyOne,
}

impl Spec {
    const fn new(name: &'static str, arity: i16, access: Access, keys: Keys) -> Self {
        Self {
            name,
            arity,
            access,
            keys,
            spread: Spread::OneSlot,
            is_blocking: false,
            adds_data: false,
            is_cacheable: false,
            runs_script: false,
            difference: "",
        }
    }

    /// A read of the key at position 1.
    pub(super) const fn read(name: &'static str, arity: i16) -> Self {
        Self::new(name, arity, Access::Read, Keys::None).key_range(1, 1, 1)
    }

    /// A write of the key at position 1.
    pub(super) const fn write(name: &'static str, arity: i16) -> Self {
        Self::new(name, arity, Access::Write, Keys::None).key_range(1, 1, 1)
    }

    pub(super) const fn connection(name: &'static str, arity: i16) -> Self {
        Self::new(name, arity, Access::Connection, Keys::None)
    }

    pub(super) const fn refused(name: &'static str, reason: &'static str) -> Self {
        Self::new(name, -1, Access::Refused, Keys::None).differs(reason)
    }

    pub(super) const fn container(name: &'static str) -> Self {
        Self::new(name, -2, Access::Container, Keys::None)
    }

    pub const fn keys(self, keys: Keys) -> Self {
        Self { keys, ..self }
    }

    pub const fn key_range(self, first: u8, last: i8, step: u8) -> Self {
        self.keys(Keys::Range { first, last, step })
    }

    pub const fn keyless(self) -> Self {
        self.keys(Keys::None)
    }

    /// The argument at `count_at` says how many keys follow it.
    pub const fn counted_keys(self, count_at: u8) -> Self {
        self.keys(Keys::Counted { count_at, destination: false })
    }

    pub const fn spread(self, spread: Spread) -> Self {
        Self { spread, ..self }
    }

    /// It has no keys, and runs on every partition.
    pub const fn everywhere(self, merge: Merge) -> Self {
        self.keyless().spread(Spread::Everywhere(merge))
    }

    pub const fn blocking(self) -> Self {
        Self { is_blocking: true, ..self }
    }

    pub const fn adding(self) -> Self {
        Self { adds_data: true, ..self }
    }

    pub const fn cacheable(self) -> Self {
        Self { is_cacheable: true, ..self }
    }

    pub const fn scripted(self) -> Self {
        Self { runs_script: true, ..self }
    }

    pub const fn differs(self, difference: &'static str) -> Self {
        Self { difference, ..self }
    }

    /// COMMAND alone both has subcommands and runs without one.
    pub fn has_subcommands(&self) -> bool {
        self.access == Access::Container || self.name == "command"
    }

    pub fn accepts_arity(&self, count: usize) -> bool {
        let arity = usize::from(self.arity.unsigned_abs());
        if self.arity < 0 { count >= arity } else { count == arity }
    }

    /// A malformed key count gives no keys; the command then reports it.
    pub fn key_positions(&self, args: &[Bytes]) -> impl Iterator<Item = usize> + use<> {
        let (listed, range, step) = match self.keys {
            Keys::None => (Vec::new(), 0..0, 1),
            Keys::Range { first, last, step } => {
                let from_end = || (args.len() + 1).saturating_sub(last.unsigned_abs().into());
                let end = usize::try_from(last).map_or_else(|_| from_end(), |last| last + 1);
                (Vec::new(), first.into()..end.min(args.len()), step.into())
            }
            Keys::Counted { count_at, destination } => {
                let first = usize::from(count_at) + 1;
                let count = args
                    .get(first - 1)
                    .and_then(|count| usize::try_from(integer::parse(count)?).ok())
                    .filter(|&count| count <= args.len() - first);
                (Vec::from_iter(destination.then_some(1)), first..first + count.unwrap_or(0), 1)
            }
            Keys::Found(find) => (find(args), 0..0, 1),
        };
        listed.into_iter().chain(range.step_by(step))
    }
}
