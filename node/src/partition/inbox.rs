//! What is waiting for a partition's time slices, and what it refuses to let wait.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use futures_util::future::BoxFuture;
use roost_engine::TableKey;
use roost_proto::common::Limit;
use roost_proto::node::Throttled;
use roost_proto::node::request::Purpose;
use roost_proto::{Batch, RequestUnits};
use roost_runtime::rate::TokenBucket;
use roost_runtime::thread::CpuClock;
use roost_runtime::time::Instant;

use super::caller::Caller;
use super::events::Event;
use crate::fair::{Class, Demand, Owner, Work};
use crate::tenant::{Settings, Tenant};

const REQUEST_OVERHEAD_BYTES: usize = 512;
const BUFFER_RETRY: Duration = Duration::from_millis(10);
const QUOTA_DEPTH: Duration = Duration::from_millis(100);

/// Once a request has waited this long, the partition asks for no other class of time slice. It can run
/// only one at a time, so a class whose queue is always free would otherwise starve the others.
const OVERDUE_AFTER: Duration = Duration::from_millis(5);

/// How long an element is kept for a woken waiter before the next is woken for it.
pub const CLAIM_TIMEOUT: Duration = Duration::from_secs(1);

/// A request waits for claims no longer than this in all, even if new ones keep coming.
const MAX_DEFERRAL: Duration = CLAIM_TIMEOUT.saturating_mul(2);

pub struct Request {
    pub batch: Batch,
    pub caller: Caller,
    /// How many came before it.
    pub ordinal: u64,
    pub size_bytes: u64,
    /// The key whose claims it last waited for, and when it first waited for any.
    pub deferral: Option<(TableKey, Instant)>,
}

impl Request {
    /// Whether it has been deferred for long enough.
    pub fn must_run(&self, now: Instant) -> bool {
        self.deferral.as_ref().is_some_and(|(_, since)| now - *since > MAX_DEFERRAL)
    }

    /// Whether the claims that deferred it still do.
    pub fn is_held(&self, now: Instant, is_claimed: impl Fn(&TableKey) -> bool) -> bool {
        self.deferral.as_ref().is_some_and(|(key, _)| is_claimed(key)) && !self.must_run(now)
    }
}

#[derive(Default)]
pub struct Inbox {
    /// Each source of events waits for its last one before it sends another.
    pub events: Vec<Event>,
    /// Something has changed that the replica has not looked at.
    pub has_news: bool,
    /// Work that the scheduler need not be told of.
    pub announced: Demand,
    pub owner: Owner,
    /// By class. A connection has one batch in flight, so only different connections overtake.
    lanes: [VecDeque<Request>; Class::ALL.len()],
    /// Those that wait for claims, each with its class.
    deferred: Vec<(Class, Request)>,
    /// When the time slice that is under way began, and its thread's clock.
    pub slice: Option<(Instant, CpuClock)>,
    /// Tasks that hold the memory of large replies. The driver starts them when the time slice ends.
    pub lease_holders: Vec<BoxFuture<'static, ()>>,
    arrivals: u64,
    quota: Option<TokenBucket>,
    tenant: Arc<Tenant>,
    buffer_limit_bytes: u64,
}

impl Inbox {
    pub fn new(tenant: Arc<Tenant>) -> Self {
        Self { owner: Owner { tenant: tenant.id, weight: 1 }, tenant, ..Self::default() }
    }

    pub fn configure(&mut self, settings: &Settings, now: Instant) {
        self.owner.weight = settings.weight;
        self.buffer_limit_bytes = settings.buffer_limit_bytes;
        self.quota = settings.partition_quota.map(|rate| {
            let mut quota =
                self.quota.take().unwrap_or_else(|| TokenBucket::new(rate, QUOTA_DEPTH, now));
            quota.set_rate(rate, now);
            quota
        });
    }

