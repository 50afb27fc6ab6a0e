//! What a tenant's commands are expected to cost, from what similar ones have cost lately.
//!
//! Real costs already reflect size and the node's hit ratio, so one moving average follows both. A
//! command that reads a collection has two stages: its length, remembered by key, then a scan of
//! that many elements. Threads race without locks; a lost update only slows an average down.

use std::sync::atomic::{AtomicU32, AtomicU64, Ordering};
use std::sync::{LazyLock, OnceLock};

use roost_proto::RequestUnits;
use roost_redis::integer;
use roost_redis::table::{self, Access, Command, Spec, Spread};
use xxhash_rust::xxh3::xxh3_64_with_seed;

const REMEMBERED_KEYS: usize = 512;

/// Longer names and scripts are told apart by their start and their length.
const HASHED_BYTES: usize = 256;

/// An average moves by one part in this many toward each new cost.
const INERTIA: u32 = 8;

/// Below this length, a scan costs little more than finding its key.
const LONG: u64 = 64;

/// The first guess for what may be huge. It is settled as soon as the command has run.
const HIGH: u64 = RequestUnits::LARGE.0 + RequestUnits::ONE.0;
const FIRST_PER_ELEMENT: u64 = 50;

#[derive(Clone, Copy, PartialEq)]
enum Shape {
    Plain,
    /// Costs as much for each of its keys.
    PerKey,
    /// Its arguments do not show how much it does.
    Unbounded,
    Length,
    Whole,
    /// By positions in a collection.
    Range,
    Script,
}

fn shape(spec: &Spec) -> Shape {
    const UNBOUNDED: [&str; 15] = [
        "range", "union", "inter", "diff", "sort", "radius", "search", "keys", "dump", "copy",
        "lcs", "bitop", "bitcount", "xread", "exec",
    ];
    match spec.name {
        _ if spec.runs_script => Shape::Script,
        "hlen" | "llen" | "scard" | "zcard" => Shape::Length,
        "hgetall" | "hkeys" | "hvals" | "smembers" => Shape::Whole,
        "lrange" | "zrange" | "zrevrange" => Shape::Range,
        name if UNBOUNDED.iter().any(|part| name.contains(part)) => Shape::Unbounded,
        _ if matches!(spec.spread, Spread::ByKey(_)) => Shape::PerKey,
        _ => Shape::Plain,
    }
}

/// By row of the command table.
static SHAPES: LazyLock<Vec<Shape>> = LazyLock::new(|| table::all().map(shape).collect());

/// Holds one more than its value, and 0 before the first cost.
#[derive(Default)]
struct Average(AtomicU32);

impl Average {
    fn get(&self) -> Option<u64> {
        self.0.load(Ordering::Relaxed).checked_sub(1).map(u64::from)
    }

    fn add(&self, value: u64) {
        let old = self.0.load(Ordering::Relaxed);
        let new = narrow(value.saturating_add(1));
        // Most costs repeat, and then no other core's cache is disturbed.
        if new != old {
            self.0.store(if old == 0 { new } else { toward(old, new) }, Ordering::Relaxed);
        }
    }
}

fn narrow(value: u64) -> u32 {
    value.try_into().unwrap_or(u32::MAX)
}

fn toward(old: u32, new: u32) -> u32 {
    let step = old.abs_diff(new).div_ceil(INERTIA);
    if new > old { old + step } else { old - step }
}

#[derive(Default)]
struct Row {
    /// Beyond the price of what it is sent to write.
    usual: Average,
    short_scan: Average,
    per_element: Average,
}

struct Tables {
    rows: Box<[Row]>,
    /// Half of a hash, then a collection's length or a script's cost.
    by_key: Box<[AtomicU64]>,
}

impl Tables {
    fn entry(&self, table: u8, command: &Command) -> (&AtomicU64, u64) {
        let name = &command.args[1];
        let seed = (name.len() as u64) << 9 | u64::from(table) << 1;
        let seed = seed | u64::from(command.spec.runs_script);
        let hash = xxh3_64_with_seed(&name[..name.len().min(HASHED_BYTES)], seed);
        (&self.by_key[hash as usize % REMEMBERED_KEYS], hash >> 32 | 1)
    }

