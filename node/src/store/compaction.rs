//! Gives the space of deleted data back, even when no further writes push compaction along.

use std::collections::VecDeque;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::mpsc::{Receiver, RecvTimeoutError, SyncSender};
use std::sync::{Arc, Weak, mpsc};
use std::time::Duration;

use parking_lot::Mutex;
use rocksdb::{DB, Range, properties};
use roost_engine::KeyRange;
use roost_runtime::thread;
use roost_runtime::time::Instant;

use super::cache::NodeCache;
use super::replica::snapshot;
use super::{Store, property};
use crate::disk::Space;

const QUEUED_RANGES: usize = 1024;

/// A smaller range is not worth a compaction of its own.
const MIN_RANGE_BYTES: u64 = 1 << 20;

/// Small ranges are compacted together, unless that would rewrite more than this.
const MAX_SPAN_BYTES: u64 = 256 << 20;

const BLOB_INTERVAL: Duration = Duration::from_secs(1);
const TIDY_INTERVAL: Duration = Duration::from_secs(30);
const MIN_FLUSHED_DELETES: u64 = 1000;

/// A tenant that has not read for this long, or at most twice as long, has no share of the cache.
const SHARE_INTERVAL: Duration = Duration::from_secs(300);

/// Sweeps go on for this long after the disk was last full, as deletes may still be coming.
const SWEEP_AFTERWARDS: Duration = Duration::from_secs(30);

/// Refused writes leave cached replies, so there is always a little to sweep.
const SWEEP_PAUSE: Duration = Duration::from_secs(3);

/// The oldest part of the blob files that a compaction copies while collection is on.
const COLLECTED_PART: f64 = 0.25;

pub struct Compactor {
    ranges: SyncSender<KeyRange>,
    space: Arc<Mutex<Option<Space>>>,
}

impl Store {
    pub fn note_space(&self, space: Option<Space>) {
        *self.compactor.space.lock() = space;
    }
}

impl Compactor {
    pub fn start(db: &Arc<DB>, cache: &Arc<NodeCache>, staging: PathBuf) -> io::Result<Self> {
        let (ranges, queue) = mpsc::sync_channel(QUEUED_RANGES);
        let db = Arc::downgrade(db);
        let cache = cache.clone();
        let compactor = Self { ranges, space: Arc::default() };
        let space = compactor.space.clone();
        thread::spawn("compactor", move || {
            thread::lower_priority();
            run(&db, &cache, &staging, &queue, &space);
        })?;
        Ok(compactor)
    }

    /// If the queue is full, ordinary compaction gets to the range later.
    pub fn range_was_dropped(&self, range: KeyRange) {
        let _ = self.ranges.try_send(range);
    }
}

fn run(
    db: &Weak<DB>,
    cache: &NodeCache,
    staging: &Path,
    queue: &Receiver<KeyRange>,
    space: &Mutex<Option<Space>>,
) {
    let [mut blobs_checked, mut tidied, mut shares_checked] = [Instant::now(); 3];
    let mut small_ranges = None;
    let mut collected_part = None;
    let mut sweep = Sweep::default();
    loop {
        let timeout = if sweep.parts.is_empty() { BLOB_INTERVAL } else { Duration::ZERO };
        let next = queue.recv_timeout(timeout);
        let Some(db) = db.upgrade() else { return };
        match next {
            Ok(range) if table_bytes(&db, &range) >= MIN_RANGE_BYTES => compact(&db, range),
            Ok(range) => small_ranges = Some(span(range, small_ranges)),
            Err(RecvTimeoutError::Timeout) => {}
            Err(RecvTimeoutError::Disconnected) => return,
        }
        let space = *space.lock();
        if is_due(&mut blobs_checked, BLOB_INTERVAL) {
            collected_part = steer_blob_collection(&db, collected_part, space);
        }
        space.inspect(|&space| sweep.advance(&db, space));
        if is_due(&mut tidied, TIDY_INTERVAL) {
            tidy(&db, small_ranges.take());
            let _ = snapshot::delete_abandoned(staging);
        }
        if is_due(&mut shares_checked, SHARE_INTERVAL) {
            cache.entries.release_idle_shares();
        }
    }
}

/// On a full disk no writes come to push deletes down to what they delete. So all keys are compacted,
/// a part at a time, because a compaction frees its input only once it has written its output.
#[derive(Default)]
struct Sweep {
    parts: VecDeque<KeyRange>,
    last_full: Option<Instant>,
    /// RocksDB's sequence number when the latest sweep began.
    swept_through: u64,
    last_step: Option<Instant>,
}

