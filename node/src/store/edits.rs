//! A record as the change to its last value, which keeps log entries small.
//!
//! Adding a member to a sorted set changes a few bytes in each of several tree nodes. An **edit** says
//! how much of the old value's start and end stay, and what goes between them:
//!
//! ```text
//! prefix_length suffix_length checksum:4 bytes
//! ```
//! Lengths are varints. The checksum is of the new value, so a replica that has another old one stops.
//!
//! Invariant: a proposal is applied only on the state that it was computed on. So from any checkpoint
//! every replica arrives at the same bytes.

use std::ops::RangeInclusive;

use bytes::{Buf, Bytes};
use prost::encoding::{decode_varint, encode_varint};
use roost_engine::View;
use roost_runtime::time::Instant;
use xxhash_rust::xxh3::xxh3_64;

use super::cache::body_of;
use super::records;

/// A smaller record saves too little for the read that it costs each follower. Larger ones are chunks
/// of long strings, which the engine does not rewrite for a small change.
const EDITED_BYTES: RangeInclusive<usize> = 256..=8 << 10;

const EDITS_PER_CLOCK_READ: usize = 32;

/// Only a large value's records are edited. A command has always read those that it changes.
pub fn is_worth_trying(key: &[u8], new: &[u8]) -> bool {
    EDITED_BYTES.contains(&new.len()) && body_of(key).is_some()
}

/// `None` unless it is under half the size of `new`.
pub fn between(old: &[u8], new: &[u8]) -> Option<Vec<u8>> {
    let prefix = common_prefix(old, new);
    let suffix = common_suffix(&old[prefix..], &new[prefix..]);
    let changed = &new[prefix..new.len() - suffix];
    (changed.len() < new.len() / 2).then(|| {
        let mut edit = Vec::with_capacity(changed.len() + 8);
        encode_varint(prefix as u64, &mut edit);
        encode_varint(suffix as u64, &mut edit);
        edit.extend(checksum(new).to_be_bytes());
        edit.extend_from_slice(changed);
        edit
    })
}

/// Turns a list of edits into a list of whole records. Panics if one does not fit what `view` has.
pub fn expand(edits: &[u8], view: &dyn View) -> Bytes {
    let mut list = Vec::new();
    for (nth, record) in records::decode(edits).enumerate() {
        let (key, edit) = record.unwrap_or_else(|error| panic!("{error}"));
        let new = view.get(key).zip(edit).and_then(|(old, edit)| apply(&old, edit));
        records::push(&mut list, key, Some(&new.expect("an edit fits the record that it is for")));
        if (nth + 1).is_multiple_of(EDITS_PER_CLOCK_READ) {
            roost_engine::yield_point(Instant::now());
        }
    }
    list.into()
}

fn apply(old: &[u8], mut edit: &[u8]) -> Option<Vec<u8>> {
    let prefix = decode_varint(&mut edit).ok()? as usize;
    let suffix = decode_varint(&mut edit).ok()? as usize;
    let expected = edit.try_get_u32().ok()?;
    let new = [old.get(..prefix)?, edit, &old[old.len().checked_sub(suffix)?..]].concat();
    (checksum(&new) == expected).then_some(new)
}

fn checksum(value: &[u8]) -> u32 {
    xxh3_64(value) as u32
}

/// They are compared in blocks first, which the compiler does with a few instructions each.
const BLOCK_BYTES: usize = 16;

fn common_prefix(a: &[u8], b: &[u8]) -> usize {
    let blocks = a.chunks_exact(BLOCK_BYTES).zip(b.chunks_exact(BLOCK_BYTES));
    let whole = blocks.take_while(|(a, b)| a == b).count() * BLOCK_BYTES;
    whole + a[whole..].iter().zip(&b[whole..]).take_while(|(a, b)| a == b).count()
}

fn common_suffix(a: &[u8], b: &[u8]) -> usize {
    let blocks = a.rchunks_exact(BLOCK_BYTES).zip(b.rchunks_exact(BLOCK_BYTES));
    let whole = blocks.take_while(|(a, b)| a == b).count() * BLOCK_BYTES;
    let rest = a.iter().rev().skip(whole).zip(b.iter().rev().skip(whole));
    whole + rest.take_while(|(a, b)| a == b).count()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_edit_gives_the_new_value_and_is_about_as_large_as_the_change() {
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..2000 {
            // Few different bytes, so that the start and the end could be taken to overlap.
            let old = Vec::from_iter((0..rng.usize(300..400)).map(|_| rng.u8(..20) / 19));
            let start = rng.usize(..=old.len());
            let removed = rng.usize(..40);
            let added = rng.usize(..40);
            let mut new = old.clone();
            new.splice(start..old.len().min(start + removed), (0..added).map(|_| rng.u8(..2)));
            let edit = between(&old, &new).unwrap();
            assert!(edit.len() <= added + 8);
            assert_eq!(apply(&old, &edit), Some(new));
        }
    }

    #[test]
    fn a_large_change_is_no_edit_and_an_edit_fits_no_other_value() {
        assert_eq!(between(&[1; 300], &[2; 300]), None);
        let edit = between(&[1; 300], &[1; 301]).unwrap();
        assert_eq!([&[2; 300][..], &[1; 10]].map(|other| apply(other, &edit)), [None, None]);
    }
}
