//! The closed loop: measure, forecast, scale and reschedule.
//!
//! This file has the timers, and `roost-planner` makes the decisions. Whatever takes long runs on a
//! thread of low priority.

mod layout;
mod meter;
mod quotas;
pub mod rescheduling;
pub mod supply;
#[cfg(test)]
mod tests;

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use roost_api::{AdminError, Rebalancing};
use roost_planner::autoscale::Resource;
use roost_proto::meta::UsageHour;
use roost_runtime::clock::unix_ms;
use roost_runtime::task::spawn;
use roost_runtime::thread::in_background;
use roost_runtime::time::{Instant, next_tick, sleep};
use tokio::sync::{Mutex, watch};

use self::layout::Layout;
use self::meter::Meter;
use self::quotas::{Case, Scaler, Trigger};
use self::rescheduling::{Plans, PoolToPlan};
use crate::edit::Editor;
use crate::handle::MetaHandle;
use crate::history;
use crate::observed::LISTENING_PERIOD;
use crate::operations::rebalance;

/// Throttled and nearly full tenants are looked for once in this many samples.
const SAMPLES_PER_URGENT_CHECK: u64 = 3;
const RESCHEDULES_PER_HOUR: u32 = 6;

pub fn start(meta: &Arc<MetaHandle>) {
    let (ended, last_ended) = watch::channel(None);
    let scaler = Arc::new(Mutex::default());
    spawn(measure(meta.clone(), ended, scaler.clone()));
    spawn(scale_hourly(meta.clone(), last_ended, scaler));
    spawn(reschedule(meta.clone()));
}

async fn measure(
    meta: Arc<MetaHandle>,
    ended: watch::Sender<Option<UsageHour>>,
    scaler: Arc<Mutex<Scaler>>,
) {
    sleep(LISTENING_PERIOD).await;
    let tuning = meta.tuning;
    let mut meter = meta.with_health(|it| Meter::new(tuning.hour_ms(), &meta.map(), it, unix_ms()));
    for sample in 0u64.. {
        next_tick(tuning.sample_interval()).await;
        let stored = meta.stored();
        let hour = meta.with_health(|it| meter.sample(&stored.map, &stored.usage, it, unix_ms()));
        if hour.is_some() {
            ended.send_replace(hour);
        }
        if sample % SAMPLES_PER_URGENT_CHECK == 0 && meta.group.leading_term().is_some() {
            let cases = urgent_cases(&meta, &meter);
            if !cases.is_empty() {
                scale(&meta, &scaler, |scaler, editor| scaler.decide(editor, cases, &tuning)).await;
            }
        }
    }
}

/// Only a tenant that is busy can be throttled, or be filling up.
fn urgent_cases(meta: &MetaHandle, meter: &Meter) -> Vec<Case> {
    let map = meta.map();
    let observed = meta.observed.borrow();
    let mut cases = Vec::new();
    for (&id, seconds) in &meter.recent {
        let Some(tenant) = map.tenant(id) else { continue };
        let quota = |resource| quotas::scaled_quota(tenant, resource, &meta.tuning);
        if quota(Resource::Ru).is_some() && seconds.iter().any(|second| second.throttled > 0.0) {
            cases.push((id, Resource::Ru, Trigger::Throttled(seconds.iter().copied().collect())));
        }
        if let Some(quota) = quota(Resource::Storage)
            && let Some(bytes) = observed.tenant_bytes(tenant)
            && bytes as f64 > quota.current as f64 * meta.tuning.policy().raise_above
        {
            cases.push((id, Resource::Storage, Trigger::Filling));
        }
    }
    cases
}

/// The scaler remembers only what was committed. Returns whether it was.
async fn scale(
    meta: &MetaHandle,
    scaler: &Mutex<Scaler>,
    decide: impl FnOnce(&mut Scaler, &mut Editor),
) -> bool {
    let mut scaler = scaler.lock().await;
    let mut next = scaler.clone();
    meta.change(|editor| decide(&mut next, editor)).await.map(|()| *scaler = next).is_some()
}

/// The leader stores each hour that ends, and acts on it. So does a new leader, for the last hour.
async fn scale_hourly(
    meta: Arc<MetaHandle>,
    ended: watch::Receiver<Option<UsageHour>>,
    scaler: Arc<Mutex<Scaler>>,
) {
    let tuning = meta.tuning;
    let mut done = None;
    loop {
        next_tick(tuning.sample_interval()).await;
        let is_due = |it: &&UsageHour| Some(it.hour) != done && meta.group.leading_term().is_some();
        let Some(hour) = ended.borrow().as_ref().filter(is_due).cloned() else { continue };
        let number = hour.hour;
        let store = meta.change(|editor| {
            editor.draft.hour = history::lacks(editor.draft.usage(), number).then_some(hour);
        });
        if store.await.is_none() {
            continue;
        }
        let stored = meta.stored();
        let forecast = move || quotas::hourly_cases(&stored.map.tenants, &stored.usage, &tuning);
        let cases = in_background(forecast).await;
        let decided = scale(&meta, &scaler, |scaler, editor| {
            scaler.decide(editor, cases, &tuning);
            scaler.check_headroom(editor, &tuning);
        });
        done = decided.await.then_some(number);
    }
}

async fn reschedule(meta: Arc<MetaHandle>) {
    let interval = (meta.tuning.hour / RESCHEDULES_PER_HOUR).max(Duration::from_secs(1));
    // The pools whose last plan was cut short. They go on as soon as its operation has ended.
    let mut unfinished = HashMap::new();
    let mut planned = Instant::now();
    loop {
        next_tick(meta.tuning.sample_interval()).await;
        if meta.group.leading_term().is_none() {
            planned = Instant::now();
            continue;
        }
        let stored = meta.stored();
        // A plan that got nothing done would only be made again as it was.
        let was_futile =
            |id| stored.control.ended.iter().any(|it| it.id == id && it.finished_parts == 0);
        unfinished.retain(|_, operation| !was_futile(*operation));
        let is_due = planned.elapsed() >= interval;
        let mut pools = Vec::new();
        for name in stored.map.pools.iter().map(|pool| &pool.name) {
            if (is_due || unfinished.contains_key(name))
                && !stored.control.manual_pools.contains(name)
                && rebalance::conflict(&stored.map, &stored.control, name, None).is_none()
            {
                let resume = unfinished.remove(name).is_some();
                pools.push(PoolToPlan { name: name.clone(), resume });
            }
        }
        planned = if is_due { Instant::now() } else { planned };
        if pools.is_empty() {
            continue;
        }
        let rebalance = async {
            let plans = plan_rebalancing(&meta, pools, Rebalancing::default()).await?;
            let why = "the load on its nodes is uneven";
            let start = meta.try_change(|it| Ok(rescheduling::carry_out(it, &plans, false, why)));
            Ok::<_, AdminError>(start.await?)
        };
        match rebalance.await {
            Ok((_, report)) => {
                let going_on = report.pools.into_iter().filter(|it| it.has_more);
                unfinished.extend(going_on.filter_map(|it| Some((it.pool, it.operation?))));
            }
            Err(error) => tracing::warn!("cannot reschedule: {error}"),
        }
    }
}

pub async fn plan_rebalancing(
    meta: &MetaHandle,
    pools: Vec<PoolToPlan>,
    request: Rebalancing,
) -> Result<Plans, AdminError> {
    let tuning = meta.tuning;
    let layout = meta.with_health(|health| Layout::new(meta.stored(), health, &tuning, unix_ms()));
    in_background(move || rescheduling::plan(&layout, &pools, &request, &tuning)).await
}
