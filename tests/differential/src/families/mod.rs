//! What is sent: one file of rules for each family of commands.
//!
//! ```
//! use roost_differential::check::Check;
//! use roost_differential::families::{Family, rule};
//! use roost_differential::pattern::Term;
//!
//! pub const FAMILY: Family = Family {
//!     name: "sets",
//!     terms: &[("sets", Term::Pattern("1 <set>|2 <set> <set>"))],
//!     checks: &[("sinter", Check::Unordered), ("spop", Check::Random), ("sscan", Check::Scan)],
//!     rules: &[
//!         rule(20, "SADD <set> {<member>}"),
//!         rule(1, "SADD <set> {m<i>}120..140"),
//!         rule(5, "SINTERCARD <sets> [LIMIT <integer>]"),
//!         rule(5, "SPOP <set> [<count>]"),
//!     ],
//! };
//! ```
//!
//! The generator itself damages a rule's last command now and then: it cuts it short, adds junk,
//! replaces an argument with junk, or puts it in lower case. So rules need only the bad arguments
//! that are special to their command.
//!
//! No reply may depend on timing. A deadline is far, past, or short in a rule that waits.

mod bitmaps;
mod geo;
mod hashes;
mod hyperloglog;
mod keys;
mod lists;
mod pubsub;
mod scripts;
mod sets;
mod sort;
mod sorted_sets;
mod streams;
mod strings;
mod transactions;

pub(crate) use streams::is_same_restored_stream;

use crate::check::Check;
use crate::pattern::Term;

pub const ALL: &[Family] = &[
    bitmaps::FAMILY,
    geo::FAMILY,
    hashes::FAMILY,
    hyperloglog::FAMILY,
    keys::FAMILY,
    lists::FAMILY,
    pubsub::FAMILY,
    scripts::FAMILY,
    sets::FAMILY,
    sort::FAMILY,
    sorted_sets::FAMILY,
    streams::FAMILY,
    strings::FAMILY,
    transactions::FAMILY,
];

pub struct Family {
    pub name: &'static str,
    /// They hide [`TERMS`] of the same name.
    pub terms: &'static [(&'static str, Term)],
    /// By the name in the command table, whichever family sends it. Other commands are exact.
    pub checks: &'static [(&'static str, Check)],
    pub rules: &'static [Rule],
}

pub struct Rule {
    pub(crate) weight: u32,
    pub(crate) pattern: &'static str,
    pub(crate) check: Option<Check>,
    pub(crate) waits: bool,
    pub(crate) may_be_damaged: bool,
    pub(crate) excluded: &'static [&'static str],
}

/// `weight` is relative to the family's other rules. See [`pattern`](crate::pattern).
pub const fn rule(weight: u32, pattern: &'static str) -> Rule {
    Rule { weight, pattern, check: None, waits: false, may_be_damaged: true, excluded: &[] }
}

impl Rule {
    /// Compares the rule's last command by `check`, instead of the one for its name.
    pub const fn check(self, check: Check) -> Self {
        Self { check: Some(check), ..self }
    }

    /// Waits after the rule's last command until a `<short-ms>` that it set is past.
    pub const fn then_wait(self) -> Self {
        Self { waits: true, ..self }
    }

    /// Keeps the commands of these names out of the rule's `...`.
    pub const fn around_all_but(self, excluded: &'static [&'static str]) -> Self {
        Self { excluded, ..self }
    }

    /// For a command that, once damaged, would meet a documented difference.
    pub const fn undamaged(self) -> Self {
        Self { may_be_damaged: false, ..self }
    }
}

