//! A metrics snapshot as an OTLP report, under the names that `/metrics` has.
//!
//! The SDK's instruments are not used: it cannot observe a histogram, so the request path would
//! have to record into it, under its locks.

use std::time::SystemTime;

use opentelemetry_proto::tonic::collector::metrics::v1::ExportMetricsServiceRequest;
use opentelemetry_proto::tonic::common::v1::{AnyValue, InstrumentationScope, KeyValue, any_value};
use opentelemetry_proto::tonic::metrics::v1::metric::Data;
use opentelemetry_proto::tonic::metrics::v1::{
    AggregationTemporality, Gauge, Histogram, HistogramDataPoint, Metric, NumberDataPoint,
    ResourceMetrics, ScopeMetrics, Sum, number_data_point,
};
use opentelemetry_proto::tonic::resource::v1::Resource;
use roost_telemetry::{Family, Kind, LATENCY_BOUNDS_US, Labels, MetricsSnapshot, seconds};

pub fn report(
    metrics: MetricsSnapshot,
    resource: &opentelemetry_sdk::Resource,
    started: SystemTime,
) -> ExportMetricsServiceRequest {
    let unix_ns = |time: SystemTime| {
        time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default().as_nanos() as u64
    };
    let period = Period { start_ns: unix_ns(started), end_ns: unix_ns(SystemTime::now()) };
    let metrics = ScopeMetrics {
        scope: Some(InstrumentationScope { name: "roost".into(), ..Default::default() }),
        metrics: metrics.families.into_iter().map(|(name, it)| period.metric(name, it)).collect(),
        ..Default::default()
    };
    let resource = resource.iter().map(|(key, value)| (key.as_str(), value.to_string()));
    let metrics = ResourceMetrics {
        resource: Some(Resource { attributes: attributes(resource), ..Default::default() }),
        scope_metrics: vec![metrics],
        ..Default::default()
    };
    ExportMetricsServiceRequest { resource_metrics: vec![metrics] }
}

struct Period {
    start_ns: u64,
    end_ns: u64,
}

impl Period {
    fn metric(&self, name: &str, Family { kind, help, series }: Family) -> Metric {
        let series = series.into_iter();
        let aggregation_temporality = AggregationTemporality::Cumulative.into();
        let data = match kind {
            Kind::Gauge => {
                Data::Gauge(Gauge { data_points: series.map(|it| self.number(it)).collect() })
            }
            Kind::Counter => Data::Sum(Sum {
                data_points: series.map(|it| self.number(it)).collect(),
                aggregation_temporality,
                is_monotonic: true,
            }),
            Kind::Histogram => Data::Histogram(Histogram {
                data_points: series.map(|it| self.histogram(it)).collect(),
                aggregation_temporality,
            }),
        };
        let unit = match name.trim_end_matches("_total").rsplit('_').next() {
            Some("seconds") => "s",
            Some("bytes") => "By",
            _ => "",
        };
        Metric {
            name: name.into(),
            description: help.into(),
            unit: unit.into(),
            data: Some(data),
            ..Default::default()
        }
    }

    fn number(&self, (labels, values): (Labels, Vec<f64>)) -> NumberDataPoint {
        NumberDataPoint {
            attributes: attributes(labels),
            start_time_unix_nano: self.start_ns,
            time_unix_nano: self.end_ns,
            value: Some(number_data_point::Value::AsDouble(values[0])),
            ..Default::default()
        }
    }

    fn histogram(&self, (labels, mut values): (Labels, Vec<f64>)) -> HistogramDataPoint {
        let sum = values.pop();
        let bucket_counts: Vec<_> = values.into_iter().map(|count| count as u64).collect();
        HistogramDataPoint {
            attributes: attributes(labels),
            start_time_unix_nano: self.start_ns,
            time_unix_nano: self.end_ns,
            count: bucket_counts.iter().sum(),
            sum,
            bucket_counts,
            explicit_bounds: LATENCY_BOUNDS_US.map(seconds).into(),
            ..Default::default()
        }
    }
}

fn attributes<'a>(pairs: impl IntoIterator<Item = (&'a str, String)>) -> Vec<KeyValue> {
    let attribute = |(key, value): (&str, String)| KeyValue {
        key: key.into(),
        value: Some(AnyValue { value: Some(any_value::Value::StringValue(value)) }),
        ..Default::default()
    };
    pairs.into_iter().map(attribute).collect()
}
