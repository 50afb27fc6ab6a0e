//! The flags for metrics and traces.

use std::time::Duration;

use clap::Args;
use reqwest::Url;
use roost_telemetry::Naming;

use crate::units::{self, OrNone};

const HEADING: &str = "Monitoring";
const MIN_INTERVAL: Duration = Duration::from_millis(100);

#[derive(Args)]
pub struct TelemetryFlags {
    /// Send metrics and traces to this OTLP/HTTP collector, such as http://localhost:4318
    #[arg(long, value_name = "URL", value_parser = endpoint, help_heading = HEADING)]
    pub(super) otlp_endpoint: Option<Url>,
    /// How often metrics are sent to --otlp-endpoint. With `none`, only traces are sent
    #[arg(long, value_name = "DURATION", default_value = "15s", help_heading = HEADING)]
    #[arg(value_parser = units::or_none(interval))]
    pub(super) otlp_interval: OrNone<Duration>,
    /// The share of requests that a proxy traces, from 0 to 1. A pipeline is traced as one request
    #[arg(long, value_name = "RATIO", default_value_t = 0.001, value_parser = ratio)]
    #[arg(help_heading = HEADING)]
    pub(super) trace_ratio: f64,
    /// How many tenants get metrics of their own, oldest first. The rest are added up as "(other)"
    #[arg(long, value_name = "N", default_value_t = 200, help_heading = HEADING)]
    metrics_tenants: usize,
    /// Tenants that get metrics of their own even if they are beyond --metrics-tenants
    #[arg(long, value_name = "TENANT", value_delimiter = ',', help_heading = HEADING)]
    metrics_include: Vec<String>,
}

impl TelemetryFlags {
    pub(super) fn naming(&self) -> Naming {
        Naming { oldest: self.metrics_tenants, also: self.metrics_include.clone() }
    }

    /// For a playground's processes.
    pub fn to_args(&self) -> Vec<String> {
        let mut args = vec![format!("--metrics-tenants={}", self.metrics_tenants)];
        args.extend(self.metrics_include.iter().map(|name| format!("--metrics-include={name}")));
        if let Some(endpoint) = &self.otlp_endpoint {
            let interval = self.otlp_interval.0.map(|it| format!("{}ms", it.as_millis()));
            args.push(format!("--otlp-endpoint={endpoint}"));
            args.push(format!("--otlp-interval={}", interval.as_deref().unwrap_or("none")));
            args.push(format!("--trace-ratio={}", self.trace_ratio));
        }
        args
    }
}

fn endpoint(text: &str) -> Result<Url, String> {
    let url = Url::parse(text).ok().filter(|url| ["http", "https"].contains(&url.scheme()));
    let url = url.ok_or("expected a URL such as http://localhost:4318")?;
    // The URL appears in logs.
    if !url.username().is_empty() || url.password().is_some() || url.query().is_some() {
        return Err("give credentials in OTEL_EXPORTER_OTLP_HEADERS, not in the URL".into());
    }
    Ok(url)
}

fn interval(text: &str) -> Result<Duration, String> {
    let interval = Some(units::duration(text)?).filter(|&interval| interval >= MIN_INTERVAL);
    interval.ok_or_else(|| format!("expected at least {MIN_INTERVAL:?}"))
}

fn ratio(text: &str) -> Result<f64, String> {
    let ratio = text.parse().ok().filter(|ratio| (0.0..=1.0).contains(ratio));
    ratio.ok_or_else(|| "expected a number from 0 to 1".into())
}
