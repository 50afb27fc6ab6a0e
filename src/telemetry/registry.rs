//! The process's sources of metrics, and snapshots of them.

use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::Mutex;
use roost_telemetry::{Kind, Labels, MetricsSnapshot, Naming, OTHER_TENANTS, Source};

/// Keeps a counter that is summed over tenants from falling when one of them leaves the sum.
/// Prometheus would take a fall for a restart, and show a spike.
#[derive(Clone, Default)]
struct MonotonicSum {
    last: f64,
    lost: f64,
}

impl MonotonicSum {
    fn update(&mut self, sum: f64) -> f64 {
        let last = std::mem::replace(&mut self.last, sum);
        let shown = last + self.lost;
        self.lost += (last - sum).max(0.0);
        shown.max(sum + self.lost)
    }
}

pub struct Registry {
    naming: Naming,
    sources: Mutex<Vec<Arc<dyn Source>>>,
    /// The counters of `OTHER_TENANTS`. Locked for a whole snapshot, to keep snapshots in order.
    others: Mutex<HashMap<(&'static str, Labels), Vec<MonotonicSum>>>,
}

impl Registry {
    pub fn new(naming: Naming) -> Self {
        Self { naming, sources: Mutex::default(), others: Mutex::default() }
    }

    pub fn watch(&self, source: Arc<dyn Source>) {
        self.sources.lock().push(source);
    }

    /// Blocks.
    pub fn snapshot(&self) -> MetricsSnapshot {
        let mut others = self.others.lock();
        let mut metrics = MetricsSnapshot::new(self.naming.clone());
        let sources = self.sources.lock().clone();
        sources.iter().for_each(|source| source.measure(&mut metrics));
        for (&name, family) in metrics.families.iter_mut().filter(|it| it.1.kind != Kind::Gauge) {
            for (labels, values) in &mut family.series {
                if labels.iter().any(|(_, value)| value == OTHER_TENANTS) {
                    let sums = others.entry((name, labels.clone())).or_default();
                    sums.resize(values.len(), MonotonicSum::default());
                    for (value, sum) in values.iter_mut().zip(sums) {
                        *value = sum.update(*value);
                    }
                }
            }
        }
        metrics
    }
}
