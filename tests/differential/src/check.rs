//! How two replies compare. Loosen a comparison only where Redis leaves the result unspecified.

use std::collections::BTreeSet;
use std::ops::Range;

use bytes::Bytes;

use crate::wire::Frame;

/// The year 2100, in Unix milliseconds. Deadlines in it were set as such, not from a clock.
const FIXED_DEADLINES_MS: Range<i64> = 4_102_444_800_000..4_133_980_800_000;

/// Errors and reply types must be equal under every check but [`Check::Custom`].
#[derive(Clone, Copy, Debug)]
pub enum Check {
    Exact,
    /// The items of the outermost list, in any order.
    Unordered,
    /// Pairs in any order, whether flat, nested or a map.
    UnorderedPairs,
    /// A TTL or deadline, which may be off by the time that the sequence has taken.
    Milliseconds,
    Seconds,
    /// SCAN, HSCAN, SSCAN or ZSCAN: each server's cursor is followed to its end, and the distinct
    /// items must be equal.
    Scan,
    /// RANDOMKEY, SRANDMEMBER, HRANDFIELD, ZRANDMEMBER or SPOP: the reply must have the oracle's
    /// shape and be a draw from the oracle's contents. The oracle then loses what SPOP took.
    Random,
    /// The reply is replaced by the keyspace notifications that the server has sent.
    Events,
    /// Lines of help, which Roost words itself.
    Help,
    /// DUMP: the payload from the other server must then replace the key on this one.
    RestoreOn(Side),
    Custom(fn(&Exchange) -> bool),
}

#[derive(Clone, Copy, Debug)]
pub enum Side {
    Subject,
    Oracle,
}

/// One command with both of its replies.
#[derive(Clone, Copy, Debug)]
pub struct Exchange<'a> {
    pub args: &'a [Bytes],
    pub subject: &'a Frame,
    pub oracle: &'a Frame,
    /// The most by which the two servers' readings of their clocks can differ.
    pub slack_ms: u64,
    /// What a [`Check::Random`] draws from: members, or members and values in turn.
    pub(crate) population: Option<&'a Frame>,
}

impl Exchange<'_> {
    pub fn passes(&self, check: Check) -> bool {
        let Self { subject, oracle, .. } = *self;
        match check {
            Check::Exact | Check::Scan | Check::Events => subject == oracle,
            Check::Unordered => sorted(subject, 1) == sorted(oracle, 1),
            Check::UnorderedPairs => {
                let nested = matches!(oracle.items().first(), Some(Frame::List(..)));
                let width = if nested { 1 } else { 2 };
                sorted(subject, width) == sorted(oracle, width)
            }
            Check::Milliseconds => self.is_same_time(1),
            Check::Seconds => self.is_same_time(1000),
            Check::Random => subject == oracle || self.is_valid_draw(),
            Check::Help => subject == oracle || (is_help(subject) && is_help(oracle)),
            Check::RestoreOn(_) => is_same_shape(subject, oracle),
            Check::Custom(passes) => passes(self),
        }
    }

    /// Whether `word` follows the command's name, in any case.
    pub fn has_word(&self, word: &str) -> bool {
        self.args[1..].iter().any(|arg| arg.eq_ignore_ascii_case(word.as_bytes()))
    }

    fn is_same_time(&self, unit_ms: i64) -> bool {
        match (self.subject.integer(), self.oracle.integer()) {
            (Some(subject @ 0..), Some(oracle @ 0..))
                if !FIXED_DEADLINES_MS.contains(&oracle.saturating_mul(unit_ms)) =>
            {
                subject.abs_diff(oracle) <= self.slack_ms.div_ceil(unit_ms.unsigned_abs())
            }
            _ => self.subject == self.oracle,
        }
    }

    fn is_valid_draw(&self) -> bool {
        let Some(population) = self.population else { return false };
        let has_values = [b"hrandfield", b"zrandmember".as_slice()]
            .contains(&&self.args[0].to_ascii_lowercase()[..]);
        let width = if has_values && self.args.len() > 3 { 2 } else { 1 };
        let population = population.leaves();
        let population = population.chunks_exact(if has_values { 2 } else { 1 });
        let population: BTreeSet<_> = population.map(|item| &item[..width]).collect();

        let drawn = self.subject.leaves();
        let distinct: BTreeSet<_> = drawn.chunks(width).collect();
        let may_repeat = self.args.get(2).is_some_and(|count| count.starts_with(b"-"));
        is_same_shape(self.subject, self.oracle)
            && distinct.is_subset(&population)
            && (may_repeat || distinct.len() * width == drawn.len())
    }
}

