//! Loads a tenant from a Redis dump or a live Redis. Everything here blocks.
//!
//! Writes go through a proxy, as the requests that [`roost_engine::import`] describes. Each may be
//! repeated safely, so no error of a proxy and no lost connection leaves anything to guess.

mod batch;
mod connection;
mod dump;
mod follow;
mod load;
mod session;

use std::fs::File;
use std::io::{self, Read, Seek};
use std::sync::atomic::AtomicU64;

pub use dump::{DumpStats, FROM_APPEND_ONLY, check};
pub use follow::{Follower, Outcome, Source, Status, SyncReason};
pub use load::{check_for, load};
pub use session::{Existing, Options, Session, Target};

pub type Result<T> = std::result::Result<T, Error>;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("{0}")]
    NotADump(String),
    #[error("the dump is damaged at byte {offset}{}: {flaw}", .key.as_ref().map_or(String::new(), |key| format!(", in the key {key}")))]
    Damaged { offset: u64, key: Option<String>, flaw: &'static str },
    #[error("Roost cannot hold {0}")]
    Unsupported(String),
    #[error("the tenant has keys")]
    NotEmpty,
    /// Repeating the request would not help.
    #[error("Roost refused: {0}")]
    Refused(String),
    #[error("no proxy of the tenant took the import: {0}")]
    Unreachable(String),
    /// An error of the live server that is followed.
    #[error("{0}")]
    Source(String),
    /// The caller refused a dump, before it was loaded.
    #[error("{0}")]
    Declined(String),
    #[error("stopped before the tenant had caught up with the source")]
    Stopped,
    #[error(
        "cannot keep the source's data in the temporary directory ({0}); set TMPDIR to one with more room"
    )]
    Spool(io::Error),
    #[error(transparent)]
    Io(io::Error),
}

/// How much has been read. It is only ever added to, so several dumps may share one.
#[derive(Debug, Default)]
pub struct Progress {
    pub bytes: AtomicU64,
    pub keys: AtomicU64,
}

/// For a dump that can be read only once, as from a pipe. The copy has no name.
pub fn copy_to_disk(mut dump: impl Read) -> Result<File> {
    let mut copy = tempfile::tempfile().map_err(Error::Spool)?;
    io::copy(&mut dump, &mut copy).and_then(|_| copy.rewind()).map_err(Error::Spool)?;
    Ok(copy)
}

/// A name from a dump or a source, safe to print.
fn quoted(name: &[u8]) -> String {
    const MOST_BYTES: usize = 100;
    let ellipsis = if name.len() > MOST_BYTES { "..." } else { "" };
    format!("\"{}{ellipsis}\"", name[..name.len().min(MOST_BYTES)].escape_ascii())
}
