//! A tenant's quota on this proxy: a bucket at its share, and the queue of those who wait for it.

mod demand;
mod estimates;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use demand::Demand;
pub use demand::Rates;
pub use estimates::Estimates;
use parking_lot::Mutex;
use roost_proto::RequestUnits;
use roost_proto::meta::Share;
use roost_runtime::rate::TokenBucket;
use roost_runtime::time::{Instant, sleep_until, timeout};
use tokio::sync::Notify;
use tokio_util::sync::CancellationToken;

/// The largest burst that reaches the nodes. It covers a late timer, and a pause after a refusal.
pub const DEPTH: Duration = Duration::from_millis(50);

/// A burst is reported once it has used this much of the share in advance.
const SHARE_DEPTH: Duration = Duration::from_millis(200);

/// Bounds the timers of a tenant that is held, and lets its slices grow.
pub const MIN_SLEEP: Duration = Duration::from_millis(4);
const MAX_SLEEP: Duration = Duration::from_millis(100);

/// Pressure after this long without any is reported to the meta group early.
const QUIET_PERIOD: Duration = Duration::from_secs(2);

/// Keeps the rate above zero, whatever the meta group says.
const MIN_FRACTION: f64 = 0.001;

/// The first commands of a batch, which may run now.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Slice {
    pub commands: usize,
    pub estimate: RequestUnits,
}

struct Buckets {
    allowed: TokenBucket,
    /// At the share alone. It limits nothing: it shows when a burst has begun.
    share: TokenBucket,
}

#[derive(Default)]
struct State {
    quota_ru: Option<u64>,
    even_fraction: f64,
    share: Option<Share>,
    buckets: Option<Buckets>,
    waiting: usize,
    last_pressure: Option<Instant>,
    demand: Demand,
}

#[derive(Default)]
pub struct Quota {
    /// 0 for none.
    cap_ru: AtomicU64,
    /// In thousandths of an RU, since the proxy started.
    charged: AtomicU64,
    state: Mutex<State>,
    /// Fair, so first come is first served. Only its holder watches the bucket.
    head: tokio::sync::Mutex<()>,
    /// The rate has changed, or an estimate was too high.
    eased: Notify,
    /// Asks for an early report.
    report_soon: Arc<Notify>,
}

impl Quota {
    pub fn new(report_soon: Arc<Notify>) -> Self {
        Self { report_soon, ..Self::default() }
    }

    pub fn is_capped(&self) -> bool {
        self.cap_ru().is_some()
    }

    /// The whole tenant's quota, if it is enforced here.
    pub fn cap_ru(&self) -> Option<u64> {
        Some(self.cap_ru.load(Ordering::Relaxed)).filter(|&cap| cap > 0)
    }

    /// `proxies` divide it evenly until the meta group gives a share.
    pub fn set_quota(&self, quota_ru: Option<u64>, proxies: usize) {
        self.change(|state| {
            state.quota_ru = quota_ru;
            state.even_fraction = 1.0 / proxies.max(1) as f64;
        });
    }

    pub fn set_share(&self, share: Option<Share>) {
        self.change(|state| state.share = share);
    }

    fn change(&self, edit: impl FnOnce(&mut State)) {
        let state = &mut *self.state.lock();
        let now = Instant::now();
        edit(state);
        let fraction = state.share.map_or(state.even_fraction, |share| share.fraction.into());
        let may_burst = state.share.is_none_or(|share| share.may_burst);
        state.buckets = state.quota_ru.map(|quota_ru| {
            let share = quota_ru.max(1) as f64 * fraction.max(MIN_FRACTION);
            let allowed = if may_burst { 2.0 * share } else { share };
            let mut buckets = state.buckets.take().unwrap_or_else(|| Buckets {
                allowed: TokenBucket::new(allowed, DEPTH, now),
                share: TokenBucket::new(share, SHARE_DEPTH, now),
            });
            buckets.allowed.set_rate(allowed, now);
            buckets.share.set_rate(share, now);
            buckets
        });
        self.cap_ru.store(state.quota_ru.map_or(0, |quota_ru| quota_ru.max(1)), Ordering::Relaxed);
        self.eased.notify_waiters();
    }

    /// Admits at least the first of `estimates`, or fails with the time after which to try again.
    pub async fn admit(
        &self,
        mut estimates: impl Iterator<Item = RequestUnits>,
        deadline: Instant,
        abandoned: &CancellationToken,
    ) -> Result<Slice, Duration> {
        {
            let mut state = self.state.lock();
            let now = Instant::now();
            let Some(wait) = state.delay(now) else {
                return Ok(self.take(&mut state, &mut estimates, now));
            };
            self.note_pressure(&mut state, now);
            if now >= deadline {
                return Err(wait);
            }
            state.waiting += 1;
        }
        let slice = tokio::select! {
            biased;
            slice = self.take_in_order(&mut estimates) => Some(slice),
            () = sleep_until(deadline) => None,
            () = abandoned.cancelled() => None,
        };
        let mut state = self.state.lock();
        state.waiting -= 1;
        slice.ok_or_else(|| state.delay(Instant::now()).unwrap_or(MIN_SLEEP))
    }

