//! What the roles measure, and how they hand it over.
//!
//! The request path only adds to atomics, once per batch. They are copied to a [`MetricsSnapshot`] when
//! someone asks, so a process that nobody watches does no other work.

mod histogram;
mod snapshot;
mod span;
mod waits;

pub use histogram::{Histogram, LATENCY_BOUNDS_US};
pub use snapshot::{Family, Kind, Labels, MetricsSnapshot, Naming, OTHER_TENANTS};
pub use span::{Span, is_sampled, start_tracing};
pub use waits::WaitTotals;

/// Something that has metrics. It is never asked on the async runtime.
pub trait Source: Send + Sync + 'static {
    fn measure(&self, snapshot: &mut MetricsSnapshot);
}

pub fn micros(time: std::time::Duration) -> u64 {
    time.as_micros() as u64
}

pub fn seconds(micros: u64) -> f64 {
    micros as f64 / 1e6
}