impl Sweep {
    fn advance(&mut self, db: &DB, space: Space) {
        let now = Instant::now();
        if space.is_short {
            self.last_full = Some(now);
        }
        let begins = self.parts.is_empty()
            && self.last_full.is_some_and(|last| now - last < SWEEP_AFTERWARDS)
            && self.last_step.is_none_or(|last| now - last >= SWEEP_PAUSE)
            && self.swept_through != db.latest_sequence_number();
        if begins {
            self.swept_through = db.latest_sequence_number();
        } else if self.parts.is_empty() {
            return;
        }
        // At every step, since a sweep can take hours and deletes keep coming. A failure here also
        // fails the next write, which reports it.
        let _ = db.flush();
        if begins {
            self.parts = divide_files(db, MAX_SPAN_BYTES.min(space.free_bytes / 4));
        }
        if let Some(part) = self.parts.pop_front() {
            compact(db, part);
        }
        self.last_step = Some(Instant::now());
    }
}

/// Ranges that cover every table file, each with about `part_bytes` of them.
fn divide_files(db: &DB, part_bytes: u64) -> VecDeque<KeyRange> {
    let mut files = db.live_files().unwrap_or_default();
    files.sort_by(|a, b| a.end_key.cmp(&b.end_key));
    let mut parts = VecDeque::new();
    let mut start = Vec::new();
    let mut bytes = 0;
    let last = files.len().saturating_sub(1);
    for (position, file) in files.into_iter().enumerate() {
        bytes += file.size as u64;
        if (bytes >= part_bytes || position == last)
            && let Some(end) = file.end_key
        {
            parts.push_back(KeyRange { start: std::mem::replace(&mut start, end.clone()), end });
            bytes = 0;
        }
    }
    parts
}

fn is_due(last: &mut Instant, interval: Duration) -> bool {
    let is_due = last.elapsed() >= interval;
    if is_due {
        *last = Instant::now();
    }
    is_due
}

fn span(range: KeyRange, other: Option<KeyRange>) -> KeyRange {
    let Some(KeyRange { start, end }) = other else { return range };
    KeyRange { start: start.min(range.start), end: end.max(range.end) }
}

fn table_bytes(db: &DB, range: &KeyRange) -> u64 {
    db.get_approximate_sizes(&[Range::new(&range.start, &range.end)])[0]
}

fn compact(db: &DB, range: KeyRange) {
    db.compact_range(Some(range.start), Some(range.end));
}

fn blob_bytes(db: &DB) -> u64 {
    property(db, "rocksdb.live-blob-file-size")
}

pub(super) fn tidy(db: &DB, small_ranges: Option<KeyRange>) {
    // A range that is small in the tables may point to any amount in blob files.
    let is_worthwhile =
        |range: &KeyRange| table_bytes(db, range) <= MAX_SPAN_BYTES.min(blob_bytes(db));
    if let Some(range) = small_ranges.filter(|range| blob_bytes(db) > 0 && is_worthwhile(range)) {
        compact(db, range);
    }
    // Tombstones free nothing while they sit in the memtable. A failure here also fails the next
    // write, which reports it.
    if property(db, properties::NUM_DELETES_ACTIVE_MEM_TABLE) >= MIN_FLUSHED_DELETES {
        let _ = db.flush();
    }
}

/// While collection is on, every compaction copies the oldest part of the blobs, garbage or not.
/// So it starts when a third is garbage, and stops at a fifth. Files of only garbage go regardless.
/// A full disk wants back all but a twentieth, and no disk is asked to copy more than fits.
fn steer_blob_collection(db: &DB, old_part: Option<f64>, space: Option<Space>) -> Option<f64> {
    let garbage_bytes = property(db, "rocksdb.live-blob-file-garbage-size");
    let (tolerated_parts, wanted_part) = match (space.is_some_and(|it| it.is_short), old_part) {
        (true, _) => (20, 1.0),
        (false, Some(_)) => (5, COLLECTED_PART),
        (false, None) => (3, COLLECTED_PART),
    };
    let part = (garbage_bytes * tolerated_parts > blob_bytes(db)).then(|| {
        let room_bytes = space.map_or(u64::MAX, |space| space.free_bytes / 2);
        let fitting =
            room_bytes as f64 / (blob_bytes(db) - garbage_bytes.min(blob_bytes(db))).max(1) as f64;
        // A power of two, since each change writes a file.
        fitting.log2().floor().exp2().min(wanted_part)
    });
    let is_on = part.is_some().to_string();
    let cutoff = part.unwrap_or(COLLECTED_PART).to_string();
    let settings = [
        ("enable_blob_garbage_collection", &*is_on),
        ("blob_garbage_collection_age_cutoff", &*cutoff),
    ];
    if part != old_part
        && let Err(error) = db.set_options(&settings)
    {
        tracing::warn!(%error, "cannot switch the collection of blob files");
        return old_part;
    }
    part
}
