//! Every rule leaves the connection outside a transaction, with no key watched.

use super::{Family, Rule};
use crate::pattern::Term;

/// They abort some watches in Roost that they do not in Redis, as documented.
const ABORT_MORE: &[&str] = &["flushall", "flushdb", "swapdb", "xgroup|destroy", "xgroup|setid"];

/// Damage to a last EXEC or DISCARD would leave the transaction open.
const fn rule(weight: u32, pattern: &'static str) -> Rule {
    super::rule(weight, pattern).undamaged()
}

pub const FAMILY: Family = Family {
    name: "transactions",
    terms: &[
        ("common", Term::Pattern("(str|hll|hash|list|set|zset|geo|stream)1")),
        ("refused", Term::Pattern("NOPE a|GET|SET k|XGROUP nope|MULTI x|WATCH|DISCARD x")),
        ("harmless", Term::Pattern("MULTI|WATCH <key>|UNWATCH|PING|PING a|ECHO <value>")),
        ("select", Term::Pattern("SELECT (3#0|3#1|15|16|x)")),
        ("body", Term::Pattern("{(12#...|<harmless>|<select>);}0..6")),
    ],
    checks: &[],
    rules: &[
        rule(30, "MULTI; <body> EXEC"),
        rule(4, "MULTI; <body> DISCARD"),
        rule(4, "MULTI; <body> <refused>; <body> (3#EXEC|DISCARD)"),
        rule(1, "EXEC|DISCARD|UNWATCH"),
        rule(30, "WATCH {(3#<common>|<key>)}1..8; {...;}0..2 MULTI; <body> EXEC")
            .around_all_but(ABORT_MORE),
        rule(
            6,
            "WATCH <key>; (SET|APPEND|SETNX) <=key> <value>; \
             (|UNWATCH|UNWATCH; WATCH <=key>|WATCH <=key>|MULTI; (EXEC|DISCARD)|EXEC|DISCARD); \
             MULTI; GET <=key>; EXEC",
        ),
        rule(4, "WATCH <key>; <select>; SET <=key> a; MULTI; GET <=key>; EXEC"),
        rule(2, "WATCH <key>; DEL <=key>; MULTI; <refused>; EXEC"),
        rule(3, "SET <key> a; WATCH <=key>; (FLUSHDB|SWAPDB <0..1> <0..2>); MULTI; EXEC"),
        rule(2, "SET <key> a PXAT 1; WATCH <=key>; [DEL <=key>;] MULTI; EXISTS <=key>; EXEC"),
    ],
};