    async fn take_in_order(&self, estimates: &mut impl Iterator<Item = RequestUnits>) -> Slice {
        let _head = self.head.lock().await;
        loop {
            let eased = self.eased.notified();
            let sleep = {
                let mut state = self.state.lock();
                let now = Instant::now();
                let Some(debt) = state.debt(now) else {
                    return self.take(&mut state, estimates, now);
                };
                let sleep = debt.clamp(MIN_SLEEP, MAX_SLEEP);
                self.note_pressure(&mut state, now);
                state.demand.note_held(now, now + sleep);
                sleep
            };
            let _ = timeout(sleep, eased).await;
        }
    }

    fn take(
        &self,
        state: &mut State,
        estimates: &mut impl Iterator<Item = RequestUnits>,
        now: Instant,
    ) -> Slice {
        let mut slice = Slice::default();
        while state.debt(now).is_none()
            && let Some(estimate) = estimates.next()
        {
            state.buckets.iter_mut().for_each(|buckets| buckets.allowed.take(estimate));
            slice = Slice { commands: slice.commands + 1, estimate: slice.estimate + estimate };
        }
        slice
    }

    /// Replaces what was taken at admission with the real cost.
    pub fn settle(&self, estimate: RequestUnits, cost: RequestUnits) {
        let mut state = self.state.lock();
        let now = Instant::now();
        let Some(Buckets { allowed, share }) = &mut state.buckets else { return };
        allowed.settle(estimate, cost);
        match share.wait(now) {
            None => share.take(cost),
            Some(_) => self.note_pressure(&mut state, now),
        }
        if cost < estimate && state.waiting > 0 && state.debt(now).is_none() {
            self.eased.notify_waiters();
        }
    }

    /// How long a new command would be held at least, unless it would run at once.
    pub fn delay(&self) -> Option<Duration> {
        self.is_capped().then(|| self.state.lock().delay(Instant::now()))?
    }

    /// For the rest of a pipeline, which waited while a slice of it ran.
    pub fn note_held(&self, since: Instant, now: Instant) {
        let mut state = self.state.lock();
        self.note_pressure(&mut state, now);
        state.demand.note_held(since, now);
    }

    /// The client is not expected back for `absence`.
    pub fn note_refused(&self, estimate: RequestUnits, absence: Duration) {
        let mut state = self.state.lock();
        let now = Instant::now();
        state.demand.note_refused(estimate);
        state.demand.note_held(now, now + absence.min(MAX_SLEEP));
    }

    fn note_pressure(&self, state: &mut State, now: Instant) {
        if state.last_pressure.replace(now).is_none_or(|last| now - last > QUIET_PERIOD) {
            state.demand.restart(self.charged(), now);
            self.report_soon.notify_one();
        }
    }

    /// Counts real costs, of tenants without a cap too.
    pub fn charge(&self, cost: RequestUnits) {
        self.charged.fetch_add(cost.0, Ordering::Relaxed);
    }

    pub fn charged(&self) -> RequestUnits {
        RequestUnits(self.charged.load(Ordering::Relaxed))
    }

    pub fn rates(&self, now: Instant) -> Rates {
        let mut state = self.state.lock();
        let quota = state.quota_ru.map(RequestUnits::whole);
        state.demand.rates(self.charged(), quota, now)
    }
}

impl State {
    fn debt(&mut self, now: Instant) -> Option<Duration> {
        self.buckets.as_mut()?.allowed.wait(now)
    }

    /// A new command never overtakes those that wait.
    fn delay(&mut self, now: Instant) -> Option<Duration> {
        self.debt(now).or((self.waiting > 0 && self.buckets.is_some()).then_some(MIN_SLEEP))
    }
}

#[cfg(test)]
mod tests {
    use std::iter::{once, repeat_n};
    use std::pin::pin;

    use futures_util::FutureExt;

    use super::*;

    const HOUR: Duration = Duration::from_secs(3600);

    fn capped(quota_ru: u64) -> Quota {
        let quota = Quota::new(Arc::default());
        quota.set_share(Some(Share { fraction: 1.0, may_burst: false, ..Share::default() }));
        quota.set_quota(Some(quota_ru), 1);
        quota
    }

    #[tokio::test]
    async fn a_pipeline_is_admitted_no_further_than_the_bucket_is_deep() {
        let quota = capped(1000);
        let stays = CancellationToken::new();
        let slice = quota.admit(repeat_n(RequestUnits::ONE, 1024), Instant::now(), &stays).await;
        assert_eq!(slice, Ok(Slice { commands: 50, estimate: RequestUnits::whole(50) }));
    }

    #[tokio::test]
    async fn a_debt_holds_commands_in_order_until_the_quota_changes() {
        let quota = capped(1);
        let stays = CancellationToken::new();
        let now = Instant::now();
        quota.settle(RequestUnits::default(), RequestUnits::whole(10_000));
        let admit = |deadline| quota.admit(once(RequestUnits::ONE), deadline, &stays);
        assert!(admit(now).await.unwrap_err() > HOUR);
        assert!(quota.report_soon.notified().now_or_never().is_some());

        let (mut first, mut second) = (pin!(admit(now + HOUR)), pin!(admit(now + HOUR)));
        assert!((&mut first).now_or_never().is_none() && (&mut second).now_or_never().is_none());
        quota.set_quota(None, 1);
        assert!((&mut second).now_or_never().is_none(), "it passed the first");
        assert!(first.await.is_ok() && second.await.is_ok());
    }
}
