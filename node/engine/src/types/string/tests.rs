use proptest::collection::vec;
use proptest::prelude::*;
use roost_redis::Reply;

use super::*;
use crate::error::Error;
use crate::testing::Partition;
use crate::value::chunks::{CHUNK_BYTES, WIDE_CHUNK_BYTES};

#[derive(Clone, Debug)]
enum Step {
    Set {
        length: usize,
        seed: u8,
        width: Width,
    },
    /// Offsets, lengths and seeds.
    Edit(Vec<(usize, usize, u8)>),
}

/// Close to the edges of chunks, on both sides of [`MAX_WHOLE_BYTES`].
fn size() -> impl Strategy<Value = usize> {
    (prop_oneof![0..3usize, 7..10usize, 15..18usize, 31..34usize, 0..40usize], 0..5usize)
        .prop_map(|(chunks, bytes)| (chunks * CHUNK_BYTES + bytes).saturating_sub(2))
}

fn step() -> impl Strategy<Value = Step> {
    prop_oneof![
        (size(), 0..4u8, prop_oneof![Just(Width::Wide), Just(Width::Narrow)])
            .prop_map(|(length, seed, width)| Step::Set { length, seed, width }),
        vec((size(), prop_oneof![0..5usize, size()], 0..4u8), 1..3).prop_map(Step::Edit),
    ]
}

/// All zeros for seed 0.
fn pattern(length: usize, seed: u8) -> Vec<u8> {
    let mut bytes = [seed, seed * 2, seed * 3].repeat(length / 3 + 1);
    bytes.truncate(length);
    bytes
}

fn apply(txn: &mut Txn, model: &mut Vec<u8>, step: Step) -> Result<()> {
    match step {
        Step::Set { length, seed, width } => {
            *model = pattern(length, seed);
            store(txn, b"k", model.clone().into(), None, width)
        }
        Step::Edit(writes) => {
            let mut editor = Editor::open(txn, b"k")?;
            for (offset, length, seed) in writes {
                model.resize(model.len().max(offset + length), 0);
                model[offset..offset + length].copy_from_slice(&pattern(length, seed));
                editor.write(txn, offset, &pattern(length, seed))?;
                let expected = [0, 1, 2, 3].map(|at| model.get(offset + at).copied().unwrap_or(0));
                assert_eq!(editor.read(txn, offset), expected);
            }
            editor.save(txn)
        }
    }
}

proptest! {
    #[test]
    fn behaves_as_a_vector(steps in vec((step(), size(), size()), 1..8)) {
        let mut partition = Partition::new();
        let mut model = Vec::new();
        for (step, from, length) in steps {
            partition.with_txn(|txn| apply(txn, &mut model, step)).unwrap();
            partition.with_txn(|txn| {
                let string = StoredString::open(txn, b"k").unwrap().unwrap();
                let range = clip(from..from + length, model.len());
                assert!(string.read(txn, range.clone()).unwrap() == model[range]);
                assert!(string.contents(txn).unwrap() == model);
            });
        }
        partition.audit();
    }
}

#[test]
fn small_edits_to_a_long_string_write_one_chunk() {
    let mut partition = Partition::new();
    partition.run(&format!("SET k {}", "x".repeat(9_000_000)));
    for edit in ["SETRANGE k 5000000 y", "APPEND k tail", "SETRANGE k 500000000 far"] {
        partition.run(edit);
        assert!((1..CHUNK_BYTES + 300).contains(&partition.written_bytes), "{edit}");
    }
    assert_eq!(partition.run("STRLEN k"), Reply::Integer(500_000_003));
    assert_eq!(partition.run("GETRANGE k -4 -1"), Reply::bulk("\0far"));
    partition.audit();
}

#[test]
fn setting_a_long_string_again_leaves_nothing_to_collect() {
    let mut partition = Partition::new();
    partition.run(&format!("SET k {}", "x".repeat(100 * WIDE_CHUNK_BYTES)));
    partition.run(&format!("SET k {}", "y".repeat(90 * WIDE_CHUNK_BYTES)));
    assert_eq!(partition.memory.records.len(), 91);
    partition.audit();
}

#[test]
fn a_wide_string_is_collected_with_no_read_and_no_range_tombstone() {
    let mut partition = Partition::new();
    partition.run(&format!("SET k {}", "x".repeat(5_000_000)));
    partition.run("DEL k");
    partition.reclaim_a_step();
    assert!(partition.memory.records.is_empty() && partition.effects.read_bytes < 1000);
    assert!(partition.written_bytes > 76 * crate::Changes::RECORD_OVERHEAD_BYTES);
}

#[test]
fn unstored_zeros_count_against_the_limit_on_reads() {
    let mut partition = Partition::new();
    partition.run("SETRANGE k 100000000 x");
    let result = partition.with_txn(|txn| {
        txn.reserve(500 << 20)?;
        get(txn, b"k")
    });
    assert_eq!(result, Err(Error::READS_TOO_MUCH));
}
