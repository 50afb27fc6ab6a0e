//! The commands that run the planners.

mod forecast;
mod rebalance;
mod simulate;

use anyhow::Result;
use clap::Subcommand;

#[derive(Subcommand)]
pub enum AnalysisCommand {
    /// Predict the next 168 hours of usage from a CSV file
    Forecast(forecast::Flags),
    /// Even out the load on a pool's nodes
    Rebalance(rebalance::Flags),
    /// Run the autoscaler and the rescheduler over months of recorded usage
    Simulate(simulate::Flags),
}

pub fn run(command: AnalysisCommand) -> Result<()> {
    match command {
        AnalysisCommand::Forecast(flags) => forecast::run(&flags),
        AnalysisCommand::Rebalance(flags) => rebalance::run(&flags),
        AnalysisCommand::Simulate(flags) => simulate::run(&flags),
    }
}
