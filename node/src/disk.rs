//! Keeps a reserve of the disk free, for what must go on when writes are refused: deletes, their
//! log entries, and the compactions that give their space back.
//!
//! What is free beyond the reserve is the **room**. Once that is low, a tenant without a storage quota
//! may hold as much of the disk as there is room left, and no more. So the largest are refused first,
//! and each leaves room for the others, however many they are.
//!
//! A follower cannot refuse what its leader has accepted, so a partition takes no more data while
//! the disk of any of its replicas is full for its tenant.

use std::io;
use std::path::PathBuf;
use std::sync::atomic::{AtomicI64, Ordering};

use parking_lot::{Mutex, RwLock};
use roost_proto::raft::Pong;
use roost_proto::{MemberId, TenantId};

/// The smallest reserve holds the largest write, and the largest holds a few compactions.
const MIN_RESERVE_BYTES: u64 = 512 << 20;
const MAX_RESERVE_BYTES: u64 = 4 << 30;

/// What is written is in the log, and then in RocksDB too.
const COPIES: i64 = 2;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Space {
    pub size_bytes: u64,
    pub free_bytes: u64,
    pub reserve_bytes: u64,
    /// Some writes are refused, so it is worth much work to get space back.
    pub is_short: bool,
}

impl Space {
    pub fn is_full(&self) -> bool {
        self.free_bytes < self.reserve_bytes
    }
}

/// The file system that holds the data.
#[derive(Default)]
pub struct Disk {
    path: PathBuf,
    reserve_bytes: Option<u64>,
    measured: Mutex<Option<Space>>,
    /// How far it is into the reserve, with what leaders here have written since it was measured.
    overdrawn_bytes: AtomicI64,
    /// With less room than this, tenants are held to their shares.
    low_room_bytes: AtomicI64,
    pub full_peers: RwLock<Vec<(MemberId, Pong)>>,
}

impl Disk {
    /// Without `reserve_bytes`, the reserve follows from the disk's size.
    pub fn new(path: PathBuf, reserve_bytes: Option<u64>) -> Self {
        Self { path, reserve_bytes, ..Self::default() }
    }

    pub fn space(&self) -> Option<Space> {
        *self.measured.lock()
    }

    pub fn is_full(&self) -> bool {
        self.overdrawn_bytes.load(Ordering::Relaxed) > 0
    }

    /// For a tenant without a quota, which holds this much here.
    pub fn is_over_share(&self, stored_bytes: u64) -> bool {
        self.room_bytes() < self.low_room_bytes.load(Ordering::Relaxed).min(signed(stored_bytes))
    }

    /// Whether tenants are held to their shares, or may be before the next measurement.
    pub fn is_nearly_low(&self) -> bool {
        self.room_bytes() / 2 < self.low_room_bytes.load(Ordering::Relaxed)
    }

    fn room_bytes(&self) -> i64 {
        -self.overdrawn_bytes.load(Ordering::Relaxed)
    }

    /// Whether a peer that `is_holder` picks has no room for the tenant.
    pub fn is_full_on_peer(&self, tenant: TenantId, is_holder: impl Fn(MemberId) -> bool) -> bool {
        self.full_peers.read().iter().any(|(peer, pong)| {
            (pong.is_disk_full || pong.tenants_over_share.binary_search(&tenant).is_ok())
                && is_holder(*peer)
        })
    }

    /// So that a burst cannot use up the reserve between two measurements.
    pub fn spend(&self, written_bytes: usize) {
        if written_bytes > 0 {
            self.overdrawn_bytes.fetch_add(COPIES * written_bytes as i64, Ordering::Relaxed);
        }
    }

    /// A snapshot may use half of the reserve. A replica that needs one gets no deletes until then.
    pub fn allow_snapshot(&self) -> io::Result<()> {
        if self.space().is_some_and(|space| space.free_bytes < space.reserve_bytes / 2) {
            return Err(io::Error::new(io::ErrorKind::StorageFull, "the disk is nearly full"));
        }
        Ok(())
    }

