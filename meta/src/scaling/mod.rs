//! The closed loop: measure, forecast, scale and reschedule.
//!
//! This file keeps the time. What is decided is in `roost-planner`, and whatever takes long runs
//! on a thread of low priority.

pub mod history;
mod layout;
mod meter;
mod quotas;
mod rescheduling;
pub mod supply;
#[cfg(test)]
mod tests;

use std::collections::HashMap;
use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use roost_api::{AdminError, RebalanceReport, Rebalancing};
use roost_planner::autoscale::{Policy, Resource};
use roost_proto::meta::UsageHour;
use roost_runtime::clock;
use roost_runtime::task::spawn;
use roost_runtime::thread::in_background;
use roost_runtime::time::{Instant, next_tick, sleep};
use tokio::sync::{Mutex, watch};

use self::layout::Survey;
use self::meter::Meter;
use self::quotas::{Case, Occasion, Scaler};
use crate::Meta;
use crate::admin::record::Action;
use crate::control::LISTENING_PERIOD;
use crate::observed::Sight;
use crate::operations::rebalance;
use crate::plan::{Planner, Why};
use crate::state::unix_ms;

/// In the meter's samples.
const RELIEF_INTERVAL: u64 = 3;
const RESCHEDULES_PER_HOUR: u32 = 6;

#[derive(Clone, Copy)]
pub struct Tuning {
    /// A sharded tenant's partition is split once it is larger.
    pub split_bytes: u64,
    /// The most of an RU quota that the autoscaler leaves to one partition.
    pub partition_quota: u64,
    /// A pool is to be this many times its largest quota.
    pub quota_multiple: u32,
    /// What the history and the planners take for an hour.
    pub hour: Duration,
}

impl Tuning {
    pub(crate) fn policy(&self) -> Policy {
        let mut policy = Policy::default();
        policy.ru_partition.largest = self.partition_quota;
        policy.ru_partition.smallest = policy.ru_partition.smallest.min(self.partition_quota / 2);
        policy.headroom.quota_multiple = self.quota_multiple.into();
        policy
    }

    pub(crate) fn hour_ms(&self) -> u64 {
        self.hour.as_millis() as u64
    }

    fn hour_at(&self, unix_ms: u64) -> i64 {
        (unix_ms / self.hour_ms()) as i64
    }

    /// Between the meter's samples.
    fn second(&self) -> Duration {
        (self.hour / 10).min(Duration::from_secs(1))
    }
}

impl Meta {
    pub(crate) fn start_scaling(self: &Arc<Self>) {
        let (ended, last_ended) = watch::channel(None);
        let scaler = Arc::new(Mutex::default());
        spawn(self.clone().measure(ended, scaler.clone()));
        spawn(self.clone().scale_hourly(last_ended, scaler));
        spawn(self.clone().reschedule());
    }

    fn look<T>(&self, look: impl FnOnce(Sight, u64) -> T) -> T {
        look(
            Sight { observed: &self.observed.borrow(), now: Instant::now() },
            unix_ms(clock::now()),
        )
    }

    async fn measure(
        self: Arc<Self>,
        ended: watch::Sender<Option<UsageHour>>,
        scaler: Arc<Mutex<Scaler>>,
    ) {
        sleep(LISTENING_PERIOD).await;
        let mut meter = self
            .look(|sight, now_ms| Meter::new(self.tuning.hour_ms(), &self.map(), sight, now_ms));
        for sample in 0u64.. {
            next_tick(self.tuning.second()).await;
            let stored = self.stored();
            if let Some(hour) =
                self.look(|sight, now_ms| meter.sample(&stored.map, &stored.usage, sight, now_ms))
            {
                ended.send_replace(Some(hour));
            }
            if sample % RELIEF_INTERVAL == 0 && self.group.leading_term().is_some() {
                let cases = self.urgent_cases(&meter);
                if !cases.is_empty() {
                    self.scale(&scaler, |scaler, planner| {
                        scaler.decide(planner, cases, &self.tuning)
                    })
                    .await;
                }
            }
        }
    }

    /// Only a tenant that is busy can be throttled, or be filling up.
    fn urgent_cases(&self, meter: &Meter) -> Vec<Case> {
        let map = self.map();
        let observed = self.observed.borrow();
        let mut cases = Vec::new();
        for (tenant, seconds) in
            meter.recent.iter().filter_map(|(&id, it)| Some((map.tenant(id)?, it)))
        {
            let quota = |resource| quotas::scaled_quota(tenant, resource, &self.tuning);
            if quota(Resource::Ru).is_some() && seconds.iter().any(|second| second.throttled > 0.0)
            {
                cases.push((
                    tenant.id,
                    Resource::Ru,
                    Occasion::Throttled(seconds.iter().copied().collect()),
                ));
            }
            let sizes = quota(Resource::Storage).zip(observed.tenant_bytes(tenant));
            if sizes.is_some_and(|(quota, bytes)| {
                bytes as f64 > quota.current as f64 * self.tuning.policy().raise_above
            }) {
                cases.push((tenant.id, Resource::Storage, Occasion::Filling));
            }
        }
        cases
    }

