//! What goes into a [`Replica`](super::replica::Replica), and what comes out.

use std::collections::VecDeque;
use std::ops::Range;
use std::time::Duration;

use bytes::Bytes;
use roost_proto::raft::Applied;
use roost_proto::{MemberId, RequestUnits};
use roost_raft::Committed;
use roost_runtime::time::Instant;
use tempfile::TempPath;
use tokio::sync::oneshot;

use crate::fair::{Place, Work};

/// For the fair queues only: the tenant has paid for its replicas when it wrote.
const APPLIED_BYTES_PER_UNIT: u64 = 1024;

/// Well above a large batch. A proposal of many small writes must be applied in the queue that they
/// were evaluated in, or their tenant would lose its time slices there meanwhile.
const LARGE_APPLY: RequestUnits = RequestUnits::whole(500);

/// A shorter time slice or queue explains no long wait. Its cause is elsewhere, such as the log.
pub const LONG_WAIT: Duration = Duration::from_millis(100);

/// One short stretch of a partition's work, as its replica is told of it.
#[derive(Clone, Copy)]
pub struct TimeSlice {
    pub work: Work,
    pub place: Place,
    pub now: Instant,
    /// `None` for a replica that is in no group.
    pub role: Option<Role>,
    /// Requests before this mark of the inbox had arrived before the role was read.
    pub mark: u64,
}

/// What Raft knows of the replica.
#[derive(Clone, Copy, Debug)]
pub enum Role {
    /// With a lease, no other replica had taken over when the time slice's mark was taken.
    Leader {
        term: u64,
        has_lease: bool,
    },
    Follower {
        leader: Option<MemberId>,
    },
}

impl TimeSlice {
    pub fn may_block(&self) -> bool {
        self.place.deadline().is_none()
    }

    /// Whether it is in a cycle whose time is up.
    pub fn is_over(&self) -> bool {
        self.place.deadline().is_some_and(|deadline| Instant::now() > deadline)
    }

    /// Comes before work that may block or take long. In a cycle it ends the step.
    pub fn expect_thread(&self) -> Result<(), Pause> {
        if self.may_block() { Ok(()) } else { Err(Pause::NeedsThread) }
    }

    /// Where a proxy should try next.
    pub fn other_leader(&self) -> Option<MemberId> {
        match self.role? {
            Role::Leader { .. } => None,
            Role::Follower { leader } => leader,
        }
    }
}

/// Why a step has ended before its time slice did. The next step goes on from there.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Pause {
    NeedsThread,
    /// Its actions must be performed before it applies anything more.
    MustAct,
}

pub struct Entry {
    pub committed: Committed,
    /// When this node queued it for its log, and when that was durable, if that is still known.
    pub sync: Option<Range<Instant>>,
}

impl Entry {
    pub fn size_bytes(&self) -> usize {
        self.committed.data.as_ref().map_or(0, Bytes::len)
    }

    pub fn cost(&self) -> RequestUnits {
        RequestUnits::whole((self.size_bytes() as u64).div_ceil(APPLIED_BYTES_PER_UNIT))
    }
}

/// Dropping a `done` says that its event has been handled.
pub enum Event {
    Detach(oneshot::Sender<()>),
    Salvage(oneshot::Sender<()>),
    Apply(Applying),
    Install {
        staged: TempPath,
        done: oneshot::Sender<()>,
    },
    ProposalFailed {
        serial: u64,
    },
    /// A majority did or did not confirm `term` after the requests before `mark` had come.
    Confirmation {
        term: u64,
        mark: u64,
        confirmed: bool,
    },
    /// A follower has applied all that was committed at this time, or has failed to find out.
    CaughtUp(Option<Instant>),
    Check(u64),
}

pub struct Applying {
    pub entries: VecDeque<Entry>,
    /// Raft's state once the last of them is applied.
    pub applied: Applied,
    pub _done: oneshot::Sender<()>,
}

impl Event {
    pub fn work(&self) -> Work {
        match self {
            Self::Apply(Applying { entries, .. })
                if entries.iter().map(Entry::cost).sum::<RequestUnits>() > LARGE_APPLY =>
            {
                Work::LargeApply
            }
            Self::Install { .. } => Work::LargeApply,
            _ => Work::SmallApply,
        }
    }
}

#[derive(Debug, PartialEq, Eq)]
pub enum Action {
    /// Comes back as a committed entry, or as [`Event::ProposalFailed`].
    Propose { term: u64, serial: u64, entry: Bytes },
    /// Comes back as [`Event::Confirmation`].
    Confirm { term: u64, mark: u64 },
    /// Comes back as [`Event::CaughtUp`].
    CatchUp,
    /// The followers should hear of the last commit at once.
    AnnounceCommit,
    /// Takes a checksum of the store as it is now, which is at `index`.
    Checksum { ids: Vec<u64>, index: u64 },
}
