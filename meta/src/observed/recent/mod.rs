//! The last minutes of each tenant, in steps. Every meta member keeps its own, so they outlast a
//! change of leader.
//!
//! A tenant has a point only for the steps in which it had traffic, or its size or quota changed.

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use roost_proto::TenantId;
use roost_proto::cluster::{ClusterMap, Tenant};
use roost_runtime::time::Instant;

use super::Observed;
use super::counts::{Counts, Reading};

pub const STEP: Duration = Duration::from_secs(2);
const KEPT_STEPS: u32 = 300;

/// "Now" is the last few steps, so that it does not flicker.
const PRESENT_STEPS: u32 = 3;
pub const PRESENT: Duration = STEP.saturating_mul(PRESENT_STEPS);

/// The points of tenants that have fallen idle are dropped once in this many steps.
const STEPS_PER_SWEEP: u32 = 30;

/// What stays as it is while a tenant is idle.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Levels {
    pub quota: Option<u64>,
    pub bytes: Option<u64>,
}

struct Point {
    step: u32,
    reading: Reading,
    levels: Levels,
}

#[derive(Default)]
struct Track {
    first_step: u32,
    /// Before the first point.
    levels: Levels,
    points: VecDeque<Point>,
}

impl Track {
    fn latest_levels(&self) -> Levels {
        self.points.back().map_or(self.levels, |point| point.levels)
    }

    fn push(&mut self, point: Point) {
        self.drop_before((point.step + 1).saturating_sub(KEPT_STEPS));
        // Left to itself it would double to far more than is ever kept.
        if self.points.len() == self.points.capacity() {
            let more = self.points.len().clamp(1, 32);
            self.points.reserve_exact(more);
        }
        self.points.push_back(point);
    }

    fn drop_before(&mut self, step: u32) {
        while let Some(point) = self.points.pop_front_if(|point| point.step < step) {
            self.levels = point.levels;
        }
    }

    /// One for each step, up to but without `end`.
    fn last(&self, steps: u32, end: u32) -> Vec<(Reading, Levels)> {
        let start = end.saturating_sub(steps).max(self.first_step);
        let skipped = self.points.partition_point(|point| point.step < start);
        let mut levels = skipped.checked_sub(1).map_or(self.levels, |at| self.points[at].levels);
        let mut points = self.points.range(skipped..).peekable();
        let idle = Reading::idle();
        let sample = |step| {
            let point = points.next_if(|point| point.step == step);
            levels = point.map_or(levels, |point| point.levels);
            (point.map_or(idle, |point| point.reading), levels)
        };
        (start..end).map(sample).collect()
    }
}

pub struct Recent {
    started: Instant,
    /// The one under way.
    step: u32,
    map_version: u64,
    tenants: HashMap<TenantId, Track>,
    cluster: Track,
}

impl Recent {
    pub(super) fn new(started: Instant) -> Self {
        Self {
            started,
            step: 0,
            map_version: 0,
            tenants: HashMap::new(),
            cluster: Track::default(),
        }
    }

    /// When the last step ended.
    pub fn sampled_at(&self) -> Instant {
        self.started + STEP * self.step
    }

    fn last(&self, tenant: Option<TenantId>, steps: u32) -> Vec<(Reading, Levels)> {
        let track = tenant.map_or(Some(&self.cluster), |tenant| self.tenants.get(&tenant));
        track.map(|track| track.last(steps, self.step)).unwrap_or_default()
    }

    /// Of one tenant, or of all together. Oldest first, up to the last step that has ended.
    pub fn samples(&self, tenant: Option<TenantId>) -> Vec<(Reading, Levels)> {
        self.last(tenant, KEPT_STEPS)
    }

    pub fn present(&self, tenant: Option<TenantId>) -> Reading {
        let samples = self.last(tenant, PRESENT_STEPS).into_iter();
        Reading::merge(&samples.map(|(reading, _)| reading).collect::<Vec<_>>())
    }

    fn sweep(&mut self) {
        for track in self.tenants.values_mut() {
            track.drop_before(self.step.saturating_sub(KEPT_STEPS));
            if track.points.len() < track.points.capacity() / 2 || track.points.is_empty() {
                track.points.shrink_to_fit();
            }
        }
    }
}

impl Observed {
    /// Ends the step if its time is up. It looks at idle tenants only if the map has changed.
    pub fn sample(&mut self, map: &ClusterMap, now: Instant) {
        let recent = &mut *self.recent.lock();
        let end = now.saturating_duration_since(recent.started).div_duration_f64(STEP) as u32;
        let start = recent.step;
        if end <= start {
            return;
        }
        let steps = start.max(end.saturating_sub(KEPT_STEPS))..end;
        let mut rates = HashMap::new();
        for seen in self.members.values_mut() {
            Arc::make_mut(&mut seen.rates).end_step(&mut rates);
        }
        let mut changed = std::mem::take(&mut self.resized);
        changed.extend(rates.keys().copied());
        if std::mem::replace(&mut recent.map_version, map.version) != map.version {
            recent.tenants.retain(|&tenant, _| map.tenant(tenant).is_some());
            changed.extend(map.tenants.iter().map(|tenant| tenant.id));
        }

        let mut total = Counts::default();
        for tenant in changed.into_iter().filter_map(|tenant| map.tenant(tenant)) {
            let counts = rates.remove(&tenant.id).map(|counts| cap_demand(counts, tenant));
            total += counts.unwrap_or_default();
            let levels =
                Levels { quota: tenant.settings.quota_ru, bytes: self.tenant_bytes(tenant) };
            let fresh = Track { first_step: steps.start, levels, points: VecDeque::new() };
            let track = recent.tenants.entry(tenant.id).or_insert(fresh);
            if counts.is_some() || levels != track.latest_levels() {
                let reading = counts.unwrap_or_default().reading();
                steps.clone().for_each(|step| track.push(Point { step, reading, levels }));
            }
        }
        let reading = total.reading();
        let levels = Levels::default();
        steps.for_each(|step| recent.cluster.push(Point { step, reading, levels }));

        recent.step = end;
        if end / STEPS_PER_SWEEP != start / STEPS_PER_SWEEP {
            recent.sweep();
        }
    }
}

fn cap_demand(mut counts: Counts, tenant: &Tenant) -> Counts {
    let most =
        tenant.settings.quota_ru.map_or(0.0, |quota| quota as f64 * roost_proto::SATURATED_DEMAND);
    counts.unmet_ru = counts.unmet_ru.min(most - counts.ru).max(0.0);
    counts
}

#[cfg(test)]
mod tests;
