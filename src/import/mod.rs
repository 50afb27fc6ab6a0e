//! Moves a tenant in from Redis.

mod destination;
mod file;
mod follow;
mod progress;

use std::path::PathBuf;

use anyhow::Result;
use clap::{ArgGroup, Args};
pub use destination::{Destination, Existing, amount_of, show_amount};
pub use progress::with_progress;

use crate::manage::Connection;

#[derive(Args)]
#[command(group(ArgGroup::new("origin").required(true).args(["file", "follow"])))]
#[command(override_usage = "roost import [OPTIONS] <TENANT> <FILE | --follow URL>")]
pub struct ImportFlags {
    /// The tenant to load into. It must exist
    tenant: String,
    /// An RDB file from Redis 5 to 8 or from Valkey, or - for standard input
    file: Option<PathBuf>,
    #[command(flatten)]
    existing: Existing,
    /// Skip the keys and functions that Roost does not support, instead of failing
    #[arg(long, conflicts_with = "follow")]
    skip_unsupported: bool,
    /// Check the dump, and write nothing
    #[arg(long, conflicts_with = "follow")]
    dry_run: bool,
    /// Copy the server at redis[s]://[[USER]:PASSWORD@]HOST[:PORT], then keep copying its writes until Ctrl-C or SIGTERM
    #[arg(long, value_name = "URL")]
    follow: Option<String>,
    /// A file with the password of the --follow server, or - for standard input
    #[arg(long, value_name = "FILE")]
    source_password_file: Option<PathBuf>,
    /// The CA certificates with which to verify a rediss:// server [default: the system's]
    #[arg(long, value_name = "FILE")]
    source_ca: Option<PathBuf>,
    #[command(flatten)]
    connection: Connection,
}

pub fn run(flags: ImportFlags) -> Result<()> {
    match (&flags.file, &flags.follow) {
        (Some(path), _) => file::run(&flags, path),
        (None, Some(url)) => follow::run(&flags, url),
        (None, None) => unreachable!("the command line has one of them"),
    }
}
