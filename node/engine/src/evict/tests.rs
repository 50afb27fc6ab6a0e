use std::cell::Cell;
use std::collections::BTreeSet;

use bytes::Bytes;
use roost_redis::Eviction::*;
use roost_redis::Reply;

use super::*;
use crate::testing::{Memory, Partition, strings};
use crate::{Direction, KeyRange, Records, Table};

fn cache() -> Partition {
    fastrand::seed(1);
    let mut partition = Partition::new();
    partition.context.tracks_use = true;
    partition
}

/// Says whether it changed anything.
fn evict(partition: &mut Partition, policy: Eviction, bytes: u64) -> bool {
    let Partition { evictor, memory, catalog, context, .. } = partition;
    let effects = evictor.evict(memory, catalog, *context, policy, bytes);
    partition.commit(effects);
    partition.written_bytes > 0
}

fn keys(partition: &Partition, table: u8) -> u64 {
    partition.catalog.table(table).map_or(0, |table| table.keys)
}

/// How many of 100 hot keys outlive 2,000 new ones in a cache of 500. The hot keys are read after
/// every `gap` new ones, and never written again.
fn hot_keys_kept(policy: Eviction, hot_prefix: &str, gap: u32) -> usize {
    let mut partition = cache();
    let hot: String = (0..100).map(|key| format!(" {hot_prefix}{key}")).collect();
    hot.split(' ').skip(1).for_each(|key| _ = partition.run(&format!("SET {key} v EX 900")));
    for key in 0..2000 {
        if key % gap == 0 {
            (0..2).for_each(|_| _ = partition.run(&format!("MGET{hot}")));
        }
        partition.run(&format!("SET cold{key} v EX 900"));
        if keys(&partition, 0) > 500 {
            assert!(evict(&mut partition, policy, 1));
        }
    }
    partition.audit();
    assert_eq!(keys(&partition, 0), 500);
    strings(partition.run(&format!("MGET{hot}"))).iter().filter(|value| *value == "v").count()
}

#[test]
fn recency_and_frequency_keep_a_hot_set_that_chance_loses() {
    for policy in [AllKeysLru, AllKeysLfu, VolatileLru, VolatileLfu] {
        assert_eq!(hot_keys_kept(policy, "hot", 100), 100, "{policy:?}");
    }
    assert_eq!(hot_keys_kept(AllKeysLru, "{one-slot}", 100), 100);
    for policy in [AllKeysRandom, VolatileRandom] {
        let kept = hot_keys_kept(policy, "hot", 100);
        assert!(kept < 20, "{policy:?} kept {kept}");
    }
}

#[test]
fn only_frequency_outlasts_a_flood_larger_than_the_cache() {
    assert_eq!(hot_keys_kept(AllKeysLfu, "hot", 1000), 100);
    assert_eq!(hot_keys_kept(AllKeysLru, "hot", 1000), 0);
}

#[test]
fn asking_about_a_key_is_not_using_it() {
    let mut partition = cache();
    for line in ["SET a v", "SET b v", "SET c v", "GET a", "TTL b", "EXISTS b", "TYPE b"] {
        partition.run(line);
    }
    evict(&mut partition, AllKeysLru, 1);
    partition.check(&[("EXISTS b", ":0"), ("TOUCH c", ":1")]);
    evict(&mut partition, AllKeysLru, 1);
    partition.check(&[("KEYS *", "*1 $1 c")]);
}

#[test]
fn the_nearest_deadline_goes_first_in_whatever_table() {
    let mut partition = cache();
    let mut order = Vec::from_iter(1..200u8);
    fastrand::shuffle(&mut order);
    for key in order {
        partition.context.table = key % 2;
        partition.run(&format!("SET {key} v EX {}", 100 + u32::from(key)));
    }
    partition.context.tracks_keys = true;
    for key in 1..200u8 {
        evict(&mut partition, VolatileTtl, 1);
        assert_eq!(partition.effects.touched, [(key % 2, key.to_string().into())]);
        if key == 100 {
            partition.run("SET sooner v EX 1");
            evict(&mut partition, VolatileTtl, 1);
            assert_eq!(partition.effects.touched[0].1, "sooner");
        }
    }
}