    /// Takes the batch's estimate from the partition's quota, or refuses it. Control requests always
    /// pass: they are few, and they are how buffers are freed and leaders found.
    pub fn admit(&mut self, batch: &Batch, now: Instant) -> Result<(), Throttled> {
        let refusal = |limit: Limit, wait: Duration| Throttled {
            limit: limit.into(),
            retry_after_us: wait.as_micros() as u64,
        };
        if !batch.runs_commands() {
            return Ok(());
        }
        // A woken command was admitted before it blocked.
        let is_new = !matches!(batch.purpose.as_deref(), Some(Purpose::Resume(_)));
        if is_new && self.tenant.buffered_bytes.load(Ordering::Relaxed) > self.buffer_limit_bytes {
            return Err(refusal(Limit::Buffers, BUFFER_RETRY));
        }
        if let Some(quota) = &mut self.quota {
            if let Some(wait) = quota.wait(now)
                && is_new
            {
                return Err(refusal(Limit::PartitionQuota, wait));
            }
            quota.take(batch.estimate);
        }
        Ok(())
    }

    pub fn settle(&mut self, batch: &Batch, cost: RequestUnits) {
        if batch.runs_commands()
            && let Some(quota) = &mut self.quota
        {
            quota.settle(batch.estimate, cost);
        }
    }

    pub fn push(&mut self, class: Class, batch: Batch, caller: Caller) {
        let size_bytes = (batch.size_bytes() + REQUEST_OVERHEAD_BYTES) as u64;
        self.tenant.buffered_bytes.fetch_add(size_bytes, Ordering::Relaxed);
        let ordinal = self.arrivals;
        self.arrivals += 1;
        let request = Request { batch, caller, ordinal, size_bytes, deferral: None };
        self.lanes[class as usize].push_back(request);
    }

    /// Takes back a request that was popped, and keeps it out of its lane.
    pub fn defer(&mut self, class: Class, request: Request) {
        self.tenant.buffered_bytes.fetch_add(request.size_bytes, Ordering::Relaxed);
        self.deferred.push((class, request));
    }

    /// Puts the deferred requests that are no longer held back in their old places.
    pub fn release(&mut self, now: Instant, is_claimed: impl Fn(&TableKey) -> bool) {
        for (class, request) in self.deferred.extract_if(.., |it| !it.1.is_held(now, &is_claimed)) {
            let lane = &mut self.lanes[class as usize];
            lane.insert(lane.partition_point(|it| it.ordinal < request.ordinal), request);
        }
    }

    /// When the request that has waited longest for a time slice came.
    pub fn oldest_arrival(&self) -> Option<Instant> {
        self.lanes.iter().filter_map(|lane| Some(lane.front()?.caller.arrived)).min()
    }

    /// A mark that covers every request that has come so far.
    pub fn mark(&self) -> u64 {
        self.arrivals
    }

    /// The oldest request of a class, if it came before `mark` was taken.
    pub fn pop_before(&mut self, class: Class, mark: u64) -> Option<Request> {
        let request = self.lanes[class as usize].pop_front_if(|request| request.ordinal < mark)?;
        self.tenant.buffered_bytes.fetch_sub(request.size_bytes, Ordering::Relaxed);
        Some(request)
    }

    /// The first batches of a class before `mark`, until they have `commands` together.
    pub fn peek(&self, class: Class, mark: u64, commands: usize) -> Vec<Batch> {
        let mut seen = 0;
        let is_wanted = |request: &&Request| {
            let has_room = seen < commands;
            seen += request.batch.commands.len();
            has_room && request.ordinal < mark
        };
        let wanted = self.lanes[class as usize].iter().take_while(is_wanted);
        wanted.map(|request| request.batch.clone()).collect()
    }

    /// What the requests before `mark` call for, and whether one is so overdue that the other classes
    /// must wait.
    pub fn demand(&self, mark: u64, now: Instant) -> (Demand, bool) {
        let is_overdue =
            |head: &Request| now.saturating_duration_since(head.caller.arrived) > OVERDUE_AFTER;
        let heads = Class::ALL.into_iter().zip(&self.lanes).filter_map(|(class, lane)| {
            let head = lane.front().filter(|head| head.ordinal < mark)?;
            Some((Work::Requests(class), head))
        });
        match heads.clone().min_by_key(|(_, head)| head.ordinal) {
            Some((work, oldest)) if is_overdue(oldest) => (work.into(), true),
            _ => (heads.fold(Demand::NOTHING, |demand, (work, _)| demand | work), false),
        }
    }
}