    /// Blocks.
    pub fn measure(&self) {
        let stats = nix::sys::statvfs::statvfs(&self.path).ok();
        let bytes = stats.map(|it| {
            (it.blocks() * it.fragment_size(), it.blocks_available() * it.fragment_size())
        });
        self.record(bytes);
    }

    /// A disk that does not tell its size is never full.
    fn record(&self, size_and_free_bytes: Option<(u64, u64)>) {
        let known = size_and_free_bytes.filter(|&(size_bytes, _)| size_bytes > 0);
        let space = known.map(|(size_bytes, free_bytes)| {
            let reserve_bytes = self.reserve_bytes.unwrap_or(default_reserve_bytes(size_bytes));
            Space { size_bytes, free_bytes, reserve_bytes, is_short: free_bytes < reserve_bytes }
        });
        // A small `--disk-reserve` must not leave the other tenants without room.
        let low_room =
            space.map_or(0, |it| it.reserve_bytes.max(default_reserve_bytes(it.size_bytes)));
        self.low_room_bytes.store(signed(low_room), Ordering::Relaxed);
        let (reserve, free) = space.map_or((0, u64::MAX), |it| (it.reserve_bytes, it.free_bytes));
        self.overdrawn_bytes.store(signed(reserve) - signed(free), Ordering::Relaxed);

        let is_full = |space: Option<Space>| space.is_some_and(|space| space.is_full());
        let was_full = is_full(std::mem::replace(&mut *self.measured.lock(), space));
        let path = self.path.display();
        match (was_full, is_full(space)) {
            (false, true) => tracing::warn!(
                "the disk of {path} has {} MiB free, under its --disk-reserve of {} MiB; writes \
                 that add data are refused until there is more",
                free >> 20,
                reserve >> 20
            ),
            (true, false) => tracing::info!("the disk of {path} has room for writes again"),
            _ => {}
        }
    }
}

/// Far from overflowing, whatever is spent.
fn signed(bytes: u64) -> i64 {
    bytes.min(1 << 62) as i64
}

fn default_reserve_bytes(size_bytes: u64) -> u64 {
    (size_bytes / 20).clamp(MIN_RESERVE_BYTES, MAX_RESERVE_BYTES).min(size_bytes / 2)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_default_reserve_is_a_twentieth_within_bounds() {
        let mebibytes = [200, 4 << 10, 40 << 10, 1 << 20];
        let reserves = mebibytes.map(|size| default_reserve_bytes(size << 20) >> 20);
        assert_eq!(reserves, [100, 512, 2 << 10, 4 << 10]);
    }

    #[test]
    fn writes_count_until_the_next_measurement() {
        let disk = Disk::new(PathBuf::new(), Some(100));
        disk.record(Some((1000, 120)));
        disk.spend(10);
        assert!(!disk.is_full());
        disk.spend(1);
        assert!(disk.is_full());
        disk.record(Some((1000, 100)));
        assert!(!disk.is_full());
    }

    #[test]
    fn as_room_runs_out_ever_smaller_tenants_are_over_their_share() {
        const GIB: u64 = 1 << 30;
        let disk = Disk::new(PathBuf::new(), None);
        let refused = |room_bytes: u64| {
            disk.record(Some((1000 * GIB, 4 * GIB + room_bytes)));
            [900 * GIB, 2 * GIB, 1 << 20].map(|stored_bytes| disk.is_over_share(stored_bytes))
        };
        assert_eq!(refused(4 * GIB), [false, false, false]);
        assert_eq!(refused(3 * GIB), [true, false, false]);
        assert_eq!(refused(GIB), [true, true, false]);
        assert!(!disk.is_full());
    }

    #[test]
    fn a_snapshot_may_use_half_of_the_reserve() {
        let disk = Disk::new(PathBuf::new(), Some(100));
        disk.record(Some((1000, 50)));
        assert!(disk.is_full() && disk.allow_snapshot().is_ok());
        disk.record(Some((1000, 49)));
        assert!(disk.allow_snapshot().is_err());
    }
}
