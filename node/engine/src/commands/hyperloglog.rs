//! Estimating how many distinct elements were added.

use bytes::Bytes;
use roost_redis::Reply;

use super::Handler;
use crate::args::Args;
use crate::error::Result;
use crate::notifications::Class;
use crate::txn::Txn;
use crate::types::hyperloglog::{HyperLogLog, Registers};

pub const HANDLERS: &[(&str, Handler)] =
    &[("pfadd", pfadd), ("pfcount", pfcount), ("pfmerge", pfmerge)];

/// What a source counts against the limit on reads: a few stored bytes unpack to this many.
const UNPACKED_BYTES: usize = 16 << 10;

/// PFADD key [element ...]
fn pfadd(txn: &mut Txn, mut args: Args) -> Result<Reply> {
    let key = args.bytes()?;
    let mut sketch = HyperLogLog::open(txn, key)?;
    if !sketch.existed() {
        sketch.mark_stale();
    }
    args.rest().iter().try_for_each(|element| sketch.add(txn, element))?;
    let changed = sketch.save(txn)?;
    if changed {
        txn.notify(Class::String, "pfadd", key);
    }
    Ok(Reply::flag(changed))
}

/// PFCOUNT key [key ...]
fn pfcount(txn: &mut Txn, args: Args) -> Result<Reply> {
    let [key] = args.rest() else {
        return Ok(Reply::Integer(unite(txn, args.rest())?.0.estimate()));
    };
    let mut sketch = HyperLogLog::open(txn, key)?;
    let count = sketch.count(txn)?;
    sketch.save(txn)?;
    Ok(Reply::Integer(count))
}

/// PFMERGE destination [source ...]
fn pfmerge(txn: &mut Txn, mut args: Args) -> Result<Reply> {
    let (union, any_dense) = unite(txn, args.rest())?;
    let key = args.bytes()?;
    let mut sketch = HyperLogLog::open(txn, key)?;
    sketch.merge(txn, &union, any_dense)?;
    if !sketch.save(txn)? {
        txn.touch(key);
    }
    txn.notify(Class::String, "pfadd", key);
    Ok(Reply::OK)
}

/// The union of `keys`, and whether any of them is dense.
fn unite(txn: &mut Txn, keys: &[Bytes]) -> Result<(Registers, bool)> {
    let mut union = Registers::empty();
    let mut any_dense = false;
    for key in keys {
        let mut sketch = HyperLogLog::open(txn, key)?;
        if sketch.existed() {
            txn.reserve(UNPACKED_BYTES)?;
            union.unite(&sketch.registers(txn)?);
            any_dense |= sketch.is_dense();
        }
    }
    Ok((union, any_dense))
}

#[cfg(test)]
mod tests {
    use std::ops::Range;

    use roost_redis::Reply;

    use crate::testing::Partition;

    fn add(partition: &mut Partition, key: &str, elements: Range<u32>) -> Reply {
        let elements: String = elements.map(|element| format!(" {element}")).collect();
        partition.run(&format!("PFADD {key}{elements}"))
    }

    #[test]
    fn the_bytes_are_those_of_redis() {
        let mut partition = Partition::new();
        partition.check(&[("PFADD k a b c", ":1"), ("PFADD k b", ":0"), ("PFCOUNT k", ":3")]);
        let expected = b"HYLL\x01\0\0\0\x03\0\0\0\0\0\0\0`\xf3\x80P\xb1\x84K\xfb\x80BZ";
        assert_eq!(partition.run("GET k"), Reply::bulk(&expected[..]));
    }

    #[test]
    fn estimates_are_those_of_redis_in_both_encodings() {
        let mut partition = Partition::new();
        add(&mut partition, "sparse", 0..1000);
        add(&mut partition, "dense", 500..20_000);
        partition.check(&[
            ("EXPIRE sparse 50", ":1"),
            ("PFCOUNT sparse", ":1001"),
            ("STRLEN sparse", ":1923"),
            ("PFCOUNT dense", ":19371"),
            ("PFCOUNT sparse none dense", ":19891"),
            ("PFMERGE sparse dense", "+OK"),
            ("PFCOUNT sparse", ":19891"),
            ("STRLEN sparse", ":12304"),
            ("TTL sparse", ":50"),
            ("PFCOUNT none", ":0"),
            ("EXISTS none", ":0"),
        ]);
    }

    #[test]
    fn adding_to_a_dense_one_writes_one_chunk_at_most() {
        let mut partition = Partition::new();
        add(&mut partition, "k", 0..3000);
        for element in 2990..3050 {
            let changed = add(&mut partition, "k", element..element + 1) == Reply::flag(true);
            assert!(if changed { 1..4500 } else { 0..1 }.contains(&partition.written_bytes));
        }
        partition.audit();
    }

    #[test]
    fn other_strings_and_corrupt_ones_are_refused() {
        let not_one = "-WRONGTYPE Key is not a valid HyperLogLog string value.";
        let corrupt = "-INVALIDOBJ Corrupted HLL object detected";
        Partition::new().check(&[
            ("SET short HYLL", "+OK"),
            ("PFADD short a", not_one),
            ("SETRANGE short 12302 x", ":12303"),
            ("PFCOUNT short", not_one),
            ("PFADD k", ":1"),
            ("APPEND k extra", ":23"),
            ("PFCOUNT k", corrupt),
            ("PFMERGE out k", corrupt),
            ("SETRANGE k 500000000 x", ":500000001"),
            ("PFADD k a", corrupt),
        ]);
    }
}
