//! The format gate, which lets members of different releases run side by side.
//!
//! A format covers all that is stored or sent. The map holds the cluster's, which rises only once
//! every member supports the next. Code that writes or sends something new asks [`in_force`] first.
//!
//! Invariants:
//! - Every message names its sender's format, and the receiver calls [`adopt`] before it acts.
//! - A format is in force in a process only after its data directories are stamped with it.

use std::io;
use std::sync::atomic::{AtomicU32, Ordering};
use std::sync::{Arc, LazyLock, Weak};

use parking_lot::Mutex;
use roost_proto::OLDEST_WRITTEN_FORMAT;
use roost_proto::cluster::Release;
use roost_runtime::task::blocking;
use roost_runtime::{failpoint, fatal};

/// The newest that this release knows. `docs/formats.md` says how to add one.
pub const FORMAT: u32 = 2;

/// In a build with failpoints, `ROOST_FORMATS=OLDEST-NEWEST` stands in for another release.
static RELEASE: LazyLock<Release> = LazyLock::new(|| {
    let pretended = failpoint::variable("ROOST_FORMATS");
    let parse = |range: &str| {
        let (oldest, newest) = range.split_once('-')?;
        oldest.parse().ok().zip(newest.parse().ok())
    };
    let (oldest_format, newest_format) =
        pretended.as_deref().and_then(parse).unwrap_or((OLDEST_WRITTEN_FORMAT, FORMAT));
    Release { version: env!("CARGO_PKG_VERSION").into(), oldest_format, newest_format }
});

static IN_FORCE: AtomicU32 = AtomicU32::new(OLDEST_WRITTEN_FORMAT);

/// Where a data directory records its format.
pub trait Stamp: Send + Sync {
    fn format(&self) -> u32;

    /// Does nothing if it is that high already. Blocks.
    fn raise(&self, format: u32) -> io::Result<()>;
}

/// Of the directories that this process has open.
static STAMPS: Mutex<Vec<Weak<dyn Stamp>>> = Mutex::new(Vec::new());

/// The release that is running.
pub fn release() -> &'static Release {
    &RELEASE
}

pub fn in_force() -> u32 {
    IN_FORCE.load(Ordering::Acquire)
}

/// Stops the process if this release does not know `format`. `source` is what has it.
pub fn expect_known(format: u32, source: &str) {
    let Release { version, newest_format, .. } = release();
    if format > *newest_format {
        fatal::stop(format_args!(
            "{source} has format {format}, and roost {version} reads up to {newest_format}; \
             run a newer roost"
        ));
    }
}

/// Puts `format` in force if it is newer, or stops the process if this release does not know it.
pub async fn adopt(format: u32, source: &'static str) {
    if format > in_force() {
        expect_known(format, source);
        blocking(move || raise(format)).await.unwrap_or_else(|error| fatal::stop(error));
    }
}

/// Keeps the stamp at the format in force from now on. Blocks.
pub fn register_stamp(stamp: Arc<dyn Stamp>) -> io::Result<()> {
    STAMPS.lock().push(Arc::downgrade(&stamp));
    raise(stamp.format())
}

fn raise(format: u32) -> io::Result<()> {
    let stamps = STAMPS.lock();
    let format = format.max(in_force());
    stamps.iter().filter_map(Weak::upgrade).try_for_each(|stamp| stamp.raise(format))?;
    IN_FORCE.store(format, Ordering::Release);
    Ok(())
}
