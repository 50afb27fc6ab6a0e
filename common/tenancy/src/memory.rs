//! A bound on the memory that work in flight holds.
//!
//! Work holds a **grant** of so many bytes. Grants share the budget, but one at a time may **overdraw**
//! it by any amount. So the largest command can always run, and memory stays below the budget plus that.
//!
//! Invariant: nobody waits while the overdraft is free. Tenants that wait are served in rotation.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use parking_lot::{Mutex, MutexGuard};
use roost_proto::TenantId;
use roost_runtime::time::{Instant, timeout};
use tokio::sync::oneshot;

const STALL_TIMEOUT: Duration = Duration::from_secs(1);

pub struct MemoryBudget {
    pub limit_bytes: usize,
    is_over: AtomicBool,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// The sum of all grants but the one that overdraws.
    shared_bytes: usize,
    overdrawn_bytes: Option<usize>,
    /// None of these queues is empty.
    waiting: VecDeque<(TenantId, VecDeque<Waiter>)>,
}

struct Waiter {
    bytes: usize,
    since: Instant,
    answer: oneshot::Sender<Grant>,
}

/// Dropping it gives its bytes back.
pub struct Grant {
    budget: Arc<MemoryBudget>,
    bytes: usize,
    overdraws: bool,
}

/// Holds a grant while a client makes progress, and drops it after [`STALL_TIMEOUT`] without any. So a
/// stalled client cannot keep the overdraft, and work that waits for its own earlier grant goes on.
pub struct GrantHold {
    holder: oneshot::Sender<()>,
    /// Absent while it is paused.
    end: Arc<Mutex<Option<Instant>>>,
}

impl GrantHold {
    /// The caller must run the future, which holds `grant` until the lease is dropped or is over.
    pub fn of(grant: impl Send) -> (Self, impl Future<Output = ()> + Send) {
        let (holder, mut dropped) = oneshot::channel();
        let lease = Self { holder, end: Arc::default() };
        lease.renew();
        let end = lease.end.clone();
        let time_left = move || end.lock().map_or(STALL_TIMEOUT, |end| end - Instant::now());
        let holding = async move {
            while !time_left().is_zero() && timeout(time_left(), &mut dropped).await.is_err() {}
            drop(grant);
        };
        (lease, holding)
    }

    /// Its client has made progress.
    pub fn renew(&self) {
        *self.end.lock() = Some(Instant::now() + STALL_TIMEOUT);
    }

    /// Until it is renewed, the work waits for something else than its client.
    pub fn pause(&self) {
        *self.end.lock() = None;
    }

    pub fn is_over(&self) -> bool {
        self.holder.is_closed()
    }
}

/// It has no limit.
impl Default for MemoryBudget {
    fn default() -> Self {
        Self::new(usize::MAX / 2)
    }
}

impl MemoryBudget {
    pub fn new(limit_bytes: usize) -> Self {
        Self { limit_bytes, is_over: AtomicBool::new(false), state: Mutex::default() }
    }

    /// Whether the shared grants exceed the limit. Only [`Grant::resize`] can cause that.
    pub fn is_over(&self) -> bool {
        self.is_over.load(Ordering::Relaxed)
    }

    pub fn used_bytes(&self) -> usize {
        let state = self.state.lock();
        state.shared_bytes + state.overdrawn_bytes.unwrap_or(0)
    }

    /// How long the oldest waiter has waited.
    pub fn longest_wait(&self, now: Instant) -> Option<Duration> {
        let state = self.state.lock();
        let waiters = state.waiting.iter().flat_map(|(_, waiters)| waiters);
        let live = waiters.filter(|waiter| !waiter.answer.is_closed());
        live.map(|waiter| now.saturating_duration_since(waiter.since)).max()
    }

    pub fn empty_grant(self: &Arc<Self>) -> Grant {
        Grant { budget: self.clone(), bytes: 0, overdraws: false }
    }

    /// The caller must hold no grant that others may be waiting for. Safe to cancel.
    pub fn wait_for(self: &Arc<Self>, tenant: TenantId, bytes: usize) -> oneshot::Receiver<Grant> {
        let (answer, granted) = oneshot::channel();
        let waiter = Waiter { bytes, since: Instant::now(), answer };
        let mut state = self.state.lock();
        match state.waiting.iter_mut().find(|(waiting, _)| *waiting == tenant) {
            Some((_, waiters)) => waiters.push_back(waiter),
            None => state.waiting.push_back((tenant, [waiter].into())),
        }
        self.serve_waiters(state);
        granted
    }

    fn fits(&self, state: &State, bytes: usize) -> bool {
        state.shared_bytes + bytes <= self.limit_bytes
    }

