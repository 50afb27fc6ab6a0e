//! Logs, on standard error.
//!
//! Invariant: no level shows a key, a value or a password. Libraries dump what they send at their
//! lower levels, so those are off whatever the filter says. openraft sees entries only as sizes.

use std::io::{IsTerminal, stderr};

use clap::{Args, ValueEnum};
use tracing::{Level, Metadata};
use tracing_subscriber::EnvFilter;
use tracing_subscriber::filter::filter_fn;
use tracing_subscriber::prelude::*;

#[derive(Args)]
pub struct LogFlags {
    /// What to log: a level such as debug, and any MODULE=LEVEL pairs, separated by commas
    #[arg(long, global = true, value_name = "FILTER", help_heading = "General")]
    #[arg(default_value = "info,openraft=off,raft_engine=warn", value_parser = filter)]
    pub log: String,
    /// Log as plain text, or as one JSON object on each line
    #[arg(long, global = true, value_name = "FORMAT", help_heading = "General")]
    #[arg(default_value = "text")]
    log_format: Format,
}

#[derive(Clone, Copy, ValueEnum)]
enum Format {
    Text,
    Json,
}

fn filter(text: &str) -> Result<String, String> {
    EnvFilter::try_new(text).map(|_| text.into()).map_err(|error| error.to_string())
}

fn is_safe_to_log(event: &Metadata) -> bool {
    *event.level() <= Level::INFO
        || ["roost", "openraft"].iter().any(|own| event.target().starts_with(own))
}

pub fn start_logs(flags: &LogFlags) {
    let lines = tracing_subscriber::fmt::layer().with_writer(stderr).log_internal_errors(false);
    let lines = match flags.log_format {
        Format::Text => lines.with_target(false).with_ansi(stderr().is_terminal()).boxed(),
        Format::Json => lines.json().flatten_event(true).with_span_list(false).boxed(),
    };
    let logs = tracing_subscriber::registry().with(lines).with(filter_fn(is_safe_to_log));
    logs.with(EnvFilter::new(&flags.log)).init();
}
