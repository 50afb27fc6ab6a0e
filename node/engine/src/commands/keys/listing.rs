//! Finding keys without knowing their names.

use std::ops::Range;

use bytes::Bytes;
use roost_redis::Reply;
use roost_redis::slot::SLOT_COUNT;
use roost_runtime::random;

use crate::args::{Args, is_keyword};
use crate::commands::reply_buffer::ReplyBuffer;
use crate::commands::scan::{self, Options};
use crate::error::Result;
use crate::txn::{Metered, Txn};
use crate::value::Value;
use crate::{Changes, layout};

/// A position is a slot followed by this many bits of hash.
const HASH_BITS: u32 = 32;

/// KEYS pattern
pub fn keys(txn: &mut Txn, mut args: Args) -> Result<Reply> {
    let pattern = Some(args.bytes()?).filter(|&pattern| pattern != "*");
    let options = Options { count: usize::MAX, pattern, type_name: None };
    Ok(list(txn, 0, options)?.1)
}

/// SCAN cursor [MATCH pattern] [COUNT count] [TYPE type]
pub fn scan(txn: &mut Txn, mut args: Args) -> Result<Reply> {
    let cursor = scan::parse_cursor(args.bytes()?)?;
    let (next, names) = list(txn, cursor, Options::for_keys(args)?)?;
    // At the end of these slots, a client goes on in the next partition. A script cannot.
    let next_partition = first_position(txn.context.slots.end % SLOT_COUNT);
    let next = if next == 0 && !txn.is_nested { next_partition } else { next };
    Ok(scan::reply(next, names))
}

/// Gives the next cursor and the names on a page. It deletes those of them that have expired.
fn list(txn: &mut Txn, cursor: u64, options: Options) -> Result<(u64, Reply)> {
    let mut names = ReplyBuffer::new(txn);
    let mut expired = Vec::new();
    let mut page = options.page();
    let mut records = txn.key_records(cursor);
    while let Some((key, record)) = records.as_mut().and_then(Metered::next_borrowed) {
        let (kind, deadline_ms) = Value::peek(record);
        txn.note_listed_deadline(deadline_ms);
        if !page.takes(layout::position_in(key)) {
            break;
        }
        txn.check_limits()?;
        let name = layout::name_in(key);
        let has_type = |wanted: &Bytes| is_keyword(wanted, kind.name());
        if options.matches(txn, name) && options.type_name.is_none_or(has_type) {
            txn.reserve(name.len() + Changes::RECORD_OVERHEAD_BYTES)?;
            match deadline_ms.is_some_and(|deadline| deadline < txn.expiry_ms()) {
                true => expired.push(name.to_vec()),
                false => names.push(name),
            }
        }
    }
    drop(records);
    for name in expired {
        txn.remove(&name);
        txn.check_limits()?;
    }
    Ok((page.next_cursor, names.array(txn)))
}

/// RANDOMKEY
pub fn randomkey(txn: &mut Txn, _: Args) -> Result<Reply> {
    let name = pick(txn)?;
    // A name says nothing about the keys that were passed over. A null says that all of them have
    // expired, so they must be deleted.
    if name.is_none() {
        keys(txn, Args(&["*".into()]))?;
    }
    Ok(Reply::bulk_or_null(name))
}

/// Draws a slot that has live keys, then a key within it. One draw over all positions would nearly
/// always give the same key of those that share a hash tag.
fn pick(txn: &Txn) -> Result<Option<Bytes>> {
    let slots = txn.context.slots;
    let start = first_position(random::u16(slots.start..slots.end));
    let first = match first_live(txn, start..u64::MAX)? {
        None => first_live(txn, 0..start)?,
        found => found,
    };
    let Some((position, first_in_slot)) = first else { return Ok(None) };
    let slot = (position >> HASH_BITS) as u16;
    let start = first_position(slot) | random::u64(..1 << 32);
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
