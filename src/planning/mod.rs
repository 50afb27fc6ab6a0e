//! The commands that run the planners.

mod forecast;
mod rebalance;
mod simulate;

use anyhow::Result;
use clap::Subcommand;

#[derive(Subcommand)]
pub enum PlanningCommand {
    /// Predict the next 168 hours of usage from a CSV file
    Forecast(forecast::Flags),
    /// Even out the load on a pool's nodes
    Rebalance(rebalance::Flags),
    /// Run the autoscaler and the rescheduler over months of recorded usage
    Simulate(simulate::Flags),
}

pub fn run(command: PlanningCommand) -> Result<()> {
    match command {
        PlanningCommand::Forecast(flags) => forecast::run(&flags),
        PlanningCommand::Rebalance(flags) => rebalance::run(&flags),
        PlanningCommand::Simulate(flags) => simulate::run(&flags),
    }
}