#[test]
fn each_policy_takes_all_that_it_may_and_no_more() {
    for (_, policy) in Eviction::NAMED {
        let mut partition = cache();
        for key in 0..700 {
            partition.run(&format!("SET lasting{key} v"));
            partition.run(&format!("SET fleeting{key} v EX 100"));
        }
        partition.run("XADD stream 1 f v");
        evict(&mut partition, policy, 1);
        // Some of these are candidates by now.
        (0..350).for_each(|key| _ = partition.run(&format!("PERSIST fleeting{key}")));
        let Table { keys: before, expiring_keys, .. } = partition.catalog.tables()[0];
        while evict(&mut partition, policy, u64::MAX) {
            assert!(partition.written_bytes < 2 * STEP_BYTES);
        }
        let expected = match policy {
            Never => before,
            _ if policy.is_volatile() => before - expiring_keys,
            _ => 0,
        };
        assert_eq!(keys(&partition, 0), expected, "{policy:?}");
        partition.audit();

        partition.run("FLUSHALL");
        partition.run("SET again v EX 100");
        assert_eq!(evict(&mut partition, policy, 1), policy != Never, "{policy:?}");
    }
}

#[test]
fn tables_lose_keys_in_proportion() {
    for policy in [AllKeysRandom, AllKeysLru] {
        let mut partition = cache();
        for key in 0..4000 {
            partition.context.table = u8::from(key % 4 == 0);
            partition.run(&format!("SET {key:04} v"));
        }
        while keys(&partition, 0) + keys(&partition, 1) > 2000 {
            evict(&mut partition, policy, 1000);
        }
        assert!((400..600).contains(&keys(&partition, 1)), "{:?}", partition.catalog);
    }
}

#[test]
fn watchers_and_subscribers_hear_of_it() {
    let mut partition = cache();
    partition.context.tracks_keys = true;
    partition.check(&[("ROOST SET-NOTIFICATIONS Eeg", "+OK"), ("SET k v", "+OK")]);
    evict(&mut partition, AllKeysLfu, 1);
    let [message] = &partition.effects.messages[..] else { panic!("{:?}", partition.effects) };
    assert_eq!([&message.channel, &message.payload], ["__keyevent@0__:evicted", "k"]);
    assert_eq!(partition.effects.touched, [(0, "k".into())]);
    assert_eq!(partition.run("GET k"), Reply::Null);
}

/// A store that never compacts, and counts the deleted records that ranges step over.
struct Uncompacted<'a> {
    memory: &'a Memory,
    deleted: &'a BTreeSet<Bytes>,
    crossed: &'a Cell<usize>,
}

impl View for Uncompacted<'_> {
    fn get(&self, key: &[u8]) -> Option<Bytes> {
        self.memory.get(key)
    }

    fn range(&self, range: &KeyRange, direction: Direction) -> Records<'_> {
        let mut records = self.memory.range(range, direction);
        let (mut from, end) = (Bytes::from(range.start.clone()), Bytes::from(range.end.clone()));
        Records::of(std::iter::from_fn(move || {
            let record = records.next();
            let to = record.as_ref().map_or(&end, |record| &record.0).max(&from).clone();
            let crossed = self.deleted.range(std::mem::replace(&mut from, to.clone())..to).count();
            self.crossed.update(|total| total + crossed);
            record
        }))
    }
}

#[test]
fn eviction_does_not_slow_down_over_its_own_tombstones() {
    for policy in [AllKeysLru, VolatileLfu, VolatileTtl] {
        let mut partition = cache();
        let mut deleted = BTreeSet::new();
        let crossed = Cell::new(0);
        for key in 0..2000 {
            partition.context.now_ms += 1;
            partition.run(&format!("SET {{tag}}{key} v EX 900"));
            if key >= 20 {
                let Partition { evictor, memory, catalog, context, .. } = &mut partition;
                let view = Uncompacted { memory, deleted: &deleted, crossed: &crossed };
                let effects = evictor.evict(&view, catalog, *context, policy, 1);
                deleted.extend(effects.changes.iter().map(|(key, _)| Bytes::copy_from_slice(key)));
                partition.commit(effects);
            }
        }
        assert_eq!(keys(&partition, 0), 20);
        assert!(crossed.get() <= 2000, "{policy:?} crossed {crossed:?}");
    }
}
