//! What a proxy asks of a partition. Within one process it is passed as it is.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use roost_redis::limits::{MAX_READ_BYTES, TABLES};
use roost_redis::table::{Access, Command};
use roost_redis::{Protocol, Reply};

use crate::node::request::Purpose;
use crate::node::response::Outcome;
use crate::node::{Arguments, Redirect, Replies, Request, RequestId, TraceParent};
use crate::{GroupId, MemberId, RequestUnits, TenantId};

/// One connection's commands for one partition, to run in order. Without commands it only asks
/// whether the node leads.
#[derive(Clone, Debug)]
pub struct Batch {
    pub partition: GroupId,
    pub tenant: TenantId,
    /// Present if any command may write.
    pub request_id: Option<RequestId>,
    pub table: u8,
    pub protocol: Protocol,
    pub commands: Arc<[Command]>,
    pub purpose: Option<Arc<Purpose>>,
    /// The partition's epoch that it was routed by. It runs in no other.
    pub epoch: u64,
    pub estimate: RequestUnits,
    /// Asks for [`Replies::lifetimes_ms`].
    pub wants_lifetimes: bool,
    /// For reads only: a follower may answer, if it is at most this stale.
    pub max_staleness: Option<Duration>,
    /// Its share of the limit on a reply, when several partitions are asked at once. The batch ends
    /// before a command that would read more.
    pub read_share_bytes: Option<usize>,
    /// Present if it is sampled.
    pub trace: Option<TraceParent>,
}

/// A batch that is larger than this is large, whatever its estimate.
const LARGE_BYTES: usize = 64 << 10;

impl Batch {
    /// A batch without commands.
    pub fn empty(tenant: TenantId, partition: GroupId, epoch: u64) -> Self {
        Self {
            partition,
            tenant,
            request_id: None,
            table: 0,
            protocol: Protocol::Resp2,
            commands: Arc::default(),
            purpose: None,
            epoch,
            estimate: RequestUnits::default(),
            wants_lifetimes: false,
            max_staleness: None,
            read_share_bytes: None,
            trace: None,
        }
    }

    /// False for a control request, such as one that waits for a key or fetches messages.
    pub fn runs_commands(&self) -> bool {
        !self.commands.is_empty()
            && matches!(self.purpose.as_deref(), None | Some(Purpose::Resume(_)))
    }

    pub fn max_read_bytes(&self) -> usize {
        self.read_share_bytes.map_or(MAX_READ_BYTES, |share| share.min(MAX_READ_BYTES))
    }

    pub fn writes(&self) -> bool {
        self.commands.iter().any(|command| command.spec.access == Access::Write)
    }

    /// Small batches never wait behind large ones, in a queue or on a stream.
    pub fn is_large(&self) -> bool {
        self.estimate > RequestUnits::LARGE || self.size_bytes() > LARGE_BYTES
    }

    pub fn size_bytes(&self) -> usize {
        let purpose = self.purpose.as_deref().map_or(0, Purpose::encoded_len);
        purpose + self.commands.iter().map(Command::size_bytes).sum::<usize>()
    }

    pub fn to_request(&self) -> Request {
        Request {
            partition: self.partition,
            tenant: self.tenant,
            request_id: self.request_id,
            table: self.table.into(),
            purpose: self.purpose.as_deref().cloned(),
            resp3: self.protocol == Protocol::Resp3,
            commands: self.commands.iter().map(|c| Arguments { args: c.args.clone() }).collect(),
            epoch: self.epoch,
            estimate: self.estimate.0,
            wants_lifetimes: self.wants_lifetimes,
            max_staleness_us: self.max_staleness.map(|bound| bound.as_micros() as u64),
            read_share_bytes: self.read_share_bytes.map(|bytes| bytes as u64),
            trace: self.trace,
        }
    }

    /// Fails on what this version cannot run, such as a command that a newer proxy knows.
    pub fn from_request(request: Request) -> Option<Self> {
        let commands = request.commands.into_iter().map(|c| Command::resolve(c.args).ok());
        Some(Self {
            partition: request.partition,
            tenant: request.tenant,
            request_id: request.request_id,
            table: u8::try_from(request.table).ok().filter(|&table| table < TABLES)?,
            protocol: if request.resp3 { Protocol::Resp3 } else { Protocol::Resp2 },
            purpose: request.purpose.map(Arc::new),
            commands: commands.collect::<Option<_>>()?,
            epoch: request.epoch,
            estimate: RequestUnits(request.estimate),
            wants_lifetimes: request.wants_lifetimes,
            max_staleness: request.max_staleness_us.map(Duration::from_micros),
            read_share_bytes: request.read_share_bytes.map(|bytes| bytes as usize),
            trace: request.trace,
        })
    }
}

impl Outcome {
    /// The answer to a batch that runs no commands.
    pub fn acknowledged() -> Self {
        Self::Done(Replies::default())
    }

    /// The attempt did not run and never will.
    pub fn refused(leader: Option<MemberId>) -> Self {
        Self::Redirect(Redirect { leader, may_have_run: false })
    }

    /// The attempt's writes may or may not commit.
    pub fn undecided(leader: Option<MemberId>) -> Self {
        Self::Redirect(Redirect { leader, may_have_run: true })
    }
}

impl Replies {
    pub fn cost(&self) -> RequestUnits {
        self.costs.iter().copied().map(RequestUnits).sum()
    }

    /// The first `count` replies alone, in memory of their own.
    pub fn prefix(&self, count: usize) -> Self {
        let lengths = self.lengths[..count].to_vec();
        let size_bytes = lengths.iter().map(|&length| length as usize).sum();
        Self {
            encoded: Bytes::copy_from_slice(&self.encoded[..size_bytes]),
            lengths,
            blocked: None,
            costs: self.costs.iter().take(count).copied().collect(),
            lifetimes_ms: self.lifetimes_ms.iter().take(count).copied().collect(),
            ..*self
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = Bytes> {
        let mut rest = self.encoded.clone();
        self.lengths.iter().map(move |&length| rest.split_to(length as usize))
    }
}

pub struct RepliesBuilder {
    encoded: Vec<u8>,
    lengths: Vec<u32>,
}

impl RepliesBuilder {
    pub fn new(count: usize) -> Self {
        Self { encoded: Vec::new(), lengths: Vec::with_capacity(count) }
    }

    pub fn push(&mut self, reply: Reply, protocol: Protocol) {
        let start = self.encoded.len();
        match reply {
            Reply::Encoded(frame) if start == 0 => self.encoded = frame,
            reply => reply.encode(protocol, &mut self.encoded),
        }
        if self.lengths.is_empty() && self.encoded.len() < LARGE_BYTES {
            // The others are most likely as long as the first.
            let others = self.lengths.capacity().saturating_sub(1);
            self.encoded.reserve((self.encoded.len() * others).min(LARGE_BYTES));
        }
        self.lengths.push((self.encoded.len() - start) as u32);
    }

    /// Takes the last reply back.
    pub fn pop(&mut self) {
        let length = self.lengths.pop().unwrap_or(0) as usize;
        self.encoded.truncate(self.encoded.len() - length);
        self.encoded.shrink_to(LARGE_BYTES);
    }

    pub fn lengths(&self) -> &[u32] {
        &self.lengths
    }

    pub fn size_bytes(&self) -> usize {
        self.encoded.len()
    }

    pub fn finish(self) -> Replies {
        Replies { encoded: self.encoded.into(), lengths: self.lengths, ..Replies::default() }
    }
}
