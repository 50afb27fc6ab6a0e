//! Turns the totals that one run of one member reports into rates.
//!
//! A rate is over the time between the reports that it comes from, so it does not depend on how
//! many of them fell into a step, nor on whether some were lost.

use std::collections::HashMap;
use std::time::Duration;

use roost_proto::meta::{ReplicaReport, TenantReport};
use roost_proto::{GroupId, TenantId};

use super::counts::Counts;

#[derive(Clone, Default)]
pub struct Rates {
    /// The highest that the proxy has reported.
    totals: HashMap<TenantId, Counts>,
    /// What was added since the last step, and in how much time.
    traffic: HashMap<TenantId, Counts>,
    work: HashMap<GroupId, u64>,
    covered: Duration,
    /// The RU per second of the node's replicas in the last step, if they did anything.
    pub loads: HashMap<GroupId, f64>,
}

/// Whether all that the totals count happened in the last moment. If not, they may be from long
/// before this meta member started.
fn has_just_begun(report: &TenantReport) -> bool {
    let charged = report.traffic.as_ref().map_or(0, |traffic| traffic.charged);
    (1..=report.used_rate.saturating_mul(2)).contains(&charged)
}

impl Rates {
    pub fn note_traffic(&mut self, reports: &[TenantReport], since_last: Duration) {
        self.covered += since_last;
        for report in reports {
            let reported = Counts::reported(report);
            let before = match self.totals.get(&report.tenant) {
                Some(&before) => before,
                None if report.traffic.is_none() => continue,
                None if has_just_begun(report) => Counts::default(),
                None => reported,
            };
            // A report may be overtaken by a later one, and leaves out traffic that has not changed.
            let total = before.combine(&reported, f64::max);
            self.totals.insert(report.tenant, total);
            let mut added = total - before;
            let unmet_rate = report.demand_rate.saturating_sub(report.used_rate) as f64 / 1000.0;
            added.unmet_ru = unmet_rate * since_last.as_secs_f64();
            if added != Counts::default() {
                *self.traffic.entry(report.tenant).or_default() += added;
            }
        }
    }

    pub fn note_work(&mut self, before: &ReplicaReport, now: &ReplicaReport) {
        if now.work > before.work {
            *self.work.entry(now.partition).or_default() += now.work - before.work;
        }
    }

    /// Adds the tenants' traffic per second to `rates`. A very short time would give wild rates, so
    /// it is left to the next step.
    pub fn end_step(&mut self, rates: &mut HashMap<TenantId, Counts>) {
        const SHORTEST: Duration = Duration::from_millis(250);
        self.loads = HashMap::new();
        if self.covered < SHORTEST {
            return;
        }
        let seconds = std::mem::take(&mut self.covered).as_secs_f64();
        for (tenant, counts) in std::mem::take(&mut self.traffic) {
            *rates.entry(tenant).or_default() += counts.per(seconds);
        }
        let work = std::mem::take(&mut self.work).into_iter();
        self.loads
            .extend(work.map(|(partition, work)| (partition, work as f64 / 1000.0 / seconds)));
    }

    pub fn retain(&mut self, exists: impl Fn(TenantId) -> bool) {
        self.totals.retain(|&tenant, _| exists(tenant));
    }
}
