//! Finds the members in an area, by reading the scores of at most nine cells.

use bytes::Bytes;
use roost_redis::Reply;

use super::area::Area;
use super::grid::Point;
use super::query::{self, Form, Locate, Options};
use super::{DETAILED_REPLY_BYTES, distance_reply, locate, point_reply};
use crate::Direction;
use crate::args::Args;
use crate::commands::sorted_sets;
use crate::error::Result;
use crate::txn::Txn;
use crate::types::sorted_set::{Element, SortedSet};

struct Found {
    element: Element,
    meters: f64,
}

/// GEOSEARCH, GEOSEARCHSTORE, or one of the GEORADIUS commands.
pub fn search(txn: &mut Txn, mut args: Args, form: Form) -> Result<Reply> {
    let destination = if form == Form::SearchStore { Some(args.bytes()?.clone()) } else { None };
    let set = SortedSet::open(txn, args.bytes()?)?;
    let locate_member = |member: &Bytes| locate(txn, &set, member);
    let locate_member: Locate = if set.is_empty() { None } else { Some(&locate_member) };
    let (area, options) = query::parse(args, form, destination, locate_member)?;

    let count = options.count.unwrap_or(usize::MAX);
    let mut found = find(txn, &set, &area, if options.any { count } else { usize::MAX })?;
    txn.meter.allow_sort(options.order.map_or(0, |_| found.len()))?;
    match options.order {
        Some(Direction::Forward) => found.sort_by(|a, b| a.meters.total_cmp(&b.meters)),
        Some(Direction::Backward) => found.sort_by(|a, b| b.meters.total_cmp(&a.meters)),
        None => {}
    }
    found.truncate(count);

    let count = found.len();
    let found = found.into_iter().map(|it| (it.element, it.meters / area.meters_per_unit));
    let Some(destination) = &options.destination else {
        txn.reserve(if options.has_details() { count * DETAILED_REPLY_BYTES } else { 0 })?;
        let replies = found.map(|(element, distance)| member_reply(element, distance, &options));
        return Ok(Reply::Array(replies.collect()));
    };
    let elements = found.map(|(element, distance)| Element {
        score: if options.store_distance { distance } else { element.score },
        ..element
    });
    let event = if form == Form::SearchStore { "geosearchstore" } else { "georadiusstore" };
    sorted_sets::store(txn, destination, elements.collect(), event)
}

fn find(txn: &Txn, set: &SortedSet, area: &Area, limit: usize) -> Result<Vec<Found>> {
    let mut found = Vec::new();
    for cell in area.cells() {
        if found.len() == limit {
            break;
        }
        set.visit_scores(txn, cell.scores(), |member, score| {
            if let Some(meters) = area.meters_to(Point::from_score(score)) {
                let member = Bytes::copy_from_slice(member);
                found.push(Found { element: Element { member, score }, meters });
            }
            found.len() < limit
        })?;
    }
    Ok(found)
}

fn member_reply(Element { member, score }: Element, distance: f64, options: &Options) -> Reply {
    if !options.has_details() {
        return Reply::Bulk(member);
    }
    let parts = [
        Some(Reply::Bulk(member)),
        options.with_distance.then(|| distance_reply(distance)),
        options.with_hash.then_some(Reply::Integer(score as i64)),
        options.with_point.then(|| point_reply(Point::from_score(score))),
    ];
    Reply::Array(parts.into_iter().flatten().collect())
}

#[cfg(test)]
mod tests {
    use super::super::tests::sicily;

    #[test]
    fn results_are_ordered_cut_and_described() {
        sicily().check(&[
            ("GEORADIUS g 15 37 200 km", "*2 $7 Palermo $7 Catania"),
            ("GEORADIUS g 15 37 200 km COUNT 1", "*1 $7 Catania"),
            ("GEORADIUS g 15 37 200 km COUNT 1 ANY", "*1 $7 Palermo"),
            ("GEORADIUSBYMEMBER_RO g Catania 200 km DESC", "*2 $7 Palermo $7 Catania"),
            (
                "GEOSEARCH g BYBOX 200 200 km FROMLONLAT 15 37 WITHHASH WITHDIST",
                "*1 *3 $7 Catania $7 56.4413 :3479447370796909",
            ),
        ]);
    }

    #[test]
    fn a_store_replaces_its_destination_and_an_empty_one_deletes_it() {
        sicily().check(&[
            ("SET out text", "+OK"),
            ("GEOSEARCHSTORE out g FROMMEMBER Palermo BYRADIUS inf m STOREDIST", ":2"),
            ("ZSCORE out Palermo", "$1 0"),
            ("GEORADIUS_RO g 0 0 1 m STORE out", "-ERR syntax error"),
            ("GEORADIUSBYMEMBER none Rome unread unread STORE out", ":0"),
            ("EXISTS out", ":0"),
        ]);
    }

    #[test]
    fn a_search_crosses_the_date_line() {
        sicily().check(&[
            ("GEOADD g 179.99 0 east -179.99 0 west", ":2"),
            ("GEOSEARCH g FROMMEMBER west BYRADIUS 3 km ASC", "*2 $4 west $4 east"),
        ]);
    }
}