/// Terms for every family.
pub const TERMS: &[(&str, Term)] = &[
    // Each type mostly keeps to three keys, so that values grow, and at times takes any key.
    ("string", Term::Pattern("9#str(3#1|2#2|3)|<key>")),
    ("hll", Term::Pattern("9#hll(3#1|2#2|3)|<key>")),
    ("hash", Term::Pattern("9#hash(3#1|2#2|3)|<key>")),
    ("list", Term::Pattern("9#list(3#1|2#2|3)|<key>")),
    ("set", Term::Pattern("9#set(3#1|2#2|3)|<key>")),
    ("zset", Term::Pattern("9#zset(3#1|2#2|3)|<key>")),
    ("geo", Term::Pattern("9#geo(3#1|2#2|3)|<key>")),
    ("stream", Term::Pattern("9#stream(3#1|2#2|3)|<key>")),
    ("key", Term::Pattern("2#(str|hll|hash|list|set|zset|geo|stream)(3#1|2#2|3)|<odd-key>")),
    ("odd-key", Term::Pattern(r#"""|k|k\x00|k\x00k|\xff\xff"#)),
    ("member", Term::Pattern(r#"8#(a|b|c|d|e)|3#m<0..150>|3#<-2..9>|""|a\x00|\xff|<text:60..70>"#)),
    ("value", Term::Pattern(r"12#<member>|2#<integer>|<float>|a\x0d\x0a\x20b|<text:0..300>")),
    // Too long for a node of a list or a sorted set, which holds only its start.
    ("padding", Term::Code(|_| vec![b'x'; 400])),
    ("index", Term::Pattern("12#<-6..6>|4#<-300..300>|<extreme>|<not-integer>")),
    // Never so far below zero that a command which may repeat members would give a huge reply.
    ("count", Term::Pattern("12#<0..5>|3#<6..300>|2#<-5..-1>|9223372036854775807|<not-integer>")),
    ("integer", Term::Pattern("8#<-10..10>|2#<-100000..100000>|2#<extreme>|<not-integer>")),
    ("extreme", Term::Pattern("[-](2147483648|4294967296|922337203685477580(6|7))|<least>")),
    ("least", Term::Pattern("-9223372036854775808")),
    ("not-integer", Term::Pattern(r#"""|x|1.5|+1|01|-0|\x201|9223372036854775808"#)),
    ("float", Term::Pattern("8#<-5..5>|6#<-9..9>.<0..99>|2#<odd-float>|<not-float>")),
    ("odd-float", Term::Pattern("[-|+](inf|0|.5|1e17|1e-7|1.7e308|9007199254740993)")),
    ("not-float", Term::Pattern(r#"""|x|nan|1e|\x201|1\x20|1e999"#)),
    ("glob", Term::Pattern(r"3#*|*1|?|m1*|s*|\[a-c\]*|\[^a\]|*\x00*|<member>")),
    // Relative deadlines are far apart, so that the time between two commands cannot reorder them.
    ("far-seconds", Term::Pattern("<1..999999>000")),
    ("far-ms", Term::Pattern("<far-seconds>000")),
    ("far-unix-seconds", Term::Pattern("410244480<0..9>")),
    ("far-unix-ms", Term::Pattern("<far-unix-seconds>(000|123|499|500|999)")),
    ("past", Term::Pattern("0|-1|-1000")),
    ("past-unix", Term::Pattern("1|1000000000")),
    ("short-ms", Term::Pattern("<1..3>")),
    ("timeout", Term::Pattern("6#0.001|.0001|0x1p-10|-1|-0.5|inf|9223372036854775|x|nan")),
];

/// Mixed into every sequence. Its checks are those that reading the final contents needs.
pub(crate) const BASICS: Family = Family {
    name: "basics",
    terms: &[("typed", Term::Pattern("<string>|<hash>|<list>|<set>|<zset>|<stream>|<key>"))],
    checks: &[
        ("keys", Check::Unordered),
        ("smembers", Check::Unordered),
        ("hgetall", Check::UnorderedPairs),
        ("pexpiretime", Check::Milliseconds),
    ],
    rules: &[
        rule(10, "DEL {<typed>}"),
        rule(4, "TYPE <typed>"),
        rule(2, "SET <key> <value>"),
        rule(8, "PEXPIREAT <typed> <far-unix-ms>"),
        rule(3, "PEXPIRE <typed> <short-ms>").then_wait(),
        rule(1, "SELECT (4#0|1|15)").undamaged(),
    ],
};

pub(crate) fn check_of(name: &str) -> Check {
    let mut checks = ALL.iter().chain([&BASICS]).flat_map(|family| family.checks);
    checks.find(|check| check.0 == name).map_or(Check::Exact, |check| check.1)
}
