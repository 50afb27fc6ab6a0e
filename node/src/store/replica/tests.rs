use std::collections::BTreeMap;
use std::time::Duration;

use bytes::Bytes;
use prost::Message;
use roost_engine::layout::{Area, Keyspace};
use roost_engine::{Direction, KeyRange, View};
use roost_proto::node::ReplicaState;
use roost_redis::slot::{SLOT_COUNT, Slot, SlotRange};
use roost_runtime::time::Instant;

use super::{PROGRESS, ReplicaStore};
use crate::meter;
use crate::store::testing::Scratch;
use crate::store::{compaction, records};

const TABLE: Keyspace = Keyspace(1);

fn key(name: impl ToString) -> Vec<u8> {
    TABLE.value_key(name.to_string().as_bytes()).into_vec()
}

fn element(body: u64, index: u16) -> Vec<u8> {
    TABLE.numbered_key(Area::Bodies, Slot(7), body, &index.to_be_bytes())
}

fn whole_body(body: u64) -> KeyRange {
    KeyRange::with_prefix(&TABLE.numbered_key(Area::Bodies, Slot(7), body, &[]))
}

fn noise(length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    fastrand::Rng::with_seed(length as u64).fill(&mut bytes);
    bytes
}

fn write(replica: &ReplicaStore, key: &[u8], value: Option<&[u8]>) {
    let mut writer = replica.writer(0);
    let scope = replica.scope_of(key);
    match value {
        Some(value) => writer.put(scope, key, value),
        None => writer.delete(scope, key),
    }
    writer.commit();
}

/// The result, and whether the cache alone gave it.
fn metered<T>(read: impl FnOnce() -> T) -> (T, bool) {
    meter::take();
    let result = read();
    let reading = meter::take();
    assert!(reading.hits + reading.misses > 0);
    (result, reading.misses == 0)
}

fn get(replica: &ReplicaStore, key: &[u8]) -> (Option<Bytes>, bool) {
    metered(|| replica.engine_view().get(key))
}

fn scan(replica: &ReplicaStore, range: &KeyRange) -> (usize, bool) {
    metered(|| replica.engine_view().range(range, Direction::Forward).count())
}

fn property(replica: &ReplicaStore, name: &str) -> u64 {
    replica.store.db.property_int_value(name).unwrap().unwrap()
}

#[test]
fn a_record_is_cached_absent_or_not_and_follows_writes() {
    let Scratch { replica, _dir } = Scratch::new();
    let script = [&Keyspace::PARTITION.first_key()[..], b"script"].concat();
    for key in [key("a"), element(1, 1), script] {
        assert_eq!(get(&replica, &key), (None, false));
        assert_eq!(get(&replica, &key), (None, true));
        for value in ["one", "two", "", "a longer value than the others"] {
            write(&replica, &key, Some(value.as_bytes()));
            assert_eq!(get(&replica, &key), (Some(value.into()), true));
        }
        write(&replica, &key, None);
        assert_eq!(get(&replica, &key).0, None);
    }
}

#[test]
fn only_a_leaders_write_adds_an_entry() {
    let Scratch { replica, _dir } = Scratch::new();
    for is_leading in [false, true] {
        replica.set_cache_use(false, is_leading);
        write(&replica, &key(is_leading), Some(b"v"));
        assert_eq!(get(&replica, &key(is_leading)), (Some("v".into()), is_leading));
    }
}

#[test]
fn a_miss_that_a_write_overtook_fills_nothing() {
    let Scratch { replica, _dir } = Scratch::new();
    let cache = &replica.cache;
    let key = key("a");
    let generation = cache.generation();
    write(&replica, &key, Some(b"new"));
    cache.fill(generation, cache.record_key(&key), 0, || None);
    assert_eq!(get(&replica, &key), (Some("new".into()), false));

    // It looked after the write had passed the cache, and before it reached RocksDB.
    let under_way = cache.begin_write();
    let key = self::key("b");
    assert_eq!(get(&replica, &key), (None, false));
    drop(under_way);
    assert_eq!(get(&replica, &key), (None, false));

    write(&replica, &element(1, 1), Some(b"v"));
    let view = replica.engine_view();
    let mut reader = view.range(&whole_body(1), Direction::Forward);
    reader.next();
    write(&replica, &element(1, 2), Some(b"v"));
    reader.count();
    assert_eq!(scan(&replica, &whole_body(1)), (2, false));
}

