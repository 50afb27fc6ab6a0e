//! Sends metrics and spans to a collector, as protobuf over HTTP.
//!
//! Each has a thread of its own, and nothing waits for either. While the collector is away, spans
//! are dropped; metrics are cumulative, so the next report makes up for those that were lost.

mod metrics;

use std::fmt::Display;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::{Duration, SystemTime};

use anyhow::{Context, Result};
use opentelemetry::KeyValue;
use opentelemetry_otlp::{WithExportConfig, WithHttpConfig};
use opentelemetry_sdk::Resource;
use opentelemetry_sdk::error::OTelSdkResult;
use opentelemetry_sdk::trace::{Sampler, SdkTracerProvider, SpanData, SpanExporter};
use prost::Message;
use reqwest::Url;
use reqwest::blocking::Client;
use reqwest::header::{CONTENT_TYPE, HeaderMap, HeaderName};
use roost_telemetry::{MetricsSnapshot, Source, start_tracing};

use super::TelemetryFlags;
use super::registry::Registry;

const TIMEOUT: Duration = Duration::from_secs(10);
const HEADERS_VARIABLE: &str = "OTEL_EXPORTER_OTLP_HEADERS";

/// `OTEL_RESOURCE_ATTRIBUTES` adds to it.
pub fn resource(role: &str, name: &str, zone: &str) -> Resource {
    let attributes = [
        ("service.instance.id", name),
        ("service.version", env!("CARGO_PKG_VERSION")),
        ("cloud.availability_zone", zone),
    ];
    Resource::builder()
        .with_service_name(format!("roost-{role}"))
        .with_attributes(attributes.map(|(key, value)| KeyValue::new(key, value.to_owned())))
        .build()
}

pub struct Exporter {
    client: Client,
    resource: Resource,
    started: SystemTime,
    registry: Arc<Registry>,
    metrics: Option<Arc<Destination>>,
    tracer: SdkTracerProvider,
}

impl Exporter {
    pub fn start(
        endpoint: &Url,
        flags: &TelemetryFlags,
        resource: Resource,
        registry: &Arc<Registry>,
    ) -> Result<Arc<Self>> {
        let client = client(endpoint)?;
        let traces = Destination::new(endpoint, "traces", registry);
        let spans = opentelemetry_otlp::SpanExporter::builder().with_http();
        let spans = spans.with_http_client(client.clone()).with_endpoint(&traces.url).build()?;
        // Only sampled batches ever reach it.
        let tracer = SdkTracerProvider::builder()
            .with_sampler(Sampler::AlwaysOn)
            .with_resource(resource.clone())
            .with_batch_exporter(Spans { exporter: spans, destination: traces })
            .build();
        opentelemetry::global::set_tracer_provider(tracer.clone());
        start_tracing(flags.trace_ratio);

        let interval = flags.otlp_interval.0;
        let exporter = Arc::new(Self {
            client,
            resource,
            started: SystemTime::now(),
            registry: registry.clone(),
            metrics: interval.map(|_| Destination::new(endpoint, "metrics", registry)),
            tracer,
        });
        if let Some(interval) = interval {
            let exporter = exporter.clone();
            let report = move || loop {
                std::thread::sleep(interval);
                exporter.send_metrics();
            };
            std::thread::Builder::new().name("otlp-metrics".into()).spawn(report)?;
        }
        Ok(exporter)
    }

    /// Blocks.
    pub fn flush(&self) {
        let _ = self.tracer.force_flush();
        self.send_metrics();
    }

    fn send_metrics(&self) {
        let Some(destination) = &self.metrics else { return };
        let report = metrics::report(self.registry.snapshot(), &self.resource, self.started);
        let post =
            self.client.post(&destination.url).header(CONTENT_TYPE, "application/x-protobuf");
        let sent = post.body(report.encode_to_vec()).send().and_then(|it| it.error_for_status());
        destination.record(sent.map_err(|error| anyhow::Error::from(error.without_url())));
    }
}

fn client(endpoint: &Url) -> Result<Client> {
    let headers = headers(&std::env::var(HEADERS_VARIABLE).unwrap_or_default())
        .with_context(|| format!("{HEADERS_VARIABLE} must be NAME=VALUE pairs between commas"))?;
    let client = Client::builder().timeout(TIMEOUT).default_headers(headers).no_proxy();
    let client = client.redirect(reqwest::redirect::Policy::none());
    // Plain HTTP must work on a machine that has no CA certificates.
    Ok(if endpoint.scheme() == "http" { client.tls_certs_only([]) } else { client }.build()?)
}

/// Values are percent-encoded, as in a query, but a plus stands for itself.
fn headers(list: &str) -> Option<HeaderMap> {
    let mut url = Url::parse("headers:/").ok()?;
    url.set_query(Some(&list.replace('+', "%2B").replace('&', "%26").replace(',', "&")));
    let header = |name: &str, value: &str| {
        let value = Some(value.trim()).filter(|value| !value.is_empty())?;
        Some((name.trim().parse::<HeaderName>().ok()?, value.parse().ok()?))
    };
    url.query_pairs().map(|(name, value)| header(&name, &value)).collect()
}

/// Where one signal goes. An outage is logged once.
#[derive(Debug)]
struct Destination {
    signal: &'static str,
    url: String,
    is_failing: AtomicBool,
    failures: AtomicU64,
}

impl Destination {
    fn new(endpoint: &Url, signal: &'static str, registry: &Registry) -> Arc<Self> {
        let url = format!("{}/v1/{signal}", endpoint.as_str().trim_end_matches('/'));
        let this = Arc::new(Self { signal, url, is_failing: false.into(), failures: 0.into() });
        registry.watch(this.clone());
        this
    }

    fn record<T>(&self, sent: Result<T, impl Display>) {
        self.failures.fetch_add(sent.is_err().into(), Relaxed);
        match (self.is_failing.swap(sent.is_err(), Relaxed), sent) {
            (false, Err(error)) => tracing::warn!("cannot export to {}: {error:#}", self.url),
            (true, Ok(_)) => tracing::info!("exporting to {} again", self.url),
            _ => {}
        }
    }
}

impl Source for Destination {
    fn measure(&self, metrics: &mut MetricsSnapshot) {
        metrics.counter(
            "roost_otlp_failures_total",
            "Exports that the collector did not accept.",
            &[("signal", self.signal)],
            self.failures.load(Relaxed) as f64,
        );
    }
}

#[derive(Debug)]
struct Spans {
    exporter: opentelemetry_otlp::SpanExporter,
    destination: Arc<Destination>,
}

impl SpanExporter for Spans {
    async fn export(&self, spans: Vec<SpanData>) -> OTelSdkResult {
        self.destination.record(self.exporter.export(spans).await);
        Ok(())
    }

    fn set_resource(&mut self, resource: &Resource) {
        self.exporter.set_resource(resource);
    }
}
