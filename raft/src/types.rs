//! openraft's types, and their conversion to and from ours.

use std::collections::BTreeSet;
use std::fmt;

use bytes::Bytes;
use openraft::impls::leader_id_std::LeaderId;
use openraft::type_config::alias;
use openraft::{EmptyNode, EntryPayload};
use roost_proto::MemberId;
use roost_proto::raft::entry::Payload;
use roost_proto::raft::{self as wire};

openraft::declare_raft_types!(
    pub Types:
        D = Data,
        R = (),
        NodeId = MemberId,
        Node = EmptyNode,
        LeaderId = LeaderId<u64, MemberId>,
        AsyncRuntime = crate::cycle::CycleRuntime,
);

pub type Entry = alias::EntryOf<Types>;
pub type LogId = alias::LogIdOf<Types>;
pub type Vote = alias::VoteOf<Types>;
pub type Membership = openraft::Membership<MemberId, EmptyNode>;
pub type SnapshotMeta = alias::SnapshotMetaOf<Types>;
pub type Metrics = openraft::RaftMetrics<Types>;

/// Prints only its size, so that tenants' values never reach a log file.
#[derive(Clone)]
pub struct Data(pub Bytes);

impl fmt::Display for Data {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{} bytes", self.0.len())
    }
}

impl fmt::Debug for Data {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, formatter)
    }
}

/// Appends beyond this go on a link of their own, and yield to smaller ones in the log.
pub const LARGE_APPEND_BYTES: usize = 64 << 10;

pub fn entry_bytes(entry: &Entry) -> usize {
    const OVERHEAD_BYTES: usize = 64;
    OVERHEAD_BYTES + if let EntryPayload::Normal(data) = &entry.payload { data.0.len() } else { 0 }
}

/// Converts one of openraft's types to and from its message in `raft.proto`.
pub trait WireForm: Sized {
    type Wire;
    fn to_wire(&self) -> Self::Wire;
    fn from_wire(wire: Self::Wire) -> Self;
}

impl<T: WireForm> WireForm for Option<T> {
    type Wire = Option<T::Wire>;

    fn to_wire(&self) -> Self::Wire {
        self.as_ref().map(T::to_wire)
    }

    fn from_wire(wire: Self::Wire) -> Self {
        wire.map(T::from_wire)
    }
}

impl WireForm for LogId {
    type Wire = wire::Position;

    fn to_wire(&self) -> Self::Wire {
        wire::Position { term: self.leader_id.term, index: self.index }
    }

    fn from_wire(wire: Self::Wire) -> Self {
        Self::new(alias::CommittedLeaderIdOf::<Types>::new(wire.term), wire.index)
    }
}

impl WireForm for Vote {
    type Wire = wire::Vote;

    fn to_wire(&self) -> Self::Wire {
        let LeaderId { term, voted_for } = self.leader_id;
        wire::Vote { term, candidate: voted_for, committed: self.committed }
    }

    fn from_wire(wire: Self::Wire) -> Self {
        let leader_id = LeaderId { term: wire.term, voted_for: wire.candidate };
        Self { leader_id, committed: wire.committed }
    }
}

impl WireForm for Membership {
    type Wire = wire::Membership;

    fn to_wire(&self) -> Self::Wire {
        let voters = |ids: &BTreeSet<_>| wire::Voters { ids: ids.iter().copied().collect() };
        wire::Membership {
            voters: self.get_joint_config().iter().map(voters).collect(),
            learners: self.non_write_voter_ids().collect(),
        }
    }

    fn from_wire(wire: Self::Wire) -> Self {
        if wire.voters.is_empty() {
            return Self::default();
        }
        let voters = wire.voters.into_iter().map(|voters| voters.ids.into_iter().collect());
        Self::new_with_defaults(voters.collect(), wire.learners)
    }
}

impl WireForm for Entry {
    type Wire = wire::Entry;

    fn to_wire(&self) -> Self::Wire {
        let payload = match &self.payload {
            EntryPayload::Blank => None,
            EntryPayload::Normal(data) => Some(Payload::Data(data.0.clone())),
            EntryPayload::Membership(membership) => Some(Payload::Membership(membership.to_wire())),
        };
        wire::Entry { position: self.log_id.to_wire(), payload }
    }

    fn from_wire(wire: Self::Wire) -> Self {
        let payload = match wire.payload {
            None => EntryPayload::Blank,
            Some(Payload::Data(data)) => EntryPayload::Normal(Data(data)),
            Some(Payload::Membership(wire)) => EntryPayload::Membership(WireForm::from_wire(wire)),
        };
        Self { log_id: LogId::from_wire(wire.position), payload }
    }
}

impl WireForm for SnapshotMeta {
    type Wire = wire::Applied;

    fn to_wire(&self) -> Self::Wire {
        wire::Applied {
            position: self.last_log_id.to_wire(),
            membership_position: self.last_membership.log_id().to_wire(),
            membership: self.last_membership.membership().to_wire(),
        }
    }

    fn from_wire(wire: Self::Wire) -> Self {
        let last_membership = openraft::StoredMembership::new(
            WireForm::from_wire(wire.membership_position),
            WireForm::from_wire(wire.membership),
        );
        Self { last_log_id: WireForm::from_wire(wire.position), last_membership }
    }
}
