//! Moves a tenant in from Redis.

use anyhow::Result;
use clap::Subcommand;

#[derive(Subcommand)]
pub enum ImportCommand {}

pub fn run(command: ImportCommand) -> Result<()> {
    match command {}
}
