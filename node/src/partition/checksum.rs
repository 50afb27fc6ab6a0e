//! Takes a checksum of a replica at one log index, while it goes on serving.

use std::collections::VecDeque;
use std::sync::{Arc, mpsc};
use std::time::Duration;

use roost_proto::node::Checksum;
use roost_runtime::task::spawn;
use roost_runtime::thread::in_background;
use roost_runtime::time::timeout;
use tokio::sync::watch;
use xxhash_rust::xxh3::Xxh3;

use super::Partition;
use super::events::Event;

const REMEMBERED_CHECKS: usize = 16;

/// How long a replica may take to reach the check's entry. The sum itself has no limit.
const START_TIMEOUT: Duration = Duration::from_secs(3);

/// The latest checks by id, each with its sum once that is done.
pub type Checksums = watch::Sender<VecDeque<(u64, Option<Checksum>)>>;

impl Partition {
    /// The leader puts `id` in the log. Every replica answers once it has summed up to that entry.
    pub async fn check(self: &Arc<Self>, id: u64) -> Option<Checksum> {
        self.send(Event::Check(id));
        let find = |checks: &VecDeque<(u64, Option<Checksum>)>| {
            checks.iter().find(|check| check.0 == id).map(|check| check.1)
        };
        let mut checks = self.checksums.subscribe();
        let started = checks.wait_for(|checks| find(checks).is_some());
        drop(timeout(START_TIMEOUT, started).await.ok()?);
        let finished = checks.wait_for(|checks| find(checks) != Some(None)).await.ok()?;
        find(&finished)?
    }

    /// Returns once the store's present state is pinned.
    pub(super) fn start_checksum(self: &Arc<Self>, ids: Vec<u64>, index: u64) {
        self.checksums.send_modify(|checks| {
            checks.extend(ids.iter().map(|&id| (id, None)));
            checks.drain(..checks.len().saturating_sub(REMEMBERED_CHECKS));
        });
        let (pinned, is_pinned) = mpsc::sync_channel::<()>(0);
        let partition = self.clone();
        spawn(in_background(move || {
            let checksum = partition.guard(|| partition.sum(index, pinned));
            partition.checksums.send_modify(|checks| {
                checks.retain(|check| checksum.is_some() || !ids.contains(&check.0));
                let ours = checks.iter_mut().filter(|check| ids.contains(&check.0));
                ours.for_each(|check| check.1 = checksum);
            });
        }));
        let _ = is_pinned.recv();
    }

    /// Blocks.
    fn sum(&self, index: u64, pinned: mpsc::SyncSender<()>) -> Checksum {
        let frozen = self.store.freeze();
        drop(pinned);
        let mut digest = Xxh3::new();
        let mut records = 0;
        let _ = frozen.walk(|key, value| {
            for part in [key, value] {
                digest.update(&(part.len() as u64).to_be_bytes());
                digest.update(part);
            }
            records += 1;
            Ok(())
        });
        Checksum { index, records, digest: digest.digest() }
    }
}
