//! Makes the tenants match a file.

use anyhow::Result;
use clap::Subcommand;

#[derive(Subcommand)]
pub enum ApplyCommand {}

pub fn run(command: ApplyCommand) -> Result<()> {
    match command {}
}
