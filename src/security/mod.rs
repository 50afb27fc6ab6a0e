//! What protects the listeners: certificates, and the admin token.

use anyhow::Result;
use clap::Subcommand;

#[derive(Subcommand)]
pub enum SecurityCommand {}

pub fn run(command: SecurityCommand) -> Result<()> {
    match command {}
}
