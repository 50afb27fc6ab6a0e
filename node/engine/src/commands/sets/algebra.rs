//! Intersections, unions and differences.

use bytes::Bytes;
use roost_redis::Reply;

use super::distinct::Distinct;
use super::{add_all, open};
use crate::args::{Args, at_least, unless_zero};
use crate::error::{Error, Result};
use crate::txn::Txn;
use crate::types::members::{Members, Values};
use crate::value::Kind;

/// Reading this many members in order costs about as much as looking one up.
const READS_PER_LOOKUP: u64 = 8;

/// Sets are read whole only while that stays far from the limit on what a command reads.
const MAX_READ_MEMBERS: u64 = 500_000;
const MAX_READ_BODY_BYTES: u64 = 64 << 20;

/// Takes at least one key, and returns distinct members.
type Operation = fn(&mut Txn, &[Bytes]) -> Result<Vec<Bytes>>;

/// SINTERSTORE, SUNIONSTORE or SDIFFSTORE destination key...
pub fn store(
    txn: &mut Txn,
    mut args: Args,
    operation: Operation,
    event: &'static str,
) -> Result<Reply> {
    let destination = args.bytes()?;
    let members = operation(txn, args.rest())?;
    if members.is_empty() {
        txn.remove(destination);
        return Ok(Reply::Integer(0));
    }
    add_all(txn, Members::replacing(destination, Kind::Set), &members, event)
}

/// SINTERCARD numkeys key... [LIMIT limit]
pub fn sintercard(txn: &mut Txn, mut args: Args) -> Result<Reply> {
    let count = at_least(1, args.bytes()?, Error::new("ERR numkeys should be greater than 0"))?;
    let names = (args.0.split_off(..count as usize))
        .ok_or(Error::new("ERR Number of keys can't be greater than number of args"))?;
    let mut limit = 0;
    while args.keyword("limit") {
        limit = at_least(0, args.bytes()?, Error::new("ERR LIMIT can't be negative"))?;
    }
    args.finish()?;
    let mut count = 0;
    intersect(txn, names, unless_zero(limit) as usize, |_| count += 1)?;
    Ok(Reply::Integer(count))
}

pub fn intersection(txn: &mut Txn, names: &[Bytes]) -> Result<Vec<Bytes>> {
    let mut members = Vec::new();
    intersect(txn, names, usize::MAX, |member| members.push(Bytes::copy_from_slice(member)))?;
    Ok(members)
}

/// Visits up to `limit` members that all the sets have.
fn intersect(
    txn: &mut Txn,
    names: &[Bytes],
    mut limit: usize,
    mut visit: impl FnMut(&[u8]),
) -> Result<()> {
    let mut sets = open_distinct(txn, names)?;
    sets.sort_by_key(Members::len);
    let (smallest, others) = sets.split_first().expect("at least one key");
    let others = Lookups::prepare(txn, others, smallest.len().min(limit as u64))?;
    let mut members = smallest.walk_all(txn, Values::Skip);
    while limit > 0
        && let Some((member, _)) = members.next()?
    {
        if others.iter().all(|other| other.contains(txn, member)) {
            visit(member);
            limit -= 1;
        }
    }
    Ok(())
}

pub fn union(txn: &mut Txn, names: &[Bytes]) -> Result<Vec<Bytes>> {
    let mut union = Vec::new();
    let mut seen = Distinct::default();
    for set in open_distinct(txn, names)? {
        let mut members = set.walk_all(txn, Values::Skip);
        while let Some((member, _)) = members.next()? {
            union.extend(seen.insert(member).then(|| Bytes::copy_from_slice(member)));
        }
    }
    Ok(union)
}