    fn recall(&self, table: u8, command: &Command) -> Option<u64> {
        let (entry, tag) = self.entry(table, command);
        let stored = entry.load(Ordering::Relaxed);
        (stored >> 32 == tag).then_some(stored & u64::from(u32::MAX))
    }

    fn remember(&self, table: u8, command: &Command, value: u64) {
        let (entry, tag) = self.entry(table, command);
        entry.store(tag << 32 | u64::from(narrow(value)), Ordering::Relaxed);
    }
}

/// Takes no memory until the tenant sends a command.
#[derive(Default)]
pub struct Estimates(OnceLock<Tables>);

impl Estimates {
    fn tables(&self) -> &Tables {
        self.0.get_or_init(|| Tables {
            rows: SHAPES.iter().map(|_| Row::default()).collect(),
            by_key: (0..REMEMBERED_KEYS).map(|_| AtomicU64::new(0)).collect(),
        })
    }

    pub fn estimate(&self, command: &Command, table: u8, replicas: usize) -> RequestUnits {
        let tables = self.tables();
        let shape = SHAPES[command.row];
        let row = &tables.rows[command.row];
        let written = write_price(command, replicas);
        let usual = |first_guess| row.usual.get().unwrap_or(first_guess);
        let lookup = if written == 0 { RequestUnits::ONE.0 } else { 0 };
        let scan = |elements: Option<u64>| match elements {
            None => usual(HIGH),
            Some(..LONG) => row.short_scan.get().unwrap_or(lookup),
            Some(elements) => elements * row.per_element.get().unwrap_or(FIRST_PER_ELEMENT),
        };
        let rest = match shape {
            Shape::Plain | Shape::Length => usual(lookup),
            Shape::PerKey => usual(lookup) * (command.args.len() as u64 - 1),
            Shape::Unbounded => usual(HIGH),
            Shape::Script => tables.recall(table, command).unwrap_or_else(|| usual(HIGH)),
            Shape::Whole => scan(tables.recall(table, command)),
            Shape::Range => scan(range_length(command, tables.recall(table, command))),
        };
        RequestUnits(written) + RequestUnits(rest)
    }

    pub fn learn(
        &self,
        command: &Command,
        table: u8,
        replicas: usize,
        cost: RequestUnits,
        reply: &[u8],
    ) {
        // What failed early says nothing of what will succeed.
        if reply.starts_with(b"-") && !command.spec.runs_script {
            return;
        }
        let tables = self.tables();
        let shape = SHAPES[command.row];
        let row = &tables.rows[command.row];
        let cost = cost.0.saturating_sub(write_price(command, replicas));
        let keys = command.args.len() as u64 - 1;
        row.usual.add(if shape == Shape::PerKey { cost / keys } else { cost });
        match shape {
            Shape::Plain | Shape::PerKey | Shape::Unbounded => {}
            Shape::Script => {
                let old = tables.recall(table, command).unwrap_or(cost);
                tables.remember(table, command, toward(narrow(old), narrow(cost)).into());
            }
            Shape::Length => tables.remember(table, command, header(reply)),
            Shape::Range if command.args.len() > 4 => {}
            Shape::Whole | Shape::Range => {
                let is_flat_map = command.spec.name == "hgetall" && reply.starts_with(b"*");
                let elements = header(reply) / if is_flat_map { 2 } else { 1 };
                match elements {
                    ..LONG => row.short_scan.add(cost),
                    _ => row.per_element.add(cost.div_ceil(elements)),
                }
                let is_all = |(start, stop): (i64, i64)| {
                    start == 0 && (stop == -1 || stop >= elements as i64)
                };
                if shape == Shape::Whole || bounds(command).is_some_and(is_all) {
                    tables.remember(table, command, elements);
                }
            }
        }
    }
}

/// A script's text is not written, and it may write nothing.
fn write_price(command: &Command, replicas: usize) -> u64 {
    if command.spec.access != Access::Write || command.spec.runs_script {
        return 0;
    }
    RequestUnits::for_write(command.args.iter().map(|arg| arg.len()).sum(), replicas).0
}

