//! A tenant's traffic as sums, which can be added over proxies, and as the figures that people read.

use std::array::from_fn;
use std::ops::{AddAssign, Sub};

use roost_proto::common::Limit;
use roost_proto::meta::TenantReport;
use roost_telemetry::LATENCY_BOUNDS_US;

const BUCKETS: usize = LATENCY_BOUNDS_US.len() + 1;

/// Totals, or totals per second.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Counts {
    pub ru: f64,
    /// What the tenant would have used besides, if nothing had held it back.
    pub unmet_ru: f64,
    commands: f64,
    throttled: f64,
    /// By the limits that do not answer `THROTTLED`.
    refused: f64,
    failed: f64,
    /// Hits, and misses.
    proxy_cache: [f64; 2],
    node_cache: [f64; 2],
    latencies: [f64; BUCKETS],
    latency_us: f64,
    waits_us: [f64; Wait::ALL.len() - 1],
}

/// What a command spends its time on: the parts of `Waits` in their order, and then the rest.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Wait {
    Quota,
    Queue,
    Disk,
    Evaluate,
    Fsync,
    Replication,
    Other,
}

impl Wait {
    pub const ALL: [Self; 7] = {
        use Wait::*;
        [Quota, Queue, Disk, Evaluate, Fsync, Replication, Other]
    };
}

/// Rates are per second. A latency or a ratio of no commands is NaN, which JSON shows as `null`.
#[derive(Clone, Copy, Debug)]
pub struct Reading {
    pub ru: f32,
    pub demand: f32,
    pub commands: f32,
    pub throttled: f32,
    pub refused: f32,
    pub failed: f32,
    pub p50_ms: f32,
    pub p99_ms: f32,
    pub proxy_hit_ratio: f32,
    pub node_hit_ratio: f32,
    /// Means over the commands, by [`Wait`].
    pub waits_ms: [f32; Wait::ALL.len()],
}

impl Counts {
    /// What the report gives of the proxy's totals. The rest is zero.
    pub fn reported(report: &TenantReport) -> Self {
        let mut counts = report.traffic.as_ref().map_or_else(Self::default, |traffic| Self {
            ru: traffic.charged as f64 / 1000.0,
            commands: traffic.commands as f64,
            failed: traffic.failures as f64,
            proxy_cache: [traffic.proxy_cache_hits as f64, traffic.proxy_cache_misses as f64],
            node_cache: [traffic.node_cache_hits as f64, traffic.node_cache_misses as f64],
            latencies: from_fn(|at| traffic.latency_counts.get(at).map_or(0.0, |&n| n as f64)),
            latency_us: traffic.latency_us as f64,
            waits_us: traffic.waits.parts().map(|(_, time_us)| time_us as f64),
            ..Self::default()
        });
        for refusals in &report.refusals {
            match refusals.limit() {
                Limit::Quota | Limit::PartitionQuota | Limit::Buffers | Limit::Overload => {
                    counts.throttled += refusals.count as f64;
                }
                _ => counts.refused += refusals.count as f64,
            }
        }
        counts
    }

    pub fn combine(&self, other: &Self, with: impl Fn(f64, f64) -> f64) -> Self {
        Self {
            ru: with(self.ru, other.ru),
            unmet_ru: with(self.unmet_ru, other.unmet_ru),
            commands: with(self.commands, other.commands),
            throttled: with(self.throttled, other.throttled),
            refused: with(self.refused, other.refused),
            failed: with(self.failed, other.failed),
            proxy_cache: from_fn(|at| with(self.proxy_cache[at], other.proxy_cache[at])),
            node_cache: from_fn(|at| with(self.node_cache[at], other.node_cache[at])),
            latencies: from_fn(|at| with(self.latencies[at], other.latencies[at])),
            latency_us: with(self.latency_us, other.latency_us),
            waits_us: from_fn(|at| with(self.waits_us[at], other.waits_us[at])),
        }
    }

