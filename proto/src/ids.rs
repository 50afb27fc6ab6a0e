//! Ids. None is ever reused.

use std::fmt;

macro_rules! id {
    ($(#[$doc:meta])* $name:ident, $wire:ident, $format:literal) => {
        $(#[$doc])*
        #[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, prost::Message)]
        pub struct $name(#[prost($wire, tag = "1")] pub u64);

        impl fmt::Display for $name {
            fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
                write!(formatter, $format, self.0)
            }
        }
    };
}

id!(
    /// Drawn at random when the meta group is founded.
    ClusterId, fixed64, "{:016x}"
);
id!(
    /// A data directory's identity, drawn at random. A process that lost its disk has a new one.
    MemberId, fixed64, "{:016x}"
);
id!(
    /// One run of one proxy, drawn at random.
    SessionId, fixed64, "{:016x}"
);
id!(TenantId, uint64, "{}");
id!(
    /// A Raft group: a partition, or the meta group.
    GroupId, uint64, "{}"
);
