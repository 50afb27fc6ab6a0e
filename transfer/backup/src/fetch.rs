//! Getting the records of a range of slots out of a cluster that fails over, moves and splits.
//!
//! A dump is asked for by slots, and says where it ended. One that breaks off is thrown away and
//! asked for again, of whichever partition has its first slot by then.

use std::ops::Range;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::{Duration, Instant};

use roost_api::{AdminError, Client, DumpQuery, DumpSummary, ErrorKind, Piece, Pieces};

use crate::{Error, Result};

/// A range is given up once this many of its dumps have broken off, or none has begun for so long.
const MAX_BREAKS: u32 = 10;
const MAX_OUTAGE: Duration = Duration::from_secs(60);
const RETRY_PAUSE: Duration = Duration::from_millis(250);

/// An attempt that took longer was queued on a node, which is no outage.
const MAX_COUNTED_ATTEMPT: Duration = Duration::from_secs(6);

pub trait Source: Sync {
    fn dump(&self, query: DumpQuery) -> Pieces<'_>;
}

impl Source for Client {
    fn dump(&self, query: DumpQuery) -> Pieces<'_> {
        Client::dump(self, query)
    }
}

pub struct Fetcher<'a> {
    source: &'a dyn Source,
    tenant_id: u64,
    /// The bytes of the dumps that are complete or under way.
    progress_bytes: &'a AtomicU64,
    is_stopped: AtomicBool,
}

impl<'a> Fetcher<'a> {
    pub fn new(source: &'a dyn Source, tenant_id: u64, progress_bytes: &'a AtomicU64) -> Self {
        Self { source, tenant_id, progress_bytes, is_stopped: AtomicBool::new(false) }
    }

    /// Makes the other threads' dumps fail.
    pub fn stop(&self) {
        self.is_stopped.store(true, Ordering::Relaxed);
    }

    /// One attempt at the first of `slots`, and as many more as its partition has.
    pub fn fetch(
        &self,
        slots: &Range<u32>,
        mut write: impl FnMut(&[u8]) -> Result<()>,
    ) -> Result<DumpSummary> {
        let (start_slot, end_slot) = (slots.start, slots.end);
        let pieces =
            self.source.dump(DumpQuery { tenant_id: self.tenant_id, start_slot, end_slot });
        let mut received = 0;
        let mut error = AdminError::new(ErrorKind::Unavailable, "the dump broke off");
        for piece in pieces {
            match piece {
                _ if self.is_stopped.load(Ordering::Relaxed) => {
                    return Err(Error::Refused("another part has failed".into()));
                }
                Piece::Data(records) => {
                    write(&records)?;
                    received += records.len() as u64;
                    self.progress_bytes.fetch_add(records.len() as u64, Ordering::Relaxed);
                }
                Piece::Summary(summary)
                    if (summary.rdb_bytes, summary.start_slot) == (received, start_slot)
                        && (start_slot + 1..=end_slot).contains(&summary.end_slot) =>
                {
                    return Ok(summary);
                }
                Piece::Summary(_) => break,
                Piece::Error(cause) => {
                    error = cause;
                    break;
                }
            }
        }
        self.progress_bytes.fetch_sub(received, Ordering::Relaxed);
        Err(match error.kind {
            ErrorKind::Unavailable | ErrorKind::Undecided => {
                Error::Interrupted { cause: error.error, had_begun: received > 0 }
            }
            _ => error.into(),
        })
    }
}

/// Repeats `attempt` while it fails in a way that a failover explains.
pub fn retry<T>(slots: &Range<u32>, mut attempt: impl FnMut() -> Result<T>) -> Result<T> {
    let mut breaks = 0;
    let mut waited = Duration::ZERO;
    loop {
        let started = Instant::now();
        let (cause, had_begun) = match attempt() {
            Err(Error::Interrupted { cause, had_begun }) => (cause, had_begun),
            outcome => return outcome,
        };
        let slots = format!("slots {} to {}", slots.start, slots.end - 1);
        if had_begun {
            breaks += 1;
            waited = Duration::ZERO;
        }
        if breaks >= MAX_BREAKS || waited > MAX_OUTAGE {
            return Err(Error::Refused(format!("gave up on {slots}: {cause}")));
        }
        if waited.is_zero() {
            tracing::warn!("starting again on {slots}: {cause}");
        }
        waited += RETRY_PAUSE + started.elapsed().min(MAX_COUNTED_ATTEMPT);
        std::thread::sleep(RETRY_PAUSE);
    }
}
