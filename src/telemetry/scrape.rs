//! `/metrics`, in Prometheus's text format.

use std::sync::Arc;

use axum::Router;
use axum::http::header::CONTENT_TYPE;
use axum::routing::get;
use prometheus::proto::{
    Bucket, Counter, Gauge, Histogram, LabelPair, Metric, MetricFamily, MetricType,
};
use prometheus::{TEXT_FORMAT, TextEncoder};
use roost_runtime::task::blocking;
use roost_telemetry::{Family, Kind, LATENCY_BOUNDS_US, Labels, MetricsSnapshot, seconds};
use tokio::sync::Mutex;

use super::registry::Registry;

pub fn route(registry: Arc<Registry>) -> Router {
    // However many scrapers come, they take one thread.
    let registry = Arc::new(Mutex::new(registry));
    let scrape = move || async move {
        let registry = registry.lock_owned().await;
        ([(CONTENT_TYPE, TEXT_FORMAT)], blocking(move || encode(registry.snapshot())).await)
    };
    Router::new().route("/metrics", get(scrape))
}

fn encode(metrics: MetricsSnapshot) -> String {
    let families: Vec<_> = metrics.families.into_iter().map(family).collect();
    TextEncoder::new().encode_to_string(&families).expect("a family has a name and a series")
}

fn family((name, Family { kind, help, series }): (&str, Family)) -> MetricFamily {
    let mut family = MetricFamily::default();
    family.set_name(name.into());
    family.set_help(help.into());
    family.set_field_type(match kind {
        Kind::Counter => MetricType::COUNTER,
        Kind::Gauge => MetricType::GAUGE,
        Kind::Histogram => MetricType::HISTOGRAM,
    });
    family.set_metric(series.into_iter().map(|series| metric(kind, series)).collect());
    family
}

fn metric(kind: Kind, (labels, values): (Labels, Vec<f64>)) -> Metric {
    let label = |(name, value): (&str, String)| {
        let mut pair = LabelPair::default();
        pair.set_name(name.into());
        pair.set_value(value);
        pair
    };
    let mut metric = Metric::from_label(labels.into_iter().map(label).collect());
    match kind {
        Kind::Counter => {
            let mut counter = Counter::default();
            counter.set_value(values[0]);
            metric.set_counter(counter);
        }
        Kind::Gauge => {
            let mut gauge = Gauge::default();
            gauge.set_value(values[0]);
            metric.set_gauge(gauge);
        }
        Kind::Histogram => metric.set_histogram(histogram(&values)),
    }
    metric
}

fn histogram(values: &[f64]) -> Histogram {
    let (&sum, counts) = values.split_last().expect("a histogram ends with its sum");
    let mut so_far = 0;
    let bucket = |(&bound_us, &count): (&u64, &f64)| {
        so_far += count as u64;
        let mut bucket = Bucket::default();
        bucket.set_upper_bound(seconds(bound_us));
        bucket.set_cumulative_count(so_far);
        bucket
    };
    let mut histogram = Histogram::default();
    histogram.set_bucket(LATENCY_BOUNDS_US.iter().zip(counts).map(bucket).collect());
    histogram.set_sample_count(counts.iter().map(|&count| count as u64).sum());
    histogram.set_sample_sum(sum);
    histogram
}
