//! Sets up logs, metrics and traces, and says whether the process is ready.

mod flags;
mod logs;
mod otlp;
mod process;
mod registry;
mod scrape;

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use axum::Router;
use axum::http::StatusCode;
use axum::routing::get;
pub use flags::TelemetryFlags;
pub use logs::{LogFlags, start_logs};
use otlp::Exporter;
use parking_lot::Mutex;
use registry::Registry;
use roost_runtime::task::blocking;
use roost_telemetry::Source;

/// A collector that does not answer delays a stop by this much.
const FLUSH_TIMEOUT: Duration = Duration::from_secs(1);

enum Phase {
    Starting,
    /// It is ready while the function says so.
    Running(Box<dyn Fn() -> bool + Send>),
    Stopping,
}

pub struct Telemetry {
    registry: Arc<Registry>,
    exporter: Option<Arc<Exporter>>,
    phase: Mutex<Phase>,
}

impl Telemetry {
    pub fn start(
        flags: &TelemetryFlags,
        role: &'static str,
        name: &str,
        zone: &str,
    ) -> Result<Arc<Self>> {
        let registry = Arc::new(Registry::new(flags.naming()));
        registry.watch(Arc::new(process::Process::new(role)));
        let export = |endpoint| {
            let resource = otlp::resource(role, name, zone);
            // A blocking HTTP client cannot be made on the runtime.
            tokio::task::block_in_place(|| Exporter::start(endpoint, flags, resource, &registry))
        };
        let exporter = flags.otlp_endpoint.as_ref().map(export).transpose();
        let exporter = exporter.context("cannot export to --otlp-endpoint")?;
        Ok(Arc::new(Self { registry, exporter, phase: Mutex::new(Phase::Starting) }))
    }

    pub fn watch(&self, source: Arc<dyn Source>) {
        self.registry.watch(source);
    }

    pub fn ready(&self) {
        self.ready_while(|| true);
    }

    /// For a meta member, which is of no use without a leader.
    pub fn ready_while(&self, knows_leader: impl Fn() -> bool + Send + 'static) {
        *self.phase.lock() = Phase::Running(Box::new(knows_leader));
    }

    /// Reports the process as not ready, runs `shutdown`, then sends the last spans and metrics.
    pub async fn stop_with(self: Arc<Self>, shutdown: impl Future<Output = ()>) {
        *self.phase.lock() = Phase::Stopping;
        shutdown.await;
        if let Some(exporter) = self.exporter.clone() {
            let _ = tokio::time::timeout(FLUSH_TIMEOUT, blocking(move || exporter.flush())).await;
        }
    }

    /// `/healthz` and `/readyz` need no token, so they must reveal nothing about the cluster.
    pub fn routes(self: &Arc<Self>) -> Router {
        let telemetry = self.clone();
        scrape::route(self.registry.clone())
            .route("/healthz", get(async || "ok\n"))
            .route("/readyz", get(move || std::future::ready(telemetry.readiness())))
    }

    fn readiness(&self) -> (StatusCode, &'static str) {
        let obstacle = match &*self.phase.lock() {
            Phase::Running(knows_leader) if knows_leader() => return (StatusCode::OK, "ready\n"),
            Phase::Running(_) => "the meta group has no leader\n",
            Phase::Starting => "starting\n",
            Phase::Stopping => "stopping\n",
        };
        (StatusCode::SERVICE_UNAVAILABLE, obstacle)
    }
}