    /// Must follow every change of the state.
    fn serve_waiters(self: &Arc<Self>, mut state: MutexGuard<State>) {
        let mut served = Vec::new();
        let can_go = |state: &State, waiters: &VecDeque<Waiter>| {
            let first = &waiters[0];
            first.answer.is_closed()
                || state.overdrawn_bytes.is_none()
                || self.fits(state, first.bytes)
        };
        while let Some(position) = state.waiting.iter().position(|it| can_go(&state, &it.1)) {
            let (tenant, mut waiters) = state.waiting.remove(position).expect("it was just found");
            let Waiter { bytes, answer, .. } = waiters.pop_front().expect("no queue is empty");
            if !waiters.is_empty() {
                state.waiting.push_back((tenant, waiters));
            }
            if !answer.is_closed() {
                let overdraws = !self.fits(&state, bytes);
                state.add(bytes, overdraws);
                served.push((answer, Grant { budget: self.clone(), bytes, overdraws }));
            }
        }
        debug_assert!(state.waiting.is_empty() || state.overdrawn_bytes.is_some());
        self.is_over.store(!self.fits(&state, 0), Ordering::Relaxed);
        drop(state);
        // A grant that is not taken is dropped here, which takes the lock.
        served.into_iter().for_each(|(answer, grant)| _ = answer.send(grant));
    }
}

impl State {
    fn add(&mut self, bytes: usize, overdraws: bool) {
        if overdraws {
            assert!(self.overdrawn_bytes.replace(bytes).is_none(), "only one grant overdraws");
        } else {
            self.shared_bytes += bytes;
        }
    }

    fn remove(&mut self, grant: &Grant) {
        if grant.overdraws {
            self.overdrawn_bytes = None;
        } else {
            self.shared_bytes -= grant.bytes;
        }
    }
}

impl Grant {
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    pub fn overdraws(&self) -> bool {
        self.overdraws
    }

    /// Changes nothing if there is no room.
    #[must_use]
    pub fn try_grow_to(&mut self, bytes: usize) -> bool {
        if bytes <= self.bytes {
            return true;
        }
        let mut state = self.budget.state.lock();
        let overdraws = self.overdraws || !self.budget.fits(&state, bytes - self.bytes);
        if overdraws && !self.overdraws && state.overdrawn_bytes.is_some() {
            return false;
        }
        state.remove(self);
        state.add(bytes, overdraws);
        self.bytes = bytes;
        self.overdraws = overdraws;
        self.budget.serve_waiters(state);
        true
    }

    /// For memory that is held already, whether or not there is room for it.
    pub fn resize(&mut self, bytes: usize) {
        if bytes == self.bytes && !self.overdraws {
            return;
        }
        let mut state = self.budget.state.lock();
        state.remove(self);
        self.overdraws &= bytes > 0 && !self.budget.fits(&state, bytes);
        self.bytes = bytes;
        state.add(bytes, self.overdraws);
        self.budget.serve_waiters(state);
    }
}

impl Drop for Grant {
    fn drop(&mut self) {
        self.resize(0);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_grant_may_pass_the_limit_while_others_share_it() {
        let budget = Arc::new(MemoryBudget::new(100));
        let [mut huge, mut small, mut third] = [(); 3].map(|()| budget.empty_grant());
        assert!(huge.try_grow_to(500) && huge.try_grow_to(900) && small.try_grow_to(80));
        assert!(!third.try_grow_to(30));
        assert_eq!(budget.used_bytes(), 980);

        huge.resize(20);
        assert!(third.try_grow_to(30) && third.overdraws());
        drop((huge, small, third));
        assert_eq!(budget.used_bytes(), 0);
    }

    #[tokio::test]
    async fn a_lease_does_not_end_while_it_is_paused() {
        let (lease, holding) = GrantHold::of(());
        let mut holding = Box::pin(holding);
        lease.pause();
        assert!(timeout(STALL_TIMEOUT + STALL_TIMEOUT / 2, &mut holding).await.is_err());
        let renewed = Instant::now();
        lease.renew();
        holding.await;
        assert!(lease.is_over() && renewed.elapsed() >= STALL_TIMEOUT);
    }

    #[test]
    fn tenants_that_wait_take_turns_and_a_small_request_passes_a_large_one() {
        let budget = Arc::new(MemoryBudget::new(100));
        let mut holder = budget.wait_for(TenantId(9), 500).try_recv().unwrap();
        let mut waiting =
            Vec::from_iter([1, 1, 1, 2, 3].map(|it| budget.wait_for(TenantId(it), 200)));
        assert!(budget.wait_for(TenantId(4), 50).try_recv().is_ok());
        assert!(budget.longest_wait(Instant::now()).is_some());

        waiting[4].close();
        for next in [0, 3, 1, 2] {
            drop(holder);
            assert_eq!(budget.used_bytes(), 200);
            holder = waiting[next].try_recv().unwrap();
        }
        assert_eq!(budget.longest_wait(Instant::now()), None);
    }
}
