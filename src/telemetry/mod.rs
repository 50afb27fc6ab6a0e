//! Sets up logs, metrics and traces.

use clap::Args;
use tracing_subscriber::EnvFilter;

#[derive(Args)]
pub struct LogFlags {
    /// What to log, as levels by module
    #[arg(long, global = true, value_name = "FILTER", help_heading = "General")]
    #[arg(default_value = "info,openraft=off,raft_engine=warn")]
    pub log: String,
}

#[derive(Args)]
pub struct TelemetryFlags {}

pub fn start_logs(flags: &LogFlags) {
    let logs =
        tracing_subscriber::fmt().with_env_filter(EnvFilter::new(&flags.log)).with_target(false);
    let is_terminal = std::io::IsTerminal::is_terminal(&std::io::stderr());
    logs.with_writer(std::io::stderr).with_ansi(is_terminal).log_internal_errors(false).init();
}
