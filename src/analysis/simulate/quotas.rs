//! The tenants' quotas under one way of setting them, hour by hour.

use roost_forecast::{History, forecast};
use roost_planner::autoscale::{
    BURST_WINDOW, Decision, Mode, PoolCapacity, Quota, Resource, TrafficSample, UsageSummary,
    margin, raise_if_throttled, scale,
};
use roost_planner::{HOURS_PER_DAY, HOURS_PER_WEEK};
use serde::Serialize;

use super::scenario::{HISTORY_HOURS, Scenario};
use super::workload::{Workload, highest};

/// How quotas are set. All strategies start with the same quotas. All but `Fixed` keep the pool's
/// headroom, lower a quota by the autoscaler's rule, and raise one soon after it is throttled.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Strategy {
    #[default]
    Fixed,
    /// Raises a quota only after throttling.
    Reactive,
    /// The autoscaler with last week's peak as its forecast. It shows what the forecaster adds.
    LastWeek,
    Forecasting,
}

/// Figures for the RU quotas, summed over the tenants.
#[derive(Debug, Default, PartialEq, Serialize)]
pub struct QuotaReport {
    pub strategy: Strategy,
    /// Runs of consecutive throttled hours.
    pub incidents: u64,
    /// Hours in which demand was above the quota, however soon that was raised.
    pub throttled_hours: u64,
    /// The sum of the quotas in RU per second, averaged over time.
    pub capacity_bought: f64,
    pub raises: u64,
    pub cuts: u64,
}

pub struct TenantState {
    pub ru: Quota,
    pub storage: Quota,
    /// The RU quota at the end of each hour so far.
    pub ru_quotas: Vec<f64>,
    /// By resource.
    forecast_peaks: [Option<f64>; 2],
    was_throttled: bool,
}

pub struct StrategyRun<'a> {
    scenario: &'a Scenario,
    pub tenants: Vec<TenantState>,
    pub report: QuotaReport,
}

impl<'a> StrategyRun<'a> {
    pub fn new(scenario: &'a Scenario, strategy: Strategy) -> Self {
        let mode = if strategy == Strategy::Fixed { Mode::Off } else { Mode::On };
        let policy = &scenario.policy;
        let initial = |workload: &Workload| {
            let [ru, storage] = [&workload.ru, &workload.storage].map(|usage| {
                let peak = highest(&usage[HISTORY_HOURS - HOURS_PER_WEEK..HISTORY_HOURS]);
                (peak / policy.target).ceil().max(1.0) as u64
            });
            let needed = ru.div_ceil(policy.ru_partition.largest);
            let needed = needed.max(storage.div_ceil(policy.storage_partition.largest));
            let quota = |resource, current| Quota {
                resource,
                mode,
                current,
                min: 0,
                max: None,
                last_scaled_hour: Some(HISTORY_HOURS as i64),
                is_sharded: true,
                partitions: needed.min(policy.max_partitions.into()).next_power_of_two() as u32,
            };
            TenantState {
                ru: quota(Resource::Ru, ru),
                storage: quota(Resource::Storage, storage),
                ru_quotas: vec![ru as f64; HISTORY_HOURS],
                forecast_peaks: [None; 2],
                was_throttled: false,
            }
        };
        let report = QuotaReport { strategy, ..QuotaReport::default() };
        Self { scenario, tenants: scenario.workloads.iter().map(initial).collect(), report }
    }

    pub fn supply(&self, resource: Resource, hour: usize) -> PoolCapacity {
        let quotas = self.tenants.iter().map(|state| match resource {
            Resource::Ru => state.ru.current,
            Resource::Storage => state.storage.current,
        });
        self.scenario.supply(resource, hour, quotas.max().unwrap_or(0))
    }

    /// Decides from the hours before this one, and then meets its demand.
    pub fn run_hour(&mut self, hour: usize) {
        let mut ru = self.supply(Resource::Ru, hour);
        let mut storage = self.supply(Resource::Storage, hour);
        for tenant in 0..self.tenants.len() {
            self.plan(tenant, Resource::Ru, hour, &mut ru);
            // Stored bytes are not from the traces, and matter only for splits and for the nodes.
            if self.report.strategy == Strategy::Forecasting && hour.is_multiple_of(HOURS_PER_DAY) {
                self.plan(tenant, Resource::Storage, hour, &mut storage);
            }
            self.serve(tenant, hour, &mut ru);
        }
    }