    pub fn per(&self, seconds: f64) -> Self {
        self.combine(self, |count, _| count / seconds)
    }

    /// Of totals per second.
    pub fn reading(&self) -> Reading {
        let timed: f64 = self.latencies.iter().sum();
        let other_us = (self.latency_us - self.waits_us.iter().sum::<f64>()).max(0.0);
        let mean_ms = |time_us: f64| if timed > 0.0 { time_us / timed / 1000.0 } else { f64::NAN };
        let ratio = |[hits, misses]: [f64; 2]| (hits / (hits + misses)) as f32;
        Reading {
            ru: self.ru as f32,
            demand: (self.ru + self.unmet_ru) as f32,
            commands: self.commands as f32,
            throttled: self.throttled as f32,
            refused: self.refused as f32,
            failed: self.failed as f32,
            p50_ms: self.latency_ms_at(timed * 0.5) as f32,
            p99_ms: self.latency_ms_at(timed * 0.99) as f32,
            proxy_hit_ratio: ratio(self.proxy_cache),
            node_hit_ratio: ratio(self.node_cache),
            waits_ms: from_fn(|at| mean_ms(*self.waits_us.get(at).unwrap_or(&other_us)) as f32),
        }
    }

    /// Of the command that `rank` others were faster than. Within a bucket they are taken to be
    /// spread evenly, and beyond the last bound to be at it, as Prometheus takes them.
    fn latency_ms_at(&self, mut rank: f64) -> f64 {
        let mut lower_us = 0.0;
        for (at, &count) in self.latencies.iter().enumerate() {
            let upper_us = LATENCY_BOUNDS_US.get(at).map_or(lower_us, |&bound| bound as f64);
            if count > 0.0 && rank <= count {
                return (lower_us + (upper_us - lower_us) * rank / count) / 1000.0;
            }
            lower_us = upper_us;
            rank -= count;
        }
        f64::NAN
    }
}

impl AddAssign for Counts {
    fn add_assign(&mut self, other: Self) {
        *self = self.combine(&other, |own, other| own + other);
    }
}

impl Sub for Counts {
    type Output = Self;

    fn sub(self, other: Self) -> Self {
        self.combine(&other, |own, other| own - other)
    }
}

impl Reading {
    pub fn idle() -> Self {
        Counts::default().reading()
    }

    pub fn wait_ms(&self, wait: Wait) -> f32 {
        self.waits_ms[wait as usize]
    }

    /// Over periods of equal length. Percentiles cannot be merged, so the p99 is the highest.
    pub fn merge(readings: &[Self]) -> Self {
        let mean = |rate: fn(&Self) -> f32| {
            readings.iter().fold(0.0, |sum, it| sum + rate(it)) / readings.len().max(1) as f32
        };
        let by_commands = |figure: &dyn Fn(&Self) -> f32| {
            let known = readings.iter().filter(|it| !figure(it).is_nan());
            // A command may end in a later period than it came in, and must still count.
            let weighted = known.map(|it| (figure(it), it.commands.max(0.5)));
            let (sum, weights) =
                weighted.fold((0.0, 0.0), |(sum, all), (it, by)| (sum + it * by, all + by));
            sum / weights
        };
        Self {
            ru: mean(|it| it.ru),
            demand: mean(|it| it.demand),
            commands: mean(|it| it.commands),
            throttled: mean(|it| it.throttled),
            refused: mean(|it| it.refused),
            failed: mean(|it| it.failed),
            p50_ms: by_commands(&|it| it.p50_ms),
            p99_ms: readings.iter().map(|it| it.p99_ms).fold(f32::NAN, f32::max),
            proxy_hit_ratio: by_commands(&|it| it.proxy_hit_ratio),
            node_hit_ratio: by_commands(&|it| it.node_hit_ratio),
            waits_ms: from_fn(|at| by_commands(&|it| it.waits_ms[at])),
        }
    }
}
