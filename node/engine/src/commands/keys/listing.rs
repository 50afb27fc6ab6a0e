//! Finding keys without knowing their names.

use std::ops::Range;

use bytes::Bytes;
use roost_redis::Reply;
use roost_redis::slot::SLOT_COUNT;

use crate::Changes;
use crate::args::{Args, is_keyword};
use crate::commands::scan::{self, Options};
use crate::error::Result;
use crate::txn::Txn;
use crate::value::{Kind, Value};

/// A position is a slot followed by this many bits of hash.
const HASH_BITS: u32 = 32;

/// A key that may go in a reply. Its value is not kept, as many are held at once.
struct Found {
    name: Bytes,
    kind: Kind,
    is_expired: bool,
}

impl Found {
    fn new(txn: &Txn, name: Bytes, value: &Value) -> Result<Self> {
        txn.reserve(name.len() + Changes::RECORD_OVERHEAD_BYTES)?;
        Ok(Self { name, kind: value.kind, is_expired: value.is_expired(txn.expiry_ms()) })
    }
}

/// KEYS pattern
pub fn keys(txn: &mut Txn, mut args: Args) -> Result<Reply> {
    matching_names(txn, args.bytes()?).map(Reply::bulks)
}

fn matching_names(txn: &mut Txn, pattern: &[u8]) -> Result<Vec<Bytes>> {
    let found = txn
        .keys_from(0)
        .take_while(|_| txn.check_limits().is_ok())
        .filter(|(_, name, _)| pattern == b"*" || txn.meter.matches(pattern, name))
        .map(|(_, name, value)| Found::new(txn, name, &value))
        .collect::<Result<Vec<_>>>()?;
    live_names(txn, found)
}

/// SCAN cursor [MATCH pattern] [COUNT count] [TYPE type]
pub fn scan(txn: &mut Txn, mut args: Args) -> Result<Reply> {
    let cursor = scan::parse_cursor(args.bytes()?)?;
    let options = Options::for_keys(args)?;
    let keys = txn.keys_from(cursor);
    let (next, page) =
        options.page(txn, keys.map(|(at, name, value)| (at, Found::new(txn, name, &value))))?;
    let mut page = page.into_iter().collect::<Result<Vec<_>>>()?;
    page.retain(|found| {
        let has_type = |name: &Bytes| is_keyword(name, found.kind.name());
        options.matches(txn, &found.name) && options.type_name.is_none_or(has_type)
    });
    // At the end of these slots, a client goes on in the next partition. A script cannot.
    let next_partition = first_position(txn.context.slots.end % SLOT_COUNT);
    let next = if next == 0 && !txn.is_nested { next_partition } else { next };
    Ok(scan::reply(next, live_names(txn, page)?))
}

/// Deletes the keys that have expired, and names the rest.
fn live_names(txn: &mut Txn, found: Vec<Found>) -> Result<Vec<Bytes>> {
    let mut names = Vec::with_capacity(found.len());
    for Found { name, is_expired, .. } in found {
        if is_expired {
            txn.remove(&name);
            txn.check_limits()?;
        } else {
            names.push(name);
        }
    }
    Ok(names)
}

/// RANDOMKEY
pub fn randomkey(txn: &mut Txn, _: Args) -> Result<Reply> {
    let name = pick(txn)?;
    // A name says nothing about the keys that were passed over. A null says that all of them have
    // expired, so they must be deleted.
    if name.is_none() {
        matching_names(txn, b"*")?;
    }
    Ok(Reply::bulk_or_null(name))
}

/// Draws a slot that has live keys, then a key within it. One draw over all positions would nearly
/// always give the same key of those that share a hash tag.
fn pick(txn: &Txn) -> Result<Option<Bytes>> {
    let slots = txn.context.slots;
    let start = first_position(fastrand::u16(slots.start..slots.end));
    let first = match first_live(txn, start..u64::MAX)? {
        None => first_live(txn, 0..start)?,
        found => found,
    };
    let Some((position, first_in_slot)) = first else { return Ok(None) };
    let slot = (position >> HASH_BITS) as u16;
    let start = first_position(slot) | u64::from(fastrand::u32(..));
    let drawn = first_live(txn, start..first_position(slot + 1))?;
    Ok(Some(drawn.map_or(first_in_slot, |drawn| drawn.1)))
}

/// Passes over expired keys with one cursor. A seek for each would cross all the deleted ones.
fn first_live(txn: &Txn, positions: Range<u64>) -> Result<Option<(u64, Bytes)>> {
    for (at, name, value) in txn.keys_from(positions.start).take_while(|it| it.0 < positions.end) {
        if !value.is_expired(txn.expiry_ms()) {
            return Ok(Some((at, name)));
        }
        txn.check_limits()?;
    }
    Ok(None)
}

fn first_position(slot: u16) -> u64 {
    u64::from(slot) << HASH_BITS
}
