//! The commands that run the forecaster, the autoscaler and the rescheduler.

mod forecast;
mod plot;
mod pool_json;
mod rebalance;
mod simulate;
mod usage_csv;

use std::io::{ErrorKind, Write};

use anyhow::Result;
use clap::Subcommand;
use comfy_table::{Table, presets};

#[derive(Subcommand)]
pub enum AnalysisCommand {
    /// Predict the next 168 hours of usage from a CSV file
    Forecast(forecast::Flags),
    /// Even out the load on a pool's nodes
    Rebalance(rebalance::Flags),
    /// Show what autoscaling and rebalancing would do over months, from recorded usage
    Simulate(simulate::Flags),
}

pub fn run(command: AnalysisCommand) -> Result<()> {
    match command {
        AnalysisCommand::Forecast(flags) => forecast::run(&flags),
        AnalysisCommand::Rebalance(flags) => rebalance::run(&flags),
        AnalysisCommand::Simulate(flags) => simulate::run(&flags),
    }
}

/// It is no failure if the reader has closed the pipe, as `head` does.
fn write(mut stream: impl Write, text: &str) -> std::io::Result<()> {
    match stream.write_all(text.as_bytes()) {
        Err(error) if error.kind() == ErrorKind::BrokenPipe => Ok(()),
        result => result,
    }
}

fn table<const N: usize>(header: [&str; N], rows: impl IntoIterator<Item = [String; N]>) -> String {
    Table::new().load_style(presets::NOTHING).set_header(header).add_rows(rows).trim_fmt()
}

fn percent(share: f64) -> String {
    format!("{:.1}%", share * 100.0)
}
