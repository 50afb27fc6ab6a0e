//! Dirty records against a model, and what everything that bypasses the engine's view sees of them.

use std::collections::BTreeMap;
use std::time::Duration;

use bytes::Bytes;
use roost_engine::layout::{Area, Keyspace};
use roost_engine::{Direction, KeyRange, View};
use roost_proto::node::{DroppedRange, Proposal, ReplicaState};
use roost_proto::raft::Position;
use roost_redis::slot::{SLOT_COUNT, Slot, SlotRange};
use roost_runtime::time::Instant;

use super::ReplicaStore;
use crate::store::records;
use crate::store::testing::Scratch;

/// All are of one body, so that ranges pass through the cache too.
fn key(number: u8) -> Vec<u8> {
    [&Keyspace(1).first_key()[..], &[Area::Bodies as u8], &[0; 24], &[number]].concat()
}

fn list<'a>(records: impl IntoIterator<Item = (&'a [u8], Option<&'a [u8]>)>) -> Bytes {
    let mut list = Vec::new();
    records.into_iter().for_each(|(key, value)| records::push(&mut list, key, value));
    list.into()
}

fn put(number: u8, value: &[u8]) -> Proposal {
    Proposal { data: list([(&key(number)[..], Some(value))]), ..Proposal::default() }
}

fn at(index: u64) -> ReplicaState {
    let mut state = ReplicaState { end_slot: SLOT_COUNT.into(), ..ReplicaState::default() };
    state.applied.position = Some(Position { term: 1, index });
    state
}

fn stored_records(replica: &ReplicaStore) -> Vec<(Vec<u8>, Vec<u8>)> {
    let mut records = Vec::new();
    let note = |key: &[u8], value: &[u8]| {
        records.push((key.into(), value.into()));
        Ok(())
    };
    replica.freeze().walk(note).unwrap();
    records
}

#[test]
fn reads_agree_with_a_model_and_the_stored_bytes_do_not_depend_on_when_checkpoints_come() {
    for seed in 0..20 {
        let (often, never) = (Scratch::new(), Scratch::new());
        let mut rng = fastrand::Rng::with_seed(seed);
        let mut model = BTreeMap::new();
        often.replica.set_cache_use(false, true);
        for index in 1..=200 {
            let name = key(rng.u8(..30));
            let value = vec![index as u8; rng.usize(..2000)];
            let value = rng.bool().then_some(value);
            let data = list([(&name[..], value.as_deref())]);
            let proposal = Proposal { data, ..Proposal::default() };
            [&often, &never].into_iter().for_each(|it| it.replica.apply(&proposal, &at(index)));
            model.insert(name, value);

            let view = often.replica.engine_view();
            let range = KeyRange { start: key(rng.u8(..31)), end: key(rng.u8(..31)) };
            let direction = if rng.bool() { Direction::Forward } else { Direction::Backward };
            let mut records = view.range(&range, direction);
            let mut found = Vec::from_iter(records.by_ref().take(2));
            if rng.u8(..5) == 0 {
                often.replica.checkpoint();
            }
            found.extend(records);
            let within = model.iter().filter(|(key, _)| (&range.start..&range.end).contains(key));
            let mut live =
                within.filter_map(|(key, it)| Some((key.clone().into(), it.clone()?.into())));
            let expected = Vec::from_iter(std::iter::from_fn(|| direction.next(&mut live)));
            assert!(found == expected, "seed {seed}, entry {index}");
            let expected = model.get(&range.start).cloned().flatten().map(Bytes::from);
            assert!(view.get(&range.start) == expected, "seed {seed}, entry {index}");
        }
        assert!(stored_records(&often.replica) == stored_records(&never.replica), "seed {seed}");
    }
}

#[test]
fn what_reads_rocksdb_itself_sees_them_and_their_applied_index() {
    let Scratch { replica, .. } = &Scratch::new();
    replica.apply(&put(1, b"one"), &at(1));
    assert_eq!(replica.progress(), Some(at(1)));
    replica.apply(&put(1, b"two"), &at(2));
    let frozen = replica.freeze();
    replica.apply_and_checkpoint(&put(1, b"three"), &at(3));
    assert_eq!((frozen.get(&key(1)), frozen.progress()), (Some("two".into()), Some(at(2))));

    replica.apply(&put(2, b"late"), &at(4));
    replica.erase();
    replica.checkpoint();
    assert_eq!((replica.progress(), replica.engine_view().get(&key(2))), (None, None));
}

#[test]
fn a_dropped_range_takes_its_dirty_records_along() {
    let Scratch { replica, .. } = &Scratch::new();
    replica.apply(&put(1, b"dropped"), &at(1));
    let dropped = vec![DroppedRange { start: key(0).into(), end: key(2).into() }];
    replica.apply(&Proposal { dropped, ..put(2, b"kept") }, &at(2));
    let frozen = replica.freeze();
    assert_eq!([1, 2].map(|it| frozen.get(&key(it))), [None, Some("kept".into())]);
}

#[test]
fn a_cached_reply_is_deleted_whether_or_not_a_checkpoint_has_written_it() {
    let Scratch { replica, .. } = &Scratch::new();
    let stored = &[b's'; 17][..];
    let brief = &[&b"s"[..], &[0; 16]].concat()[..];
    let state = |records| Proposal { state: records, ..Proposal::default() };
    replica.apply_and_checkpoint(&state(list([(stored, Some(&b"reply"[..]))])), &at(1));
    replica.apply(&state(list([(brief, Some(&b"reply"[..]))])), &at(2));
    replica.apply(&state(list([(brief, None), (stored, None)])), &at(3));
    assert_eq!(replica.state_records(&KeyRange::with_prefix(b"s")).count(), 0);
}

#[test]
fn a_replica_that_outruns_its_checkpoints_is_told_to_wait() {
    let Scratch { replica, .. } = &Scratch::new();
    let stalled = replica.dirty.checkpointing.lock();
    let value = vec![0; 1 << 20];
    let applied = (1..100).find(|&index| {
        replica.apply(&put(1, &value), &at(index));
        replica.is_overfull()
    });
    assert!(applied.is_some_and(|megabytes| megabytes <= 8));
    drop(stalled);
    replica.checkpoint();
    assert!(!replica.is_overfull());
    assert_eq!(replica.store.checkpointer.dirty_bytes(), 0);
}

#[test]
fn looking_for_garbage_does_not_sort_the_records_of_a_large_value() {
    let Scratch { replica, .. } = &Scratch::new();
    let record =
        |area, number: u32| Keyspace(1).numbered_key(area, Slot(7), 1, &number.to_be_bytes());
    let mut keys = Vec::from_iter((0..5000).map(|number| record(Area::Bodies, number)));
    keys.push(record(Area::Garbage, 0));
    let data = list(keys.iter().map(|key| (&key[..], Some(&b"value"[..]))));
    replica.apply(&Proposal { data, ..Proposal::default() }, &at(1));

    let view = replica.engine_view();
    let count = |range: KeyRange| view.range(&range, Direction::Forward).count();
    let garbage = Keyspace(1).area(Area::Garbage, SlotRange::ALL);
    // Sorting that many records would interrupt brief work.
    let deadline = Instant::now() + Duration::from_secs(3600);
    assert_eq!(roost_engine::briefly(Some(deadline), || count(garbage)).ok(), Some(1));
    assert_eq!(count(KeyRange::with_prefix(&Keyspace(1).first_key())), keys.len());
    assert!(view.get(&keys[5000]).is_some() && replica.freeze().get(&keys[5000]).is_some());
}
