//! Gives the space of deleted data back, even when no further writes push compaction along.

use std::io;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, SyncSender};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use rocksdb::{DB, Range, properties};
use roost_engine::KeyRange;

use super::cache::NodeCache;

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

pub struct Compactor(SyncSender<KeyRange>);

impl Compactor {
    pub fn start(db: &Arc<DB>, cache: &Arc<NodeCache>) -> io::Result<Self> {
        let (ranges, queue) = mpsc::sync_channel(QUEUED_RANGES);
        let (db, cache) = (Arc::downgrade(db), cache.clone());
        std::thread::Builder::new().name("compactor".into()).spawn(move || {
            roost_proto::lower_thread_priority();
            run(&db, &cache, &queue);
        })?;
        Ok(Self(ranges))
    }

    /// If the queue is full, ordinary compaction gets to the range later.
    pub fn range_was_dropped(&self, range: KeyRange) {
        let _ = self.0.try_send(range);
    }
}

fn run(db: &Weak<DB>, cache: &NodeCache, queue: &Receiver<KeyRange>) {
    let [mut blobs_checked, mut tidied, mut shares_checked] = [Instant::now(); 3];
    let (mut small_ranges, mut collects_blobs) = (None, false);
    loop {
        let next = queue.recv_timeout(BLOB_INTERVAL);
        let Some(db) = db.upgrade() else { return };
        match next {
            Ok(range) if table_bytes(&db, &range) >= MIN_RANGE_BYTES => compact(&db, range),
            Ok(range) => small_ranges = Some(span(range, small_ranges)),
            Err(RecvTimeoutError::Timeout) => {}
            Err(RecvTimeoutError::Disconnected) => return,
        }
        if is_due(&mut blobs_checked, BLOB_INTERVAL) {
            collects_blobs = steer_blob_collection(&db, collects_blobs);
        }
        if is_due(&mut tidied, TIDY_INTERVAL) {
            tidy(&db, small_ranges.take());
        }
        if is_due(&mut shares_checked, SHARE_INTERVAL) {
            cache.release_idle_shares();
        }
    }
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

fn property(db: &DB, name: &str) -> u64 {
    db.property_int_value(name).ok().flatten().unwrap_or(0)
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
    if property(db, properties::NUM_DELETES_ACTIVE_MEM_TABLE.as_str()) >= MIN_FLUSHED_DELETES {
        let _ = db.flush();
    }
}

/// While collection is on, every compaction copies the oldest quarter of the blobs, garbage or not.
/// So it starts when a third is garbage, and stops at a fifth. Files of only garbage go regardless.
fn steer_blob_collection(db: &DB, is_on: bool) -> bool {
    let garbage_bytes = property(db, "rocksdb.live-blob-file-garbage-size");
    let is_wanted = garbage_bytes * (if is_on { 5 } else { 3 }) > blob_bytes(db);
    let setting = [("enable_blob_garbage_collection", if is_wanted { "true" } else { "false" })];
    if is_wanted != is_on
        && let Err(error) = db.set_options(&setting)
    {
        tracing::warn!(%error, "cannot switch the collection of blob files");
        return is_on;
    }
    is_wanted
}