    fn plan(&mut self, tenant: usize, resource: Resource, hour: usize, supply: &mut PoolCapacity) {
        let state = &mut self.tenants[tenant];
        let workload = &self.scenario.workloads[tenant];
        let (quota, usage, quotas, interval) = match resource {
            Resource::Ru => {
                (&state.ru, &workload.ru, &state.ru_quotas[..], self.scenario.forecast_hours)
            }
            Resource::Storage => (&state.storage, &workload.storage, &[][..], 4 * HOURS_PER_WEEK),
        };
        let first_hour = hour - HISTORY_HOURS;
        let measured = |series: &[f64]| {
            series.iter().skip(first_hour).take(HISTORY_HOURS).map(|&v| Some(v)).collect::<Vec<_>>()
        };
        let recent_peak = highest(&usage[hour - HOURS_PER_WEEK..hour]);
        let forecast_peak = &mut state.forecast_peaks[resource as usize];
        if self.report.strategy != Strategy::Forecasting {
            *forecast_peak = Some(recent_peak);
        } else if first_hour.is_multiple_of(interval) {
            let history = History {
                first_hour: first_hour as i64,
                usage: measured(usage),
                quota: measured(quotas),
            };
            *forecast_peak = forecast(&history).map(|forecast| forecast.peak());
        }
        let outlook = UsageSummary {
            forecast_peak: *forecast_peak,
            margin: match self.report.strategy {
                Strategy::Fixed | Strategy::Reactive => 0.0,
                Strategy::LastWeek | Strategy::Forecasting => margin(&measured(usage)),
            },
            latest: usage[hour - 1],
            recent_peak,
            observed_hours: HISTORY_HOURS,
        };
        if let Some(decision) = scale(&self.scenario.policy, quota, &outlook, supply, hour as i64)
            && (self.report.strategy != Strategy::Reactive || decision.to < decision.from)
        {
            self.carry_out(tenant, &decision, hour, supply);
        }
    }

    fn serve(&mut self, tenant: usize, hour: usize, supply: &mut PoolCapacity) {
        let state = &mut self.tenants[tenant];
        let demand = self.scenario.workloads[tenant].ru[hour];
        let is_throttled = demand > state.ru.current as f64;
        self.report.throttled_hours += u64::from(is_throttled);
        self.report.incidents += u64::from(is_throttled && !state.was_throttled);
        state.was_throttled = is_throttled;
        // Demand holds for the whole hour, which is time for as many raises as it takes.
        while let quota = self.tenants[tenant].ru
            && demand > quota.current as f64
        {
            let second = TrafficSample {
                demand,
                throttled: demand - quota.current as f64,
                quota: quota.current,
            };
            let decision =
                raise_if_throttled(&self.scenario.policy, &quota, &[second; BURST_WINDOW], supply);
            let Some(decision) = decision.filter(Decision::takes_effect) else { break };
            self.carry_out(tenant, &decision, hour, supply);
        }
        let state = &mut self.tenants[tenant];
        state.ru_quotas.push(state.ru.current as f64);
        self.report.capacity_bought +=
            state.ru.current as f64 / (self.scenario.hours - HISTORY_HOURS) as f64;
    }

    fn carry_out(
        &mut self,
        tenant: usize,
        decision: &Decision,
        hour: usize,
        supply: &mut PoolCapacity,
    ) {
        let state = &mut self.tenants[tenant];
        if let Some(partitions) = decision.split_into {
            state.ru.partitions = partitions;
            state.storage.partitions = partitions;
        }
        if decision.to == decision.from {
            return;
        }
        let quota = match decision.resource {
            Resource::Ru => {
                self.report.raises += u64::from(decision.to > decision.from);
                self.report.cuts += u64::from(decision.to < decision.from);
                &mut state.ru
            }
            Resource::Storage => &mut state.storage,
        };
        quota.current = decision.to;
        quota.last_scaled_hour = Some(hour as i64);
        supply.grant(decision.from, decision.to);
    }
}
