//! Backups, restores and exports.

use anyhow::Result;
use clap::Subcommand;

#[derive(Subcommand)]
pub enum BackupCommand {}

pub fn run(command: BackupCommand) -> Result<()> {
    match command {}
}