    /// The scaler remembers only what was committed. Returns whether it was.
    async fn scale(
        &self,
        scaler: &Mutex<Scaler>,
        decide: impl FnOnce(&mut Scaler, &mut Planner),
    ) -> bool {
        let mut scaler = scaler.lock().await;
        let mut next = scaler.clone();
        let change = self.change(|planner| {
            decide(&mut next, planner);
            Ok::<_, Infallible>(())
        });
        change.await.map(|_| *scaler = next).is_ok()
    }

    /// Whoever leads when an hour has ended, or comes to lead before the next has, stores it and
    /// acts on it.
    async fn scale_hourly(
        self: Arc<Self>,
        ended: watch::Receiver<Option<UsageHour>>,
        scaler: Arc<Mutex<Scaler>>,
    ) {
        let mut done = None;
        loop {
            next_tick(self.tuning.second()).await;
            let is_due =
                |hour: &&UsageHour| Some(hour.hour) != done && self.group.leading_term().is_some();
            let Some(hour) = ended.borrow().as_ref().filter(is_due).cloned() else { continue };
            let number = hour.hour;
            let store = self.change(|planner| {
                planner.draft.hour = history::lacks(planner.draft.usage(), number).then_some(hour);
                Ok::<_, Infallible>(())
            });
            if store.await.is_err() {
                continue;
            }
            let stored = self.stored();
            let tuning = self.tuning;
            let cases = in_background(move || {
                quotas::hourly_cases(&stored.map.tenants, &stored.usage, &tuning)
            })
            .await;
            let decided = self.scale(&scaler, |scaler, planner| {
                scaler.decide(planner, cases, &tuning);
                scaler.check_headroom(planner, &tuning);
            });
            done = decided.await.then_some(number);
        }
    }

    async fn reschedule(self: Arc<Self>) {
        let interval = (self.tuning.hour / RESCHEDULES_PER_HOUR).max(Duration::from_secs(1));
        // The pools whose last plan was cut short. They go on as soon as its operation has ended.
        let mut unfinished = HashMap::new();
        let mut planned = Instant::now();
        loop {
            next_tick(self.tuning.second()).await;
            if self.group.leading_term().is_none() {
                planned = Instant::now();
                continue;
            }
            let stored = self.stored();
            // One that got nothing done would only be planned again as it was.
            let was_futile =
                |id| stored.ledger.ended.iter().any(|it| it.id == id && it.finished_parts == 0);
            unfinished.retain(|_, operation| !was_futile(*operation));
            let is_due = planned.elapsed() >= interval;
            let pools = stored.map.pools.iter().map(|pool| &pool.name).filter(|&pool| {
                (is_due || unfinished.contains_key(pool))
                    && !stored.ledger.resting_pools.contains(pool)
                    && rebalance::rival(&stored.map, &stored.ledger, pool, None).is_none()
            });
            let pools: Vec<_> =
                pools.map(|pool| (pool.clone(), unfinished.contains_key(pool))).collect();
            planned = if is_due { Instant::now() } else { planned };
            if pools.is_empty() {
                continue;
            }
            pools.iter().for_each(|(pool, _)| _ = unfinished.remove(pool));
            match self.rebalance(pools, &Rebalancing::default(), None).await {
                Ok(report) => {
                    let going_on = report.pools.into_iter().filter(|it| it.has_more);
                    unfinished.extend(going_on.filter_map(|it| Some((it.pool, it.operation?))));
                }
                Err(error) => tracing::warn!("cannot reschedule: {error}"),
            }
        }
    }

    /// Takes each pool's name, and whether its last plan was cut short. `asked` is absent
    /// when the cluster rebalances by itself.
    pub(crate) async fn rebalance(
        &self,
        pools: Vec<(String, bool)>,
        request: &Rebalancing,
        asked: Option<Action>,
    ) -> Result<RebalanceReport, AdminError> {
        let tuning = self.tuning;
        let wanted = request.clone();
        let survey = self.look(|sight, now_ms| Survey::take(self.stored(), sight, &tuning, now_ms));
        let plans =
            in_background(move || rescheduling::plan(&survey, &pools, &wanted, &tuning)).await?;
        let why = if asked.is_some() {
            Why::asked()
        } else {
            Why::new("the load on its nodes is uneven")
        };
        let edit = |planner: &mut Planner| {
            Ok(rescheduling::carry_out(planner, &plans, request.dry_run, &why.reason))
        };
        Ok(match asked {
            Some(action) => self.change_on_record(action, edit).await?.1,
            None => self.change(edit).await?.1,
        })
    }
}