#[test]
fn a_read_never_goes_back_while_another_thread_writes() {
    let Scratch { replica, _dir } = Scratch::new();
    let key = element(1, 1);
    std::thread::scope(|scope| {
        let writer = scope.spawn(|| {
            for count in 0..3000u32 {
                // Deleting an element removes its entry, so the reader keeps missing.
                write(&replica, &key, None);
                write(&replica, &key, Some(&count.to_be_bytes()));
                assert_eq!(get(&replica, &key).0.unwrap()[..], count.to_be_bytes());
            }
        });
        while !writer.is_finished() {
            get(&replica, &key);
        }
    });
}

#[test]
fn a_snapshot_a_removal_and_a_new_owner_see_nothing_of_the_old() {
    let Scratch { replica, _dir } = Scratch::new();
    write(&replica, &key("old"), Some(b"v"));
    write(&replica, &element(1, 1), Some(b"v"));
    let read_all = |replica: &ReplicaStore| {
        let [old, new] = ["old", "new"].map(|name| get(replica, &key(name)).0.is_some());
        (old, new, scan(replica, &whole_body(1)).0)
    };
    assert_eq!(read_all(&replica), (true, false, 1));

    let mut chunk = Vec::new();
    let state = ReplicaState { end_slot: SLOT_COUNT.into(), ..Default::default() }.encode_to_vec();
    records::push(&mut chunk, &replica.state().scope.key(PROGRESS), Some(&state));
    records::push(&mut chunk, &replica.data().scope.key(&key("new")), Some(b"v"));
    let stage = |slots| replica.stage(&mut [Ok(chunk.clone().into())].into_iter(), slots);
    assert!(stage(SlotRange { start: 0, end: 16 }).is_err(), "it is from before a split");
    replica.install(stage(SlotRange::ALL).unwrap(), SlotRange::ALL);
    assert_eq!(read_all(&replica), (false, true, 0));

    let successor = ReplicaStore::new(replica.store.clone(), replica.tenant, replica.partition);
    assert_eq!(get(&successor, &key("new")), (Some("v".into()), false));
    successor.erase();
    assert_eq!(read_all(&successor), (false, false, 0));
}

#[test]
fn an_abandoned_range_costs_no_other_entry() {
    let Scratch { replica, _dir } = Scratch::new();
    get(&replica, &key("a"));
    let mut writer = replica.writer(0);
    writer.drop_abandoned(replica.data().scope.range(&whole_body(1)));
    writer.commit();
    assert_eq!(get(&replica, &key("a")), (None, true));
}

#[test]
fn a_bodys_range_is_cached_until_that_body_is_written() {
    let Scratch { replica, _dir } = Scratch::new();
    (0..20).for_each(|index| write(&replica, &element(1, index), Some(&noise(4096))));
    assert_eq!(scan(&replica, &whole_body(1)), (20, false));
    write(&replica, &element(2, 0), Some(b"v"));
    assert_eq!(scan(&replica, &whole_body(1)), (20, true));
    write(&replica, &element(1, 3), None);
    assert_eq!(scan(&replica, &whole_body(1)), (19, false));
}

#[test]
fn a_bypass_fills_no_cache_and_leaves_nothing_stale() {
    let Scratch { replica, _dir } = Scratch::new();
    get(&replica, &key("a"));
    scan(&replica, &whole_body(1));
    replica.set_cache_use(true, true);
    write(&replica, &key("a"), Some(b"v"));
    (0..50).for_each(|index| write(&replica, &element(1, index), Some(&noise(4096))));
    replica.store.flush();
    let block_bytes = property(&replica, "rocksdb.block-cache-usage");
    for _ in 0..2 {
        assert_eq!(get(&replica, &key("a")), (Some("v".into()), false));
        assert_eq!(scan(&replica, &whole_body(1)), (50, false));
    }
    assert_eq!(property(&replica, "rocksdb.block-cache-usage"), block_bytes);

    replica.set_cache_use(false, true);
    assert_eq!(get(&replica, &key("a")), (Some("v".into()), false));
    assert_eq!(scan(&replica, &whole_body(1)), (50, false));
    assert!(property(&replica, "rocksdb.block-cache-usage") > block_bytes);
}