/// The number in a reply's first line.
fn header(reply: &[u8]) -> u64 {
    let digits = reply.iter().skip(1).take_while(|byte| byte.is_ascii_digit()).count();
    reply.get(1..=digits).and_then(integer::parse).map_or(0, i64::unsigned_abs)
}

/// Options may turn the bounds into scores or names.
fn bounds(command: &Command) -> Option<(i64, i64)> {
    let [_, _, start, stop] = &command.args[..] else { return None };
    integer::parse(start).zip(integer::parse(stop))
}

fn range_length(command: &Command, length: Option<u64>) -> Option<u64> {
    let (start, stop) = bounds(command)?;
    let span = |start: i64, stop: i64| stop.saturating_sub(start).saturating_add(1).max(0) as u64;
    let Some(length) = length.map(|length| length as i64) else {
        return Some(span(start, stop)).filter(|&span| (start < 0) == (stop < 0) && span < LONG);
    };
    let position = |index: i64| if index < 0 { index + length } else { index };
    Some(span(position(start).max(0), position(stop).min(length - 1)))
}

#[cfg(test)]
mod tests {
    use bytes::Bytes;

    use super::*;

    fn command(line: &str) -> Command {
        Command::resolve(line.split(' ').map(|word| Bytes::from(word.to_owned())).collect())
            .unwrap()
    }

    fn estimate(estimates: &Estimates, line: &str) -> f64 {
        estimates.estimate(&command(line), 0, 3).as_f64()
    }

    fn learn(estimates: &Estimates, line: &str, units: f64, reply: &str) {
        let cost = RequestUnits((units * 1000.0) as u64);
        estimates.learn(&command(line), 0, 3, cost, reply.as_bytes());
    }

    #[test]
    fn reads_follow_their_costs_and_writes_their_size() {
        let estimates = Estimates::default();
        assert_eq!(estimate(&estimates, &format!("SET k {}", "v".repeat(5000))), 9.0);
        assert_eq!(estimate(&estimates, "MGET a b c"), 3.0);
        learn(&estimates, "GET k", 50.0, "$100000\r\n");
        assert_eq!(estimate(&estimates, "GET k"), 50.0);
        (0..100).for_each(|_| learn(&estimates, "GET k", 0.25, "$-1\r\n"));
        assert_eq!(estimate(&estimates, "GET k"), 0.25);
    }

    #[test]
    fn what_may_be_huge_is_large_until_it_has_been_seen() {
        let estimates = Estimates::default();
        for line in ["EVAL busy 0", "HGETALL h", "LRANGE l 0 -1", "KEYS *", "SUNIONSTORE a b"] {
            assert!(estimate(&estimates, line) > RequestUnits::LARGE.as_f64(), "{line}");
        }
        learn(&estimates, "EVAL busy 0", 900.0, ":1\r\n");
        learn(&estimates, "EVAL quick 0", 1.0, ":1\r\n");
        assert_eq!(["EVAL busy 0", "EVAL quick 0"].map(|l| estimate(&estimates, l)), [900.0, 1.0]);
    }

    #[test]
    fn a_scan_is_estimated_from_the_length_of_its_key() {
        let estimates = Estimates::default();
        learn(&estimates, "HGETALL big", 100.0, "*10000\r\n");
        learn(&estimates, "HGETALL small", 0.25, "%3\r\n");
        learn(&estimates, "HLEN huge", 0.25, ":50000\r\n");
        learn(&estimates, "LRANGE list 0 -1", 500.0, "*50000\r\n");
        for (line, expected) in [
            ("HGETALL big", 100.0),
            ("HGETALL small", 0.25),
            ("HGETALL huge", 1000.0),
            ("LRANGE list -1000 -1", 10.0),
            ("LRANGE list -9223372036854775808 9223372036854775807", 500.0),
            ("LRANGE other 0 9", 1.0),
        ] {
            assert_eq!(estimate(&estimates, line), expected, "{line}");
        }
    }
}
