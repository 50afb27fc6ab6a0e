//! The geo commands. They work on sorted sets whose scores are geohashes.

mod area;
mod grid;
mod query;
mod search;

use grid::Point;
use query::Form::{Radius, Search, SearchStore};
use roost_redis::Reply;
use search::search;

use super::Handler;
use super::sorted_sets::add::{Flags, add};
use crate::args::{Args, is_keyword};
use crate::error::{Error, Result};
use crate::txn::Txn;
use crate::types::sorted_set::{Element, SortedSet};

pub const HANDLERS: &[(&str, Handler)] = &[
    ("geoadd", geoadd),
    ("geodist", geodist),
    ("geohash", geohash),
    ("geopos", geopos),
    ("georadius", |txn, args| search(txn, args, Radius { by_member: false, may_store: true })),
    ("georadius_ro", |txn, args| search(txn, args, Radius { by_member: false, may_store: false })),
    ("georadiusbymember", |txn, args| {
        search(txn, args, Radius { by_member: true, may_store: true })
    }),
    ("georadiusbymember_ro", |txn, args| {
        search(txn, args, Radius { by_member: true, may_store: false })
    }),
    ("geosearch", |txn, args| search(txn, args, Search)),
    ("geosearchstore", |txn, args| search(txn, args, SearchStore)),
];

/// About the memory that the reply for one member takes, with its coordinates.
const DETAILED_REPLY_BYTES: usize = 256;

/// GEOADD key [NX | XX] [CH] (longitude latitude member)...
fn geoadd(txn: &mut Txn, mut args: Args) -> Result<Reply> {
    let name = args.bytes()?;
    let mut flags = Flags::default();
    let Flags { only_new, only_existing, count_changes, .. } = &mut flags;
    while args.flag([("nx", only_new), ("xx", only_existing), ("ch", count_changes)]) {}
    if args.is_empty() || !args.len().is_multiple_of(3) || (flags.only_new && flags.only_existing) {
        return Err(Error::SYNTAX);
    }
    let mut places = Vec::new();
    while !args.is_empty() {
        let score = read_point(&mut args)?.score();
        places.push(Element { score, member: args.bytes()?.clone() });
    }
    add(txn, name, flags, &places)
}

/// GEODIST key member member [unit]
fn geodist(txn: &mut Txn, mut args: Args) -> Result<Reply> {
    let [name, from, to] = args.take()?;
    let unit = args.optional();
    args.finish()?;
    let meters_per_unit = unit.map_or(Ok(1.0), |unit| read_unit(unit))?;
    let set = SortedSet::open(txn, name)?;
    let ends = locate(txn, &set, from).zip(locate(txn, &set, to));
    Ok(ends.map_or(Reply::Null, |(from, to)| distance_reply(from.meters_to(to) / meters_per_unit)))
}

/// GEOHASH key [member...]
fn geohash(txn: &mut Txn, args: Args) -> Result<Reply> {
    describe(txn, args, |point| point.map_or(Reply::Null, |point| Reply::bulk(point.geohash())))
}

/// GEOPOS key [member...]
fn geopos(txn: &mut Txn, args: Args) -> Result<Reply> {
    describe(txn, args, |point| point.map_or(Reply::NullArray, point_reply))
}

fn describe(txn: &mut Txn, mut args: Args, reply: fn(Option<Point>) -> Reply) -> Result<Reply> {
    let set = SortedSet::open(txn, args.bytes()?)?;
    txn.reserve(args.len() * DETAILED_REPLY_BYTES)?;
    Ok(Reply::Array(args.rest().iter().map(|member| reply(locate(txn, &set, member))).collect()))
}

fn locate(txn: &Txn, set: &SortedSet, member: &[u8]) -> Option<Point> {
    set.score(txn, member).map(Point::from_score)
}

fn read_point(args: &mut Args) -> Result<Point> {
    let (longitude, latitude) = (args.double()?, args.double()?);
    let point = Point { longitude, latitude };
    point.is_on_the_map().then_some(point).ok_or_else(|| {
        Error::built(format!("ERR invalid longitude,latitude pair {longitude:.6},{latitude:.6}"))
    })
}

/// The meters in a unit.
fn read_unit(word: &[u8]) -> Result<f64> {
    let units = [("m", 1.0), ("km", 1000.0), ("ft", 0.3048), ("mi", 1609.34)];
    let meters = units.into_iter().find(|unit| is_keyword(word, unit.0)).map(|unit| unit.1);
    meters.ok_or(Error::new("ERR unsupported unit provided. please use M, KM, FT, MI"))
}

/// Four decimals. Redis scales and then rounds, which is not always what `%.4f` prints.
fn distance_reply(distance: f64) -> Reply {
    let scaled = (distance * 10_000.0).round_ties_even() as u64;
    Reply::bulk(format!("{}.{:04}", scaled / 10_000, scaled % 10_000))
}

fn point_reply(point: Point) -> Reply {
    let printed = |degrees: f64| {
        let text = format!("{degrees:.17}");
        Reply::PrintedDouble(text.trim_end_matches('0').trim_end_matches('.').to_owned())
    };
    Reply::Array(vec![printed(point.longitude), printed(point.latitude)])
}

#[cfg(test)]
mod tests {
    use crate::testing::Partition;

    pub fn sicily() -> Partition {
        let mut partition = Partition::new();
        partition.run("GEOADD g 13.361389 38.115556 Palermo 15.087269 37.502669 Catania");
        partition
    }

    #[test]
    fn scores_distances_and_coordinates_are_those_of_redis() {
        sicily().check(&[
            ("ZSCORE g Palermo", "$16 3479099956230698"),
            ("GEODIST g Palermo Catania", "$11 166274.1516"),
            ("GEODIST g Palermo Catania MI", "$8 103.3182"),
            ("GEODIST g Palermo Rome", "$-1"),
            ("GEOHASH g Palermo Rome", "*2 $11 sqc8b49rny0 $-1"),
            (
                "GEOPOS g Palermo Rome",
                "*2 *2 $20 13.36138933897018433 $20 38.11555639549629859 *-1",
            ),
        ]);
    }

    #[test]
    fn conditions_apply_to_each_member_and_a_bad_point_stops_all() {
        sicily().check(&[
            ("GEOADD g XX CH 1 1 Palermo 2 2 Rome", ":1"),
            ("GEOADD g NX CH 3 3 Palermo 2 2 Rome", ":1"),
            ("GEOADD g CH CH CH", "-ERR syntax error"),
            (
                "GEOADD g 4 4 Milan 0 86 Pole",
                "-ERR invalid longitude,latitude pair 0.000000,86.000000",
            ),
            ("ZCARD g", ":3"),
        ]);
    }
}