fn is_help(frame: &Frame) -> bool {
    let is_status = |line: &Frame| matches!(line, Frame::Line(b'+', _));
    matches!(frame, Frame::List(b'*', lines) if !lines.is_empty() && lines.iter().all(is_status))
}

/// Sorts a list's items in groups of `width`.
fn sorted(frame: &Frame, width: usize) -> Frame {
    let Frame::List(kind, items) = frame else { return frame.clone() };
    let mut groups: Vec<_> = items.chunks(width).collect();
    groups.sort();
    Frame::List(*kind, groups.concat())
}

/// Whether the types and lengths of lists are equal at every depth, and `leaves` accepts the rest.
pub fn is_alike(subject: &Frame, oracle: &Frame, leaves: &dyn Fn(&Frame, &Frame) -> bool) -> bool {
    match (subject, oracle) {
        (Frame::List(kind, items), Frame::List(oracle_kind, oracle_items)) => {
            (kind, items.len()) == (oracle_kind, oracle_items.len())
                && items.iter().zip(oracle_items).all(|(a, b)| is_alike(a, b, leaves))
        }
        _ => subject == oracle || leaves(subject, oracle),
    }
}

pub fn is_same_shape(subject: &Frame, oracle: &Frame) -> bool {
    is_alike(subject, oracle, &|subject, oracle| {
        matches!(
            (subject, oracle),
            (Frame::Blob(b'$', _), Frame::Blob(b'$', _))
                | (Frame::Line(b',', _), Frame::Line(b',', _))
        )
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Spaces stand for line ends.
    fn frame(wire: &str) -> Frame {
        Frame::read(&mut format!("{wire} ").replace(' ', "\r\n").as_bytes()).unwrap()
    }

    fn passes(check: Check, line: &'static str, subject: &str, oracle: &str) -> bool {
        let exchange = Exchange {
            args: &Vec::from_iter(line.split(' ').map(Bytes::from)),
            subject: &frame(subject),
            oracle: &frame(oracle),
            slack_ms: 10,
            population: Some(&frame("*4 $1 a $1 1 $1 b $1 2")),
        };
        exchange.passes(check)
    }

    #[test]
    fn order_is_forgiven_but_not_types_or_broken_pairs() {
        assert!(passes(Check::Unordered, "X", "~2 :1 :2", "~2 :2 :1"));
        assert!(!passes(Check::Unordered, "X", "*2 :1 :2", "~2 :2 :1"));
        assert!(!passes(Check::Unordered, "X", "$-1", "*-1"));
        assert!(passes(Check::UnorderedPairs, "X", "%2 :1 :2 :3 :4", "%2 :3 :4 :1 :2"));
        assert!(!passes(Check::UnorderedPairs, "X", "%2 :1 :4 :3 :2", "%2 :3 :4 :1 :2"));
    }

    #[test]
    fn only_times_that_came_from_a_clock_may_differ() {
        assert!(passes(Check::Milliseconds, "X", ":5000", ":5010"));
        assert!(!passes(Check::Milliseconds, "X", ":5000", ":5011"));
        assert!(!passes(Check::Milliseconds, "X", ":-1", ":-2"));
        assert!(!passes(Check::Seconds, "X", ":4102444801", ":4102444802"));
    }

    #[test]
    fn a_draw_must_come_from_the_population() {
        let draw = |line, subject| passes(Check::Random, line, subject, "*2 $1 a $1 1");
        assert!(draw("HRANDFIELD k 1 WITHVALUES", "*2 $1 b $1 2"));
        assert!(!draw("HRANDFIELD k 1 WITHVALUES", "*2 $1 b $1 1"));
        assert!(draw("SRANDMEMBER k -2", "*2 $1 b $1 b"));
        assert!(!draw("SRANDMEMBER k 2", "*2 $1 b $1 b"));
        assert!(!draw("SRANDMEMBER k 2", "*1 $1 b"));
    }
}
