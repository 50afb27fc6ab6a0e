//! Gives the space of deleted data back, even when no further writes push compaction along.

use std::io;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, SyncSender};
use std::sync::{Arc, Weak};
use std::time::Duration;

use rocksdb::{DB, Range, properties};
use roost_engine::KeyRange;

const QUEUED_RANGES: usize = 1024;

/// A smaller range is not worth a compaction of its own.
const MIN_RANGE_BYTES: u64 = 1 << 20;

const IDLE_INTERVAL: Duration = Duration::from_secs(30);
const MIN_FLUSHED_DELETES: u64 = 1000;

pub struct Compactor(SyncSender<KeyRange>);

impl Compactor {
    pub fn start(db: &Arc<DB>) -> io::Result<Self> {
        let (ranges, queue) = mpsc::sync_channel(QUEUED_RANGES);
        let db = Arc::downgrade(db);
        std::thread::Builder::new().name("compactor".into()).spawn(move || run(&db, &queue))?;
        Ok(Self(ranges))
    }

    /// If the queue is full, ordinary compaction gets to the range later.
    pub fn range_was_dropped(&self, range: KeyRange) {
        let _ = self.0.try_send(range);
    }
}

fn run(db: &Weak<DB>, queue: &Receiver<KeyRange>) {
    loop {
        let next = queue.recv_timeout(IDLE_INTERVAL);
        let Some(db) = db.upgrade() else { return };
        match next {
            Ok(KeyRange { start, end }) => {
                if db.get_approximate_sizes(&[Range::new(&start, &end)])[0] >= MIN_RANGE_BYTES {
                    db.compact_range(Some(start), Some(end));
                }
            }
            // Tombstones free nothing while they sit in the memtable. A failure here also fails
            // the next write, which reports it.
            Err(RecvTimeoutError::Timeout) => {
                let deletes = db.property_int_value(properties::NUM_DELETES_ACTIVE_MEM_TABLE);
                if deletes.ok().flatten() >= Some(MIN_FLUSHED_DELETES) {
                    let _ = db.flush();
                }
            }
            Err(RecvTimeoutError::Disconnected) => return,
        }
    }
}
