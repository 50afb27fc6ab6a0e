//! Exact policies to compare with. Each gives its hit ratio, in per cent.

use std::collections::{BTreeSet, HashMap};

use roost_cache::{Cache, Config, Key};

use crate::traces::Trace;

pub fn ours(trace: &Trace, capacity_bytes: usize) -> f64 {
    let large_entry_bytes = trace.iter().map(|&(_, bytes)| bytes).max().unwrap();
    let cache =
        Cache::new(Config { capacity_bytes, overhead_bytes: 0, large_entry_bytes, seed: 0 });
    hit_ratio(trace, |key, bytes| {
        let key = Key { space: 0, name: &key.to_le_bytes() };
        cache.get(key).ok_or_else(|| cache.fill(0, key, bytes, || Some(()))).is_ok()
    })
}

pub fn lru(trace: &Trace, capacity_bytes: usize) -> f64 {
    by_priority(trace, capacity_bytes, |_, _, _| 0.0)
}

/// Greedy-Dual-Size-Frequency.
pub fn gdsf(trace: &Trace, capacity_bytes: usize) -> f64 {
    by_priority(trace, capacity_bytes, |floor, reads, bytes| floor + reads / bytes)
}

/// Evicts the lowest priority, and among equals the one that was read longest ago.
fn by_priority(trace: &Trace, capacity_bytes: usize, priority: fn(f64, f64, f64) -> f64) -> f64 {
    let mut queue = BTreeSet::new();
    let mut entries = HashMap::new();
    let (mut used_bytes, mut floor, mut time) = (0, 0.0, 0);
    hit_ratio(trace, |key, bytes| {
        if bytes > capacity_bytes {
            return false;
        }
        let old = entries.remove(&key);
        let reads = old.map_or(1.0, |(_, reads)| reads + 1.0);
        match old {
            Some((place, _)) => assert!(queue.remove(&place)),
            None => used_bytes += bytes,
        }
        while used_bytes > capacity_bytes {
            let (priority, _, victim, victim_bytes) = queue.pop_first().unwrap();
            entries.remove(&victim);
            floor = f64::from_bits(priority);
            used_bytes -= victim_bytes;
        }
        time += 1;
        let place = (priority(floor, reads, bytes as f64).to_bits(), time, key, bytes);
        queue.insert(place);
        entries.insert(key, (place, reads));
        old.is_some()
    })
}

fn hit_ratio(trace: &Trace, mut is_hit: impl FnMut(u64, usize) -> bool) -> f64 {
    let hits = trace.iter().filter(|&&(key, bytes)| is_hit(key, bytes)).count();
    100.0 * hits as f64 / trace.len() as f64
}

pub fn unique_bytes(trace: &Trace) -> usize {
    trace.iter().copied().collect::<HashMap<_, _>>().values().sum()
}