#[cfg(test)]
mod tests {
    use roost_proto::{GroupId, TenantId};
    use roost_redis::table::Command;

    use super::*;

    fn inbox(partition_quota: Option<f64>, buffer_limit_bytes: u64, now: Instant) -> Inbox {
        let mut inbox = Inbox::new(Arc::default());
        inbox.configure(
            &Settings { partition_quota, buffer_limit_bytes, ..Settings::default() },
            now,
        );
        inbox
    }

    fn caller(now: Instant) -> Caller {
        Caller::new(tokio::sync::oneshot::channel().0, now, 0)
    }

    fn batch(estimate: u64) -> Batch {
        Batch {
            commands: [Command::resolve(vec!["GET".into(), "key".into()]).unwrap()].into(),
            estimate: RequestUnits::whole(estimate),
            ..Batch::empty(TenantId(0), GroupId(1), 1)
        }
    }

    #[test]
    fn the_quota_settles_with_the_real_cost_and_never_refuses_a_probe() {
        let now = Instant::now();
        let mut inbox = inbox(Some(1000.0), u64::MAX, now);
        assert_eq!(inbox.admit(&batch(1), now), Ok(()));
        inbox.settle(&batch(1), RequestUnits::whole(2100));
        let refusal = inbox.admit(&batch(1), now).unwrap_err();
        assert_eq!((refusal.limit(), refusal.retry_after_us / 1000), (Limit::PartitionQuota, 2000));
        assert_eq!(inbox.admit(&Batch::empty(TenantId(0), GroupId(1), 1), now), Ok(()));
    }

    #[test]
    fn full_buffers_refuse_until_they_drain() {
        let now = Instant::now();
        let mut inbox = inbox(None, 1, now);
        inbox.push(Class::SmallRead, batch(1), caller(now));
        assert_eq!(inbox.admit(&batch(1), now).unwrap_err().limit(), Limit::Buffers);
        assert!(inbox.pop_before(Class::SmallRead, 1).is_some());
        assert_eq!(inbox.admit(&batch(1), now), Ok(()));
    }

    #[test]
    fn a_deferred_request_keeps_its_place_and_waits_only_so_long() {
        let now = Instant::now();
        let class = Class::SmallRead;
        let mut inbox = inbox(None, u64::MAX, now);
        (0..2).for_each(|_| inbox.push(class, batch(1), caller(now)));
        let first = inbox.pop_before(class, 9).unwrap();
        inbox.defer(class, Request { deferral: Some(((0, "key".into()), now)), ..first });
        inbox.release(now + MAX_DEFERRAL, |_| true);
        assert_eq!(inbox.peek(class, 9, 9).len(), 1);
        inbox.release(now + 2 * MAX_DEFERRAL, |_| true);
        let order = std::iter::from_fn(|| Some(inbox.pop_before(class, 9)?.ordinal));
        assert_eq!(Vec::from_iter(order), [0, 1]);
        assert_eq!(inbox.tenant.buffered_bytes.load(Ordering::Relaxed), 0);
    }

    #[test]
    fn small_requests_overtake_large_ones_but_not_for_long() {
        let now = Instant::now();
        let [large, small] = [Class::LargeRead, Class::SmallRead];
        let mut inbox = inbox(None, u64::MAX, now);
        [large, small].into_iter().for_each(|class| inbox.push(class, batch(1), caller(now)));
        let only_large = Demand::from(Work::Requests(large));
        assert_eq!(inbox.demand(2, now), (only_large | Work::Requests(small), false));
        assert_eq!(inbox.demand(1, now), (only_large, false));
        assert_eq!(inbox.demand(2, now + OVERDUE_AFTER * 2), (only_large, true));
    }
}
