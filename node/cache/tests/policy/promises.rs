//! What must hold whatever the hit ratio.

use std::collections::HashMap;
use std::ops::Range;

use roost_cache::{Cache, Config, Key};

const CAPACITY_BYTES: usize = 1_000_000;

fn cache<V: Clone>(capacity_bytes: usize, overhead_bytes: usize) -> Cache<V> {
    Cache::new(Config { capacity_bytes, overhead_bytes, large_entry_bytes: 0, seed: 0 })
}

/// A tenant whose values are all of one size.
#[derive(Clone, Copy)]
struct Client<'a> {
    cache: &'a Cache<()>,
    tenant: u64,
    bytes: usize,
}

impl Client<'_> {
    /// Returns the hit ratio.
    fn read(self, keys: Range<u64>) -> f64 {
        let hits = keys.clone().filter(|id| {
            let key = Key { space: self.tenant, name: &id.to_le_bytes() };
            let fill = || self.cache.fill(self.tenant, key, self.bytes, || Some(()));
            self.cache.get(key).ok_or_else(fill).is_ok()
        });
        hits.count() as f64 / (keys.end - keys.start) as f64
    }

    /// Returns the hit ratio of the last time.
    fn read_often(self, keys: Range<u64>, times: usize) -> f64 {
        (0..times).fold(0.0, |_, _| self.read(keys.clone()))
    }

    fn write(self, id: u64) {
        let key = Key { space: self.tenant, name: &id.to_le_bytes() };
        self.cache.write(self.tenant, key, self.bytes, || ());
    }
}

#[test]
fn at_equal_heat_small_values_outlive_large_ones() {
    let cache = cache(CAPACITY_BYTES, 0);
    let small = Client { cache: &cache, tenant: 1, bytes: 500 };
    let large = Client { bytes: 10_000, ..small };
    let round = |_, _| {
        let pairs = (0..1000).map(|id| (small.read(id..id + 1), large.read(5000 + id..5001 + id)));
        pairs.fold((0.0, 0.0), |sum, hits| (sum.0 + hits.0, sum.1 + hits.1))
    };
    let (small_hits, large_hits) = (0..10).fold((0.0, 0.0), round);
    assert!(small_hits > 950.0 && large_hits < 100.0, "{small_hits} and {large_hits}");
}

#[test]
fn a_large_value_stays_if_it_is_hot_enough() {
    let cache = cache(CAPACITY_BYTES, 0);
    let small = Client { cache: &cache, tenant: 1, bytes: 1000 };
    let large = Client { bytes: 50_000, ..small };
    let mut keys = fastrand::Rng::with_seed(1);
    let hits = (0..20_000).map(|_| {
        let id = keys.u64(1..5000);
        small.read(id..id + 1);
        large.read(0..1)
    });
    assert!(hits.sum::<f64>() > 19_500.0);
}

#[test]
fn a_scan_does_not_flush_it() {
    for scanned_bytes in [100, 1000, 100_000] {
        let cache = cache(CAPACITY_BYTES, 0);
        let client = Client { cache: &cache, tenant: 1, bytes: 1000 };
        client.read_often(0..600, 4);
        Client { bytes: scanned_bytes, ..client }.read(1000..50_000);
        let kept = client.read(0..600);
        assert!(kept > 0.95, "{kept} after values of {scanned_bytes} bytes");
    }
}

#[test]
fn a_flood_of_writes_does_not_flush_it_and_a_fresh_write_is_a_hit() {
    for looks_first in [false, true] {
        let cache = cache(CAPACITY_BYTES, 0);
        let client = Client { cache: &cache, tenant: 1, bytes: 1000 };
        client.read_often(0..600, 3);
        let mut keys = fastrand::Rng::with_seed(1);
        for id in (0..30_000).map(|_| keys.u64(1000..4000)) {
            if looks_first {
                client.read(id..id + 1);
            }
            client.write(id);
        }
        (5000..5050).for_each(|id| client.write(id));
        assert_eq!(client.read(5000..5050), 1.0);
        let kept = client.read(0..600);
        assert!(kept > 0.95, "{kept}");
    }
}

#[test]
fn one_tenant_cannot_evict_the_others_until_they_fall_idle() {
    let cache = cache(CAPACITY_BYTES, 0);
    let quiet = [1, 2].map(|tenant| Client { cache: &cache, tenant, bytes: 2000 });
    let loud = Client { cache: &cache, tenant: 3, bytes: 200 };
    let flood = || loud.read_often(0..8000, 6);

    // One is there before the flood, and the other comes in the midst of it.
    for client in quiet {
        client.read(0..80);
        flood();
    }
    cache.release_idle_shares();
    flood();
    assert_eq!(quiet.map(|client| client.read(0..80)), [1.0, 1.0]);

    for _ in 0..2 {
        cache.release_idle_shares();
        flood();
    }
    assert!(quiet.iter().all(|client| client.read(0..80) < 0.1));
}

#[test]
fn it_soon_gives_up_hot_keys_that_are_never_read_again() {
    let cache = cache(CAPACITY_BYTES, 0);
    let client = Client { cache: &cache, tenant: 1, bytes: 1000 };
    client.read_often(0..1000, 50);
    let hit_ratio = client.read_often(1000..1700, 8);
    assert!(hit_ratio > 0.9, "{hit_ratio}");
}

#[test]
fn one_tenant_alone_may_use_all_of_it() {
    let cache = cache(CAPACITY_BYTES, 0);
    assert_eq!(Client { cache: &cache, tenant: 1, bytes: 1000 }.read_often(0..1000, 2), 1.0);
}

/// The sizes swing between small and large, which leaves the table with spare slots.
#[test]
fn it_stays_within_its_bytes_and_returns_only_the_latest_value() {
    for capacity_bytes in [0, 1, 1000, 200_000] {
        let cache = cache(capacity_bytes, 100);
        let mut latest = HashMap::new();
        let mut rng = fastrand::Rng::with_seed(1);
        for step in 0..40_000 {
            let tenant = rng.u64(..3);
            let is_small = step / 5000 % 2 == 0;
            let id = if is_small { rng.u32(..1000) } else { rng.u32(950..1100) };
            let key = Key { space: tenant, name: &id.to_le_bytes() };
            let bytes = match rng.u8(..100) {
                0 => usize::MAX,
                _ if is_small => rng.usize(..20),
                _ => rng.usize(..20_000),
            };
            let value = latest.entry((tenant, id)).or_insert(0);
            match rng.u8(..10) {
                kind @ 0..3 => {
                    *value = step;
                    match kind {
                        0 => cache.write(tenant, key, bytes, || step),
                        1 => cache.refresh(key, bytes, || step),
                        _ => cache.remove(key),
                    }
                }
                _ => match cache.get(key) {
                    Some(cached) => assert_eq!(cached, *value),
                    None => cache.fill(tenant, key, bytes, || Some(*value)),
                },
            }
            assert!(cache.used_bytes() <= capacity_bytes, "{step}");
        }
    }
}
