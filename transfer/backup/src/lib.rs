//! Backups of a tenant, in a directory or an object store. `docs/formats.md` describes them.
//!
//! Everything here blocks. The command line and the meta leader differ only in their [`Source`].

mod amount;
mod export;
mod fetch;
mod location;
mod manifest;
mod name;
mod store;
#[cfg(test)]
mod tests;

use std::io;

pub use amount::Amount;
pub use export::{Exported, export};
pub use fetch::Source;
pub use location::{Backup, Listed, Location, Scheduled, State, surplus};
pub use manifest::{FORMAT, Manifest, Part};
pub use name::Name;
use roost_api::AdminError;
pub use store::is_url;

pub type Result<T> = std::result::Result<T, Error>;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Cluster(#[from] AdminError),
    /// One attempt at a dump has failed, and may be repeated.
    #[error("{cause}")]
    Interrupted { cause: String, had_begun: bool },
    #[error("cannot use {0}: {1}")]
    Io(String, io::Error),
    #[error("{0} is damaged: {1}")]
    Damaged(String, String),
    #[error("{0} has backup format {1} and this roost reads up to {FORMAT}; run a newer roost")]
    NewerFormat(String, u32),
    #[error("{0}")]
    Refused(String),
}
