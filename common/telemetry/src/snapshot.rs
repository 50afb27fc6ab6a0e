//! One reading of all of a process's metrics.
//!
//! Invariant: no client can add a series. Labels come from fixed sets, apart from the tenant's name,
//! and only so many tenants are named.

use std::collections::BTreeMap;

use roost_proto::cluster::{ClusterMap, Tenant};

use super::{Histogram, seconds};

/// No tenant can have this name.
pub const OTHER_TENANTS: &str = "(other)";

pub type Labels = Vec<(&'static str, String)>;

/// Labels as a caller gives them: each name with its value.
type Pairs<'a> = &'a [(&'static str, &'a str)];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Counter,
    Gauge,
    Histogram,
}

pub struct Family {
    pub kind: Kind,
    pub help: &'static str,
    /// One number for a counter or gauge. A histogram has each bucket's count, then its sum in seconds.
    pub series: BTreeMap<Labels, Vec<f64>>,
}

/// Which tenants have series of their own. Age decides, so that all processes choose alike.
#[derive(Clone)]
pub struct Naming {
    pub oldest: usize,
    pub also: Vec<String>,
}

/// Values that are given with the same name and labels are added up.
pub struct MetricsSnapshot {
    naming: Naming,
    pub families: BTreeMap<&'static str, Family>,
}

impl MetricsSnapshot {
    pub fn new(naming: Naming) -> Self {
        Self { naming, families: BTreeMap::new() }
    }

    /// Each tenant, with the value of its `tenant` label.
    pub fn tenants<'a>(&self, map: &'a ClusterMap) -> Vec<(&'a Tenant, &'a str)> {
        // The map sorts them by id, and ids only rise.
        let label = |(age, tenant): (usize, &'a Tenant)| {
            let is_named = age < self.naming.oldest || self.naming.also.contains(&tenant.name);
            (tenant, if is_named { tenant.name.as_str() } else { OTHER_TENANTS })
        };
        map.tenants.iter().enumerate().map(label).collect()
    }

    pub fn counter(&mut self, name: &'static str, help: &'static str, labels: Pairs, value: f64) {
        self.add(Kind::Counter, name, help, labels, &[value]);
    }

    pub fn gauge(&mut self, name: &'static str, help: &'static str, labels: Pairs, value: f64) {
        self.add(Kind::Gauge, name, help, labels, &[value]);
    }

    pub fn histogram(
        &mut self,
        name: &'static str,
        help: &'static str,
        labels: Pairs,
        histogram: &Histogram,
    ) {
        let counts = histogram.counts().map(|count| count as f64);
        let values: Vec<_> = counts.chain([seconds(histogram.sum_us())]).collect();
        self.add(Kind::Histogram, name, help, labels, &values);
    }

    fn add(
        &mut self,
        kind: Kind,
        name: &'static str,
        help: &'static str,
        labels: Pairs,
        values: &[f64],
    ) {
        let family =
            self.families.entry(name).or_insert(Family { kind, help, series: BTreeMap::new() });
        let labels = labels.iter().map(|&(name, value)| (name, value.into())).collect();
        let totals = family.series.entry(labels).or_insert_with(|| vec![0.0; values.len()]);
        totals.iter_mut().zip(values).for_each(|(total, value)| *total += value);
    }
}
