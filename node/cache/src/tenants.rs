//! What one shard knows of each tenant.

use std::collections::HashMap;
use std::sync::Arc;

use crate::shared::Shared;

#[derive(Default)]
pub struct Tenant {
    /// The size of its admitted entries.
    pub bytes: Shared<u64>,
    /// Second reads per first read, lately.
    return_rate: Shared<f64>,
    pub has_share: Shared<bool>,
    has_read: Shared<bool>,
}

impl Tenant {
    /// Returns the heat that the read is good for. The rate averages over `averaged_reads` first
    /// reads.
    pub fn note_first_read(&self, averaged_reads: f64) -> f32 {
        self.return_rate.set(self.return_rate.get() * (1.0 - 1.0 / averaged_reads));
        // Good and Turing's estimate of how often a key that was seen once will be seen again.
        (2.0 * self.return_rate.get()).clamp(1e-9, 0.99) as f32
    }

    pub fn note_second_read(&self, averaged_reads: f64) {
        self.return_rate.set((self.return_rate.get() + 1.0 / averaged_reads).min(1.0));
    }
}

#[derive(Default)]
pub struct Tenants {
    by_id: HashMap<u64, Arc<Tenant>>,
    /// How many have a share.
    readers: u64,
}

impl Tenants {
    pub fn get(&mut self, id: u64) -> Arc<Tenant> {
        let new_tenant = || Arc::new(Tenant { return_rate: Shared::new(0.5), ..Tenant::default() });
        self.by_id.entry(id).or_insert_with(new_tenant).clone()
    }

    /// Returns whether the shares have changed.
    pub fn note_read(&mut self, tenant: &Tenant) -> bool {
        tenant.has_read.set(true);
        let is_new = !tenant.has_share.get();
        if is_new {
            tenant.has_share.set(true);
            self.readers += 1;
        }
        is_new
    }

    pub fn release_idle_shares(&mut self) {
        for tenant in self.by_id.values() {
            tenant.has_share.set(tenant.has_read.get());
            tenant.has_read.set(false);
        }
        // Entries hold the other references.
        self.by_id.retain(|_, tenant| tenant.has_share.get() || Arc::strong_count(tenant) > 1);
        self.readers = self.by_id.values().filter(|tenant| tenant.has_share.get()).count() as u64;
    }

    /// A tenant that reads alone needs no protection.
    pub fn share_bytes(&self, capacity_bytes: u64) -> u64 {
        if self.readers > 1 { capacity_bytes / 2 / self.readers } else { 0 }
    }
}
