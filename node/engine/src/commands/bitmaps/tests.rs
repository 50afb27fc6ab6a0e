use std::collections::BTreeSet;

use proptest::collection::btree_set;
use proptest::prelude::*;
use roost_redis::Reply;

use crate::testing::Partition;

const CHUNK_BITS: usize = 8 * 4096;

#[test]
fn setbit_writes_one_chunk_at_most() {
    let mut partition = Partition::new();
    partition.run(&format!("SET k {}", "@".repeat(9_000_000)));
    for offset in [0, 40_000_000, u32::MAX] {
        assert_eq!(partition.run(&format!("SETBIT k {offset} 1")), Reply::Integer(0));
        assert!((1..4500).contains(&partition.written_bytes));
        assert_eq!(partition.run(&format!("SETBIT k {offset} 1")), Reply::Integer(1));
        assert_eq!(partition.written_bytes, 0);
    }
    partition.check(&[
        ("BITCOUNT k", ":9000003"),
        ("BITPOS k 1 9000000", ":4294967295"),
        ("SETBIT k 4294967296 1", "-ERR bit offset is not an integer or out of range"),
    ]);
}

#[test]
fn a_clear_bit_is_found_past_the_end_only_without_an_end() {
    Partition::new().check(&[
        ("BITPOS k 0", ":0"),
        ("BITFIELD k SET i16 0 -1", "*1 :0"),
        ("BITPOS k 0 -1", ":16"),
        ("BITPOS k 0 -1 -1", ":-1"),
        ("BITPOS k 0 2", ":-1"),
        ("BITCOUNT k -9 -10", ":0"),
        ("BITCOUNT k 1", "-ERR syntax error"),
    ]);
}

#[test]
fn bitop_pads_short_sources_with_zeros() {
    Partition::new().check(&[
        ("MSET a abc b c", "+OK"),
        ("BITOP AND out a b", ":3"),
        ("GET out", "$3 a\0\0"),
        ("BITOP XOR a a b none", ":3"),
        ("GET a", "$3 \x02bc"),
        ("BITOP NOT out b", ":1"),
        ("BITCOUNT out", ":4"),
        ("BITOP OR out none", ":0"),
        ("EXISTS out", ":0"),
    ]);
}

#[test]
fn fields_wrap_saturate_or_fail() {
    Partition::new().check(&[
        ("BITFIELD k GET u8 0", "*1 :0"),
        ("EXISTS k", ":0"),
        ("BITFIELD k OVERFLOW FAIL SET u2 #8 4", "*1 $-1"),
        ("STRLEN k", ":3"),
        ("BITFIELD k SET i5 3 15 INCRBY i5 3 1 GET u5 3", "*3 :0 :-16 :16"),
        ("BITFIELD k OVERFLOW SAT INCRBY i5 3 -9 SET u4 9 -1 GET u4 9", "*3 :-16 :0 :15"),
        ("BITFIELD k INCRBY i64 32761 -9223372036854775808", "*1 :-9223372036854775808"),
        ("BITFIELD k INCRBY i64 32761 -1", "*1 :9223372036854775807"),
        ("BITFIELD_RO k GET u63 32762", "*1 :9223372036854775807"),
        ("BITFIELD_RO k SET u1 0 1", "-ERR BITFIELD_RO only supports the GET subcommand"),
    ]);
}

#[test]
fn many_fields_in_a_chunk_write_it_once() {
    let mut partition = Partition::new();
    partition.run("SETBIT k 1000000 1");
    let steps: String = (0..4096).map(|field| format!(" INCRBY u8 #{field} 1")).collect();
    partition.run(&format!("BITFIELD k{steps}"));
    assert!((4096..4500).contains(&partition.written_bytes));
}

fn near_a_chunk_edge() -> impl Strategy<Value = usize> {
    (0..4usize, 0..24usize).prop_map(|(chunk, bit)| (chunk * CHUNK_BITS + bit).saturating_sub(12))
}

proptest! {
    #[test]
    fn searches_agree_with_a_set_of_offsets(
        ones in btree_set(near_a_chunk_edge(), 1..60),
        (start, end) in (near_a_chunk_edge(), near_a_chunk_edge()),
    ) {
        let mut partition = Partition::new();
        for offset in &ones {
            partition.run(&format!("SETBIT k {offset} 1"));
        }
        let mut bits = start..=end.min(ones.last().unwrap() | 7);
        let within: BTreeSet<_> = ones.into_iter().filter(|one| bits.contains(one)).collect();
        let position = |found: Option<usize>| found.map_or(Reply::Integer(-1), Reply::count);
        let mut run = |command| partition.run(&format!("{command} {start} {end} BIT"));
        prop_assert_eq!(run("BITCOUNT k"), Reply::count(within.len()));
        prop_assert_eq!(run("BITPOS k 1"), position(within.first().copied()));
        prop_assert_eq!(run("BITPOS k 0"), position(bits.find(|bit| !within.contains(bit))));
    }
}
