//! Waiting for an operation.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use clap::Args;
use roost_api::{Client, OperationState, OperationStatus};

use super::Connection;
use super::cluster_tables::progress;

const PROGRESS_INTERVAL: Duration = Duration::from_secs(1);

#[derive(Args)]
pub struct WaitFlags {
    /// Do not wait for the operation to finish
    #[arg(long)]
    pub no_wait: bool,
}

/// Prints its progress to standard error until it ends or stalls, or no longer `goes_on`.
pub fn follow(
    client: &Client,
    id: u64,
    goes_on: impl Fn(&OperationStatus) -> bool,
) -> Result<OperationStatus> {
    let mut last_line = String::new();
    let mut printed = Instant::now();
    Ok(client.wait_while(id, |operation| {
        let line = format!("operation {id}, {}: {}", operation.summary, progress(operation));
        if line != last_line && printed.elapsed() >= PROGRESS_INTERVAL {
            eprintln!("{line}");
            last_line = line;
            printed = Instant::now();
        }
        goes_on(operation)
    })?)
}

pub fn outcome(operation: &OperationStatus) -> String {
    let OperationStatus { id, summary, .. } = operation;
    let reason =
        operation.setback.as_ref().or(operation.waiting.as_ref()).map_or("", String::as_str);
    match operation.state {
        OperationState::Running => format!("Operation {id} is under way: {summary}."),
        OperationState::Done => format!("Done: {summary}."),
        OperationState::Cancelled => format!("Operation {id} ({summary}) was cancelled: {reason}."),
        OperationState::Failed => {
            format!("Operation {id} ({summary}) failed and was undone: {reason}.")
        }
        OperationState::Stalled => format!(
            "Operation {id} ({summary}) has stalled: {reason}. It goes on when it can, unless it is cancelled."
        ),
    }
}

/// Fails unless the operation reaches its goal.
pub fn finish(client: &Client, id: u64) -> Result<OperationStatus> {
    let operation = follow(client, id, |_| true)?;
    ensure!(operation.state == OperationState::Done, "{}", outcome(&operation));
    Ok(operation)
}

impl Connection {
    pub(super) fn wait_and_show(&self, started: OperationStatus, wait: &WaitFlags) -> Result<()> {
        let operation = if wait.no_wait { started } else { finish(&self.client(), started.id)? };
        self.show(&operation, outcome)
    }
}
