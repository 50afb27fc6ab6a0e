//! The path of a batch through the proxy, in stages that each call the next: auth, observe,
//! route, cache, quota, fan out, dispatch.
//!
//! A stage puts replies in place of a batch's commands. It may leave some
//! unanswered: to bound memory, to keep order, for the quota, or because their partition has split.
//! The connection writes out what is ready and sends the rest through in another pass.

mod auth;
mod cache;
mod dispatch;
mod fan_out;
mod merge;
mod observe;
mod quota;
mod refusal;
mod route;

use std::sync::Arc;
use std::time::Duration;

pub use auth::logged_out;
use bytes::Bytes;
pub use merge::merge;
pub use refusal::Refusal;
use roost_proto::node::request::Purpose;
use roost_proto::node::{Blocked, TraceParent, Waits};
use roost_proto::{RequestUnits, TenantId};
use roost_redis::slot::SlotRange;
use roost_redis::table::Command;
use roost_redis::{Protocol, Reply};
use roost_runtime::time::Instant;
pub use route::{CROSS_SLOT, common};

use crate::cache::{Budget, Fetched};
use crate::client::Client;
use crate::routing::{CoarseTimer, Failure, PartitionClient, Route, Routing, Tenant};

/// What one connection has pipelined, under one login, table and protocol.
pub struct Batch {
    pub client: Arc<Client>,
    pub login: Option<TenantId>,
    /// Set by auth. Without it, every item is answered.
    pub tenant: Option<Arc<Tenant>>,
    pub table: u8,
    pub protocol: Protocol,
    pub items: Vec<Item>,
    pub purpose: Option<Arc<Purpose>>,
    /// A node cut it short on its last pass.
    pub is_resumed: bool,
    /// Its commands have been counted.
    pub is_observed: bool,
    /// Its routes have turned out to be old, so what is unanswered must be routed again.
    pub has_moved: bool,
    /// It is charged, but neither delayed nor refused for a quota.
    pub is_admitted: bool,
    /// When it was read, plus what slow nodes have cost it. The tenant's longest wait counts from here.
    pub arrived: Instant,
    /// When its latest pass began.
    pub started: Instant,
    /// The quota let only a part of it run on its last pass.
    pub held_since: Option<Instant>,
    /// What the quota has yet to settle.
    pub spent: RequestUnits,
    /// Its reads may come from the cache or a follower, if the tenant allows that.
    pub may_be_stale: bool,
    /// It has waited for another batch's fetch.
    pub has_joined: bool,
    /// Replies that the cache accepts come back as [`Item::Fetched`].
    pub wants_lifetimes: bool,
    /// How far behind a follower may be, if one may answer.
    pub max_staleness: Option<Duration>,
    pub stopwatch: observe::Stopwatch,
    /// Over all of its passes.
    pub waits: Waits,
    /// Present if it is sampled.
    pub trace: Option<TraceParent>,
    /// The proxy has no room for a large reply, so a command with one stays unanswered.
    pub is_short_of_memory: bool,
    pub timer: CoarseTimer,
}

impl Batch {
    pub fn new(client: Arc<Client>, items: Vec<Item>, arrived: Instant) -> Self {
        Self {
            client,
            login: None,
            tenant: None,
            table: 0,
            protocol: Protocol::Resp2,
            items,
            purpose: None,
            is_resumed: false,
            is_observed: false,
            has_moved: false,
            is_admitted: false,
            arrived,
            started: arrived,
            held_since: None,
            spent: RequestUnits::default(),
            may_be_stale: false,
            has_joined: false,
            wants_lifetimes: false,
            max_staleness: None,
            stopwatch: Default::default(),
            waits: Waits::default(),
            trace: None,
            is_short_of_memory: false,
            timer: CoarseTimer::default(),
        }
    }

    /// Other items on behalf of this batch, for the stages further in.
    fn part(&self, items: Vec<Item>) -> Self {
        Self {
            login: self.login,
            tenant: self.tenant.clone(),
            table: self.table,
            protocol: self.protocol,
            started: self.started,
            wants_lifetimes: self.wants_lifetimes,
            max_staleness: self.max_staleness,
            trace: self.trace,
            ..Self::new(self.client.clone(), items, self.arrived)
        }
    }
}

/// What a partition said of a command that blocked.
pub struct Block {
    pub command: Command,
    pub route: Route,
    pub blocked: Blocked,
    pub timeout_reply: Bytes,
}

pub enum Item {
    New(Command),
    /// For one partition, by its position among the routes of the batch's tenant.
    Routed(Command, usize),
    /// For several partitions.
    Spanning(Command),
    /// For every slot but these, where it has run. The replies are arrays, and are joined.
    Remainder(Command, SlotRange),
    Answered(Bytes),
    /// An answer on its way to the cache.
    Fetched(Box<Fetched>),
    Blocked(Box<Block>),
    Failed(Failure),
}

impl Item {
    pub fn is_answered(&self) -> bool {
        matches!(self, Self::Answered(_) | Self::Fetched(_) | Self::Blocked(_) | Self::Failed(_))
    }

    fn is_spanning(&self) -> bool {
        matches!(self, Self::Spanning(_) | Self::Remainder(..))
    }

    /// Unless it is answered.
    pub fn command(&self) -> Option<&Command> {
        match self {
            Self::New(command)
            | Self::Routed(command, _)
            | Self::Spanning(command)
            | Self::Remainder(command, _) => Some(command),
            _ => None,
        }
    }

    pub fn into_reply(self) -> Option<Bytes> {
        match self {
            Self::Answered(reply) => Some(reply),
            Self::Failed(failure) => Some(failure.reply().to_bytes(Protocol::Resp2)),
            _ => None,
        }
    }

    pub fn error(error: &Reply) -> Self {
        Self::Answered(error.to_bytes(Protocol::Resp2))
    }

    /// Leaves a placeholder, which the caller must overwrite.
    fn take(&mut self) -> Self {
        std::mem::replace(self, Self::Failed(Failure::MayHaveRun))
    }
}

/// Every connection has room for the future of the whole stack, so each stage boxes its rare paths.
pub trait Stage: Clone + Send + Sync + 'static {
    fn run(&self, batch: &mut Batch) -> impl Future<Output = ()> + Send;

    /// For a batch of one item.
    fn answer(&self, mut batch: Batch) -> impl Future<Output = Item> + Send {
        async move {
            while !batch.items[0].is_answered() {
                self.run(&mut batch).await;
            }
            batch.items.swap_remove(0)
        }
    }
}

/// The stages that neither wait nor look at replies, around the others.
#[derive(Clone)]
struct Front<S> {
    inner: S,
    routing: Arc<Routing>,
}

impl<S: Stage> Stage for Front<S> {
    async fn run(&self, batch: &mut Batch) {
        auth::authorize(&self.routing, batch);
        let first = observe::begin(batch);
        route::assign(batch);
        self.inner.run(batch).await;
        observe::end(batch, first);
    }
}

pub fn stack(partitions: Arc<PartitionClient>, budget: Arc<Budget>) -> impl Stage {
    let routing = partitions.routing.clone();
    let dispatch = dispatch::Dispatch(partitions);
    let fan_out = fan_out::FanOut { inner: dispatch, routing: routing.clone() };
    Front { inner: cache::Caching { inner: quota::Admission(fan_out), budget }, routing }
}
