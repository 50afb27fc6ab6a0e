//! Reads every source of metrics in the process.

use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::Mutex;
use roost_telemetry::{Kind, Labels, MetricsSnapshot, Naming, OTHER_TENANTS, Source};

/// A sum over tenants falls when one leaves it, which would look like a restart and then a spike.
#[derive(Clone, Default)]
struct Rising {
    last: f64,
    lost: f64,
}

impl Rising {
    fn follow(&mut self, sum: f64) -> f64 {
        let last = std::mem::replace(&mut self.last, sum);
        let shown = last + self.lost;
        self.lost += (last - sum).max(0.0);
        shown.max(sum + self.lost)
    }
}

pub struct Readings {
    naming: Naming,
    sources: Mutex<Vec<Arc<dyn Source>>>,
    /// Held throughout a reading, so that they follow each other.
    others: Mutex<HashMap<(&'static str, Labels), Vec<Rising>>>,
}

impl Readings {
    pub fn new(naming: Naming) -> Self {
        Self { naming, sources: Mutex::default(), others: Mutex::default() }
    }

    pub fn watch(&self, source: Arc<dyn Source>) {
        self.sources.lock().push(source);
    }

    /// Blocks.
    pub fn take(&self) -> MetricsSnapshot {
        let mut others = self.others.lock();
        let mut metrics = MetricsSnapshot::new(self.naming.clone());
        let sources = self.sources.lock().clone();
        sources.iter().for_each(|source| source.measure(&mut metrics));
        for (&name, family) in metrics.families.iter_mut().filter(|it| it.1.kind != Kind::Gauge) {
            for (labels, values) in &mut family.series {
                if labels.iter().any(|(_, value)| value == OTHER_TENANTS) {
                    let sums = others.entry((name, labels.clone())).or_default();
                    sums.resize(values.len(), Rising::default());
                    values
                        .iter_mut()
                        .zip(sums)
                        .for_each(|(value, sum)| *value = sum.follow(*value));
                }
            }
        }
        metrics
    }
}
