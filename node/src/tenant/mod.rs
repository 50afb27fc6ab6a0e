//! What one tenant's replicas on this node share.

mod big_keys;
mod stats;
mod storage;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use big_keys::BigKeys;
use parking_lot::{Mutex, RwLock};
use roost_proto::meta::TenantReport;
use roost_proto::{TenantId, cluster};
use roost_redis::Eviction;
use roost_redis::limits::TABLES;
use roost_runtime::time::Instant;
use roost_tenancy::Mechanism;
use roost_tenancy::memory::MemoryBudget;
pub use stats::TenantStats;
pub use storage::Elsewhere;
use storage::Storage;

use crate::disk::Disk;

/// A partition may use this many times its even share of the tenant's quota.
const PARTITION_BURST: f64 = 3.0;

#[derive(Clone, Copy, Default, PartialEq)]
pub struct Settings {
    pub sharded: bool,
    pub replicas: usize,
    pub default_ttl_ms: [Option<u64>; TABLES as usize],
    pub weight: u64,
    /// In RU per second.
    pub partition_quota: Option<f64>,
    pub storage_bytes: Option<u64>,
    pub eviction: Eviction,
    pub buffer_limit_bytes: u64,
    pub bypass_cache: bool,
}

impl Settings {
    pub fn new(tenant: &cluster::Tenant, without: &[Mechanism]) -> Self {
        let mut default_ttl_ms = [None; TABLES as usize];
        for table in &tenant.tables {
            default_ttl_ms[table.index as usize] = table.default_ttl_ms;
        }
        let settings = &tenant.settings;
        let quota =
            if without.contains(&Mechanism::PartitionQuota) { None } else { settings.quota_ru };
        Self {
            sharded: tenant.sharded,
            replicas: tenant.partitions[0].replicas.len(),
            default_ttl_ms,
            weight: settings.weight(),
            partition_quota: quota
                .map(|quota| PARTITION_BURST * quota as f64 / tenant.partitions.len() as f64),
            storage_bytes: settings.storage_bytes,
            eviction: settings.eviction.as_deref().and_then(Eviction::named).unwrap_or_default(),
            buffer_limit_bytes: settings.buffer_limit_bytes(),
            bypass_cache: settings.bypass_cache,
        }
    }
}

#[derive(Default)]
pub struct Tenant {
    pub id: TenantId,
    pub settings: RwLock<Settings>,
    /// Requests that are queued, and writes and replies that wait for the log.
    pub buffered_bytes: AtomicU64,
    pub storage: Mutex<Storage>,
    pub big_keys: Mutex<BigKeys>,
    pub stats: TenantStats,
    pub disk: Arc<Disk>,
    pub memory: Arc<MemoryBudget>,
    /// What its replicas here held when the disk was measured, plus what leaders here have written since.
    /// It is counted only while the disk's room is nearly low.
    disk_bytes: AtomicU64,
    was_over_share: AtomicBool,
    pub max_value_bytes: usize,
}

impl Tenant {
    pub fn new(
        id: TenantId,
        disk: Arc<Disk>,
        memory: Arc<MemoryBudget>,
        max_value_bytes: usize,
    ) -> Self {
        Self { id, disk, memory, max_value_bytes, ..Self::default() }
    }

    /// So that a burst cannot pass its share between two measurements.
    pub fn note_written(&self, written_bytes: usize) {
        if written_bytes > 0 {
            self.disk.spend(written_bytes);
            self.disk_bytes.fetch_add(written_bytes as u64, Ordering::Relaxed);
        }
    }

    /// Of this node's disk. A tenant with a storage quota is held to that instead.
    pub fn is_over_share(&self) -> bool {
        self.disk.is_over_share(self.disk_bytes.load(Ordering::Relaxed))
            && self.settings.read().storage_bytes.is_none()
    }

    /// Takes what it holds on this node's disk, and returns whether that is over its share.
    pub fn note_disk_bytes(&self, stored_bytes: u64) -> bool {
        self.disk_bytes.store(stored_bytes, Ordering::Relaxed);
        let is_over = self.is_over_share();
        // A full disk refuses everyone, and says so itself.
        if !self.was_over_share.swap(is_over, Ordering::Relaxed) && is_over && !self.disk.is_full()
        {
            tracing::warn!(
                tenant = %self.id,
                "a tenant without --storage holds {} MiB, more than the room that is left on this \
                 disk; its writes that add data are refused until there is more",
                stored_bytes >> 20
            );
        }
        is_over
    }

    /// `None` if there is nothing to tell.
    pub fn report(&self, now: Instant) -> Option<TenantReport> {
        let buffered_bytes = self.buffered_bytes.load(Ordering::Relaxed);
        let big_keys = self.big_keys.lock().ranking(now);
        (buffered_bytes > 0 || !big_keys.is_empty()).then(|| TenantReport {
            tenant: self.id,
            buffered_bytes,
            big_keys,
            ..TenantReport::default()
        })
    }
}
