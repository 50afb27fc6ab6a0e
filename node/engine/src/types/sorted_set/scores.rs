//! A large sorted set's scores by member.
//!
//! ```text
//! 's' position:6   (length item)*      lengths are varints
//! ```
//! The position is the start of the member's hash, and a cursor for ZSCAN. A record holds the
//! items of all the members with that position: nearly always one. So keys stay short however long
//! members are.

use bytes::Bytes;

use super::{Element, Item, member_of};
use crate::body::Body;
use crate::codec::{Reader, Varint, put_bytes, take_bytes};
use crate::txn::Txn;
use crate::{Direction, layout};

const TAG: u8 = b's';
const POSITION_BITS: u32 = 48;

/// The record that holds a member, or would.
pub struct Bucket {
    suffix: [u8; 7],
    stored_bytes: Option<usize>,
    /// The other members' part of the record.
    others: Vec<u8>,
}

impl Bucket {
    /// Also gives the member's item.
    pub fn read(txn: &Txn, body: &Body, member: &[u8]) -> (Self, Option<Item>) {
        let suffix = suffix(position(member));
        let record = body.get(txn, &suffix);
        let mut others = Vec::new();
        let mut own = None;
        let mut rest = record.as_deref().unwrap_or_default();
        while !rest.is_empty() {
            match take_bytes(&mut rest) {
                item if member_of(item) == member => own = Some(Item::from_slice(item)),
                item => put_bytes(&mut others, item),
            }
        }
        (Self { suffix, stored_bytes: record.as_ref().map(Bytes::len), others }, own)
    }

    /// Stores the member's new item, or removes the member.
    pub fn write(self, txn: &mut Txn, body: &mut Body, item: Option<&[u8]>) {
        let Self { suffix, stored_bytes, others } = self;
        match item {
            Some(item) => {
                let parts = [&others, &Varint::length_of(item)[..], item];
                body.write_parts(txn, &suffix, stored_bytes, &parts);
            }
            None => {
                body.write(txn, &suffix, stored_bytes, (!others.is_empty()).then(|| others.into()))
            }
        }
    }
}

/// The elements from `start` on, in order of position.
pub fn from_position<'a>(
    txn: &'a Txn,
    body: &Body,
    start: u64,
) -> impl Iterator<Item = (u64, Element)> + use<'a> {
    let end = [TAG + 1];
    let start = if start >> POSITION_BITS == 0 { &suffix(start)[..] } else { &end[..] };
    body.range(txn, start, Some(&end), Direction::Forward).flat_map(|(suffix, record)| {
        let position = suffix[1..].iter().fold(0, |sum, &byte| sum << 8 | u64::from(byte));
        Reader(record).all_bytes().map(move |item| (position, Element::decode(item)))
    })
}

pub(super) fn position(member: &[u8]) -> u64 {
    layout::hash(member) >> (u64::BITS - POSITION_BITS)
}

fn suffix(position: u64) -> [u8; 7] {
    let [_, mut suffix @ ..] = position.to_be_bytes();
    suffix[0] = TAG;
    suffix
}
