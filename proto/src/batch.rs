//! What a proxy asks of a partition. Within one process it is passed as it is.

use std::sync::Arc;

use bytes::Bytes;
use roost_redis::limits::TABLES;
use roost_redis::table::Command;
use roost_redis::{Protocol, Reply};

use crate::node::request::Purpose;
use crate::node::response::Outcome;
use crate::node::{Arguments, Redirect, Replies, Request, Ticket};
use crate::{GroupId, MemberId, TenantId};

/// One connection's commands for one partition, to run in order. Without commands it only asks
/// whether the node leads.
#[derive(Clone, Debug)]
pub struct Batch {
    pub partition: GroupId,
    pub tenant: TenantId,
    /// Present if any command may write.
    pub ticket: Option<Ticket>,
    pub table: u8,
    pub protocol: Protocol,
    pub commands: Arc<[Command]>,
    pub purpose: Option<Arc<Purpose>>,
}

impl Batch {
    pub fn size_bytes(&self) -> usize {
        let purpose = self.purpose.as_deref().map_or(0, Purpose::encoded_len);
        purpose + self.commands.iter().map(Command::size_bytes).sum::<usize>()
    }

    pub fn to_request(&self) -> Request {
        Request {
            partition: self.partition,
            tenant: self.tenant,
            ticket: self.ticket,
            table: self.table.into(),
            purpose: self.purpose.as_deref().cloned(),
            resp3: self.protocol == Protocol::Resp3,
            commands: self.commands.iter().map(|c| Arguments { args: c.args.clone() }).collect(),
        }
    }

    /// Fails on what this version cannot run, such as a command that a newer proxy knows.
    pub fn from_request(request: Request) -> Option<Self> {
        let commands = request.commands.into_iter().map(|c| Command::resolve(c.args).ok());
        Some(Self {
            partition: request.partition,
            tenant: request.tenant,
            ticket: request.ticket,
            table: u8::try_from(request.table).ok().filter(|&table| table < TABLES)?,
            protocol: if request.resp3 { Protocol::Resp3 } else { Protocol::Resp2 },
            purpose: request.purpose.map(Arc::new),
            commands: commands.collect::<Option<_>>()?,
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
    pub fn iter(&self) -> impl Iterator<Item = Bytes> {
        let mut rest = self.encoded.clone();
        self.lengths.iter().map(move |&length| rest.split_to(length as usize))
    }
}

#[derive(Default)]
pub struct RepliesBuilder {
    encoded: Vec<u8>,
    lengths: Vec<u32>,
}

impl RepliesBuilder {
    pub fn push(&mut self, reply: &Reply, protocol: Protocol) {
        let start = self.encoded.len();
        reply.encode(protocol, &mut self.encoded);
        self.lengths.push((self.encoded.len() - start) as u32);
    }

    pub fn size_bytes(&self) -> usize {
        self.encoded.len()
    }

    pub fn finish(self) -> Replies {
        Replies { encoded: self.encoded.into(), lengths: self.lengths, ..Replies::default() }
    }
}
