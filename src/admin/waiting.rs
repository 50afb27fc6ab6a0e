//! Waiting for an operation, and for the operator's consent.

use std::io::IsTerminal;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use roost_admin::{Client, OperationState, OperationStatus};

use super::Connection;
use super::cluster_tables::progress;
use super::flags::Patience;

const PROGRESS_INTERVAL: Duration = Duration::from_secs(1);

/// Prints its progress to standard error until it ends or stalls, or no longer `goes_on`.
pub fn follow(
    client: &Client,
    id: u64,
    goes_on: impl Fn(&OperationStatus) -> bool,
) -> Result<OperationStatus> {
    let (mut last_line, mut printed) = (String::new(), Instant::now());
    Ok(client.wait_while(id, |operation| {
        let line = format!("operation {id}, {}: {}", operation.summary, progress(operation));
        if line != last_line && printed.elapsed() >= PROGRESS_INTERVAL {
            eprintln!("{line}");
            (last_line, printed) = (line, Instant::now());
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
    pub(super) fn see_through(&self, started: OperationStatus, patience: &Patience) -> Result<()> {
        let operation =
            if patience.no_wait { started } else { finish(&self.client(), started.id)? };
        self.show(&operation, outcome)
    }
}

/// Asks for the name of what is at stake on a terminal, and fails anywhere else.
pub fn confirm(name: &str, consequence: &str) -> Result<()> {
    ensure!(std::io::stdin().is_terminal(), "nothing was changed; add --yes to {consequence}");
    eprint!("This will {consequence}. Type {name} to go on: ");
    let answer = std::io::stdin().lines().next().transpose()?;
    ensure!(answer.is_some_and(|answer| answer.trim() == name), "nothing was changed");
    Ok(())
}
