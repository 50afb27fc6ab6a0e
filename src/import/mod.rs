//! Moves a tenant in from Redis.

mod destination;
mod file;
mod follow;
mod progress;

use std::path::PathBuf;

use anyhow::Result;
use clap::{ArgGroup, Args, Subcommand};
pub use destination::{Destination, Existing, amount_of, show_amount};
pub use progress::with_progress;

use crate::manage::Connection;

#[derive(Subcommand)]
pub enum ImportCommand {
    /// Load a tenant from a dump of Redis or Valkey, or from a live server and then its writes
    #[command(after_help = "Examples:\n  roost import shop dump.rdb\n  \
        gunzip -c dump.rdb.gz | roost import shop - --replace\n  \
        roost import shop --follow redis://old-redis:6379 --source-password-file password.txt")]
    Import(ImportFlags),
}

#[derive(Args)]
#[command(group(ArgGroup::new("origin").required(true).args(["file", "follow"])))]
#[command(override_usage = "roost import [OPTIONS] <TENANT> <FILE | --follow URL>")]
pub struct ImportFlags {
    /// It must exist
    tenant: String,
    /// A dump from Redis 5 to 8 or from Valkey; - is standard input
    file: Option<PathBuf>,
    #[command(flatten)]
    existing: Existing,
    /// Leave out the keys and functions of a dump that Roost cannot hold
    #[arg(long, conflicts_with = "follow")]
    skip_unsupported: bool,
    /// Check the dump, and write nothing
    #[arg(long, conflicts_with = "follow")]
    dry_run: bool,
    /// Join redis[s]://[[USER]:PASSWORD@]HOST[:PORT] as a replica, until Ctrl-C or SIGTERM
    #[arg(long, value_name = "URL")]
    follow: Option<String>,
    /// Holds the source's password; - is standard input
    #[arg(long, value_name = "FILE")]
    source_password_file: Option<PathBuf>,
    /// The authorities that a rediss:// source is checked against [default: the system's]
    #[arg(long, value_name = "FILE")]
    source_ca: Option<PathBuf>,
    #[command(flatten)]
    connection: Connection,
}

pub fn run(ImportCommand::Import(flags): ImportCommand) -> Result<()> {
    match (&flags.file, &flags.follow) {
        (Some(path), _) => file::run(&flags, path),
        (None, Some(url)) => follow::run(&flags, url),
        (None, None) => unreachable!("the command line has one of them"),
    }
}
