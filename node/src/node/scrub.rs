//! Reads all of a node's data slowly, so that damage is found while its peers can still repair it.
//!
//! A pass begins once in each `--scrub-interval`, at a rate that ends it in half of that. It goes on
//! after a restart from the replica that it had reached.

use std::sync::Arc;
use std::time::Duration;

use roost_proto::GroupId;
use roost_proto::meta::Scrub;
use roost_runtime::clock::unix_ms;
use roost_runtime::thread;
use roost_runtime::time::Instant;

use super::Node;

const SCRUB_FILE: &str = "scrub";
const SAVE_INTERVAL: Duration = Duration::from_secs(60);

/// Read under one RocksDB snapshot, so that none is held for long.
const STEP_BYTES: usize = 4 << 20;

/// A small node is done long before its time.
const MIN_BYTES_PER_SECOND: f64 = (4 << 20) as f64;

impl Node {
    /// Runs for as long as the process does. Blocks.
    pub(super) fn keep_scrubbing(self: Arc<Self>) {
        let interval = self.config.scrub_interval;
        thread::lower_priority();
        let mut scrub: Scrub = self.dir.load_hint(SCRUB_FILE).ok().flatten().unwrap_or_default();
        loop {
            *self.scrub.lock() = scrub;
            if scrub.next.is_none() {
                let due_ms = scrub.began_ms.saturating_add(interval.as_millis() as u64);
                thread::sleep(
                    Duration::from_millis(due_ms.saturating_sub(unix_ms())).min(interval),
                );
                scrub.began_ms = unix_ms();
            }
            self.scrub_replicas(&mut scrub, interval);
            self.host.scrub_log();
            self.store().inspect(|store| store.check_files());
            scrub.next = None;
            scrub.covered_ms = Some(scrub.began_ms);
            // Without the file, the next start begins a pass at once.
            let _ = self.dir.save(SCRUB_FILE, &scrub);
        }
    }

    fn scrub_replicas(&self, scrub: &mut Scrub, interval: Duration) {
        let mut ids = Vec::from_iter(self.replicas.read().keys().copied());
        ids.sort();
        let first = ids.partition_point(|&id| Some(id) < scrub.next);
        let mut saved = Instant::now();
        for (done, &id) in ids.iter().enumerate().skip(first) {
            *scrub = Scrub {
                next: Some(id),
                done_replicas: done as u32,
                all_replicas: ids.len() as u32,
                ..*scrub
            };
            *self.scrub.lock() = *scrub;
            if saved.elapsed() >= SAVE_INTERVAL {
                let _ = self.dir.save(SCRUB_FILE, scrub);
                saved = Instant::now();
            }
            self.scrub_replica(id, interval);
        }
    }

    /// Damage stops the replica, as it would for any other reader.
    fn scrub_replica(&self, id: GroupId, interval: Duration) {
        let verify = |start: &[u8]| {
            let replica = self.replica(id).filter(|replica| !replica.partition.has_failed())?;
            replica.partition.guard(|| replica.partition.store.verify(start, STEP_BYTES))
        };
        let mut next = Some(Vec::new());
        while let Some((rest, read_bytes)) = next.as_deref().and_then(verify) {
            next = rest;
            let all_bytes = self.store().map_or(0, |store| store.size_bytes());
            let rate = (2.0 * all_bytes as f64 / interval.as_secs_f64()).max(MIN_BYTES_PER_SECOND);
            thread::sleep(Duration::from_secs_f64(read_bytes as f64 / rate));
        }
    }
}