/// The data is larger than both caches, and is in memtables, tables and blob files.
#[test]
fn reads_match_a_model_through_writes_flushes_and_evictions() {
    let Scratch { replica, _dir } = Scratch::new();
    let values = [0, 10, 10, 300, 300, 4096, 4096, 9000, 40_000].map(noise);
    let mut rng = fastrand::Rng::with_seed(1);
    let mut model = BTreeMap::new();
    for step in 0..12_000 {
        let body = rng.u64(..8);
        let record = if rng.bool() { key(rng.u8(..)) } else { element(body, rng.u16(..40)) };
        match rng.u8(..20) {
            0..3 => {
                let value = &values[rng.usize(..values.len())][..];
                write(&replica, &record, Some(value));
                model.insert(record, value);
            }
            3 => {
                write(&replica, &record, None);
                model.remove(&record);
            }
            4..12 => assert_eq!(get(&replica, &record).0.as_deref(), model.get(&record).copied()),
            _ => {
                let range = match rng.u8(..8) {
                    0 => KeyRange { start: element(body, 20), end: element(body + 1, 20) },
                    1..4 => KeyRange { start: element(body, 5), end: element(body, 30) },
                    _ => whole_body(body),
                };
                let direction = if rng.bool() { Direction::Forward } else { Direction::Backward };
                let mut expected = model.range(range.start.clone()..range.end.clone());
                let view = replica.engine_view();
                let mut actual = view.range(&range, direction);
                for _ in 0..[1, 3, 10, 45][rng.usize(..4)] {
                    let actual = actual.next();
                    let expected = direction.next(&mut expected);
                    let actual = actual.as_ref().map(|(key, value)| (&key[..], &value[..]));
                    assert!(actual == expected.map(|(key, &value)| (&key[..], value)), "{step}");
                }
            }
        }
        if step % 200 == 0 {
            replica.set_cache_use(rng.u8(..8) == 0, rng.bool());
        }
        if step % 2000 == 0 {
            replica.store.flush();
        }
    }
}

#[test]
fn pressure_rises_to_where_writes_stall_and_falls_again() {
    let Scratch { replica, _dir } = Scratch::new();
    let store = &replica.store;
    store.db.set_options(&[("disable_auto_compactions", "true")]).unwrap();
    let add_file = |_| {
        write(&replica, &key("a"), Some(b"v"));
        store.flush();
        store.pressure()
    };
    let pressures: Vec<_> = (0..crate::store::options::STALL_L0_FILES).map(add_file).collect();
    assert!(pressures.is_sorted() && pressures[4] == 0.0, "{pressures:?}");
    assert!(matches!(pressures[..], [.., almost, 1.0] if 0.5 < almost && almost < 1.0));
    store.db.compact_range(None::<&[u8]>, None::<&[u8]>);
    assert_eq!(store.pressure(), 0.0);
}

#[test]
fn the_space_of_dropped_blobs_comes_back_without_further_writes() {
    let Scratch { replica, _dir } = Scratch::new();
    let db = &replica.store.db;
    let value = noise(40_000);
    // No file is left without a live blob, so only collection can free any.
    for file in 0..12 {
        (0..4).for_each(|body| write(&replica, &element(body, file), Some(&value)));
        replica.store.flush();
    }
    let blob_bytes = || property(&replica, "rocksdb.live-blob-file-size");
    let before = blob_bytes();
    let range = replica.data().scope.range(&KeyRange { start: element(1, 0), end: element(4, 0) });
    let mut writer = replica.writer(0);
    writer.drop_abandoned(range.clone());
    writer.commit();
    compaction::tidy(db, Some(range));
    let deadline = Instant::now() + Duration::from_secs(120);
    while blob_bytes() > before / 2 {
        assert!(Instant::now() < deadline, "{} of {before} bytes are left", blob_bytes());
        std::thread::sleep(Duration::from_millis(20));
    }
    assert_eq!(scan(&replica, &whole_body(0)).0, 12);
}