/// Each subtraction costs by the smaller of its two sides.
pub fn difference(txn: &mut Txn, names: &[Bytes]) -> Result<Vec<Bytes>> {
    let first = open(txn, &names[0])?;
    let others = open_distinct(txn, &names[1..])?;
    let (smaller, larger): (Vec<_>, Vec<_>) =
        others.into_iter().partition(|set| set.len() < first.len());
    let mut subtracted = Distinct::default();
    for set in smaller {
        let mut members = set.walk_all(txn, Values::Skip);
        while let Some((member, _)) = members.next()? {
            subtracted.insert(member);
        }
    }
    let larger = Lookups::prepare(txn, &larger, first.len())?;
    let mut kept = Vec::new();
    let mut members = first.walk_all(txn, Values::Skip);
    while let Some((member, _)) = members.next()? {
        if !subtracted.contains(member) && !larger.iter().any(|set| set.contains(txn, member)) {
            kept.push(Bytes::copy_from_slice(member));
        }
    }
    Ok(kept)
}

/// A set that is about to be asked for many members.
enum Lookups<'a> {
    Stored(&'a Members),
    Read(Distinct),
}

impl<'a> Lookups<'a> {
    /// Reads the smallest few whole, where that costs less than `count` lookups in the store.
    fn prepare(txn: &Txn, sets: &'a [Members], count: u64) -> Result<Vec<Self>> {
        let mut room = count.saturating_mul(READS_PER_LOOKUP).min(MAX_READ_MEMBERS);
        let mut room_bytes = MAX_READ_BODY_BYTES;
        let prepare = |set: &'a Members| {
            if set.len() > room || set.body_bytes() > room_bytes {
                return Ok(Self::Stored(set));
            }
            room_bytes -= set.body_bytes();
            room -= set.len();
            let mut read = Distinct::with_capacity(set.len() as usize);
            let mut members = set.walk_all(txn, Values::Skip);
            while let Some((member, _)) = members.next()? {
                read.insert_new(member);
            }
            Ok(Self::Read(read))
        };
        sets.iter().map(prepare).collect()
    }

    /// Past a limit the answer means nothing, and the command fails.
    #[inline]
    fn contains(&self, txn: &Txn, member: &[u8]) -> bool {
        match self {
            Self::Stored(set) => txn.check_limits().is_ok() && set.contains(txn, member),
            Self::Read(members) => {
                txn.meter.visit(1);
                members.contains(member)
            }
        }
    }
}

/// Checks every key's type, even where an empty set has already settled the answer.
fn open_distinct(txn: &mut Txn, names: &[Bytes]) -> Result<Vec<Members>> {
    let mut seen = Distinct::default();
    let names = names.iter().filter(|&name| seen.insert(name));
    let open_one = |name| {
        txn.reserve(size_of::<Members>())?;
        open(txn, name)
    };
    names.map(open_one).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{Partition, strings};

    fn with_multiples() -> Partition {
        let mut partition = Partition::new();
        for (name, step, end) in [("twos", 2, 1200), ("threes", 3, 1200), ("fives", 5, 31)] {
            let members: Vec<_> = (0..end).step_by(step).map(|n: u32| n.to_string()).collect();
            partition.run(&format!("SADD {name} {}", members.join(" ")));
        }
        partition
    }

    #[test]
    fn inline_and_large_sets_combine() {
        let mut partition = with_multiples();
        assert_eq!(strings(partition.run("SINTER twos threes fives twos")), ["0", "30"]);
        assert_eq!(strings(partition.run("SDIFF fives twos none threes")), ["5", "25"]);
        for (line, count) in [
            ("SDIFFSTORE out twos threes fives", 398),
            ("SDIFFSTORE out twos twos", 0),
            ("SINTERCARD 2 twos threes LIMIT 0", 200),
            ("SINTERCARD 2 twos threes LIMIT 7", 7),
            ("SUNIONSTORE twos twos threes fives", 802),
            ("SCARD twos", 802),
        ] {
            assert_eq!(partition.run(line), Reply::Integer(count), "{line}");
        }
        partition.audit();
    }

    #[test]
    fn a_store_replaces_any_type_and_an_empty_one_deletes() {
        let mut partition = with_multiples();
        partition.run("HSET out f v");
        assert_eq!(partition.run("SINTER none out"), Error::WRONG_TYPE.into());
        assert_eq!(partition.run("SUNIONSTORE out fives"), Reply::Integer(7));
        assert_eq!(partition.run("SINTERSTORE out fives none"), Reply::Integer(0));
        assert!(partition.with_txn(|txn| txn.get(b"out").is_none()));
        partition.audit();
    }
}
