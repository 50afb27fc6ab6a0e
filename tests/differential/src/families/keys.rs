use super::{Family, rule};
use crate::check::{Check, Exchange, is_alike, is_same_shape};
use crate::pattern::Term;

pub const FAMILY: Family = Family {
    name: "keys",
    terms: &[
        ("table", Term::Pattern("6#0|6#1|3#15|(16|-1|2147483648|x)")),
        ("conditions", Term::Pattern("6#[NX|XX|GT|LT|XX GT|XX LT]|{NX|XX|GT|LT}")),
        ("bad-time", Term::Pattern("<not-integer>|<least>")),
        ("type", Term::Pattern("string|STRING|list|set|zset|hash|stream|other")),
        ("payload", Term::Pattern("4#<dumped-string>|4#<dumped-set>|<dumped-set>x|<value>")),
        ("dumped-string", Term::Pattern(r"\x00\x01v\x06\x00\x07\xe5\xa62\xecm\xb6\x5d")),
        (
            "dumped-set",
            Term::Pattern(r"\x02\x02\xc0\x05\x01a\x09\x00\x18\xe2\x29q\x16\xa0\x0e\xd3"),
        ),
        ("restore-option", Term::Pattern("4#REPLACE|IDLETIME <integer>|FREQ (<-1..1>|25<5..6>)")),
    ],
    checks: &[
        ("dump", Check::Custom(|it| is_same_shape(it.subject, it.oracle))),
        ("expiretime", Check::Seconds),
        ("ttl", Check::Seconds),
        ("pttl", Check::Milliseconds),
        ("randomkey", Check::Random),
        ("scan", Check::Scan),
        ("memory|help", Check::Help),
        ("memory|usage", Check::Custom(are_both_numbers)),
        ("object|help", Check::Help),
        ("object|idletime", Check::Custom(are_both_numbers)),
        ("object|refcount", Check::Custom(are_both_numbers)),
    ],
    rules: &[
        rule(12, "MSET {<key> <value>}"),
        rule(1, "SET <key> <text:33000..40000>"),
        rule(4, "(DEL|UNLINK) {<key>}"),
        rule(4, "(EXISTS|TOUCH) {<key>}"),
        rule(2, "TYPE <key>"),
        rule(8, "(RENAME|RENAMENX) <key> <key>"),
        rule(6, "COPY <key> <key> {REPLACE|DB <table>}0..2"),
        rule(4, "MOVE <key> <table>"),
        rule(2, "DUMP <key>"),
        rule(6, "RESTORE <key> (6#0|3#<far-ms>|-1|x) <payload> {<restore-option>}0..3"),
        // Damage could turn a time into a TTL that ends within the sequence's reach.
        rule(2, "RESTORE <key> (0|<far-unix-ms>|<past-unix>) <payload> ABSTTL [REPLACE]")
            .undamaged(),
        rule(3, "KEYS <glob>"),
        rule(4, "SCAN 0 [MATCH <glob>] [COUNT <count>] [TYPE <type>]"),
        rule(2, "RANDOMKEY"),
        // Redis counts the expired keys that it has not come across yet.
        rule(2, "SCAN 0 COUNT 1000; DBSIZE"),
        rule(1, "(3#FLUSHDB|FLUSHALL) [SYNC|ASYNC|SYNC ASYNC]"),
        rule(2, "SWAPDB <table> <table>"),
        rule(5, "EXPIRE <key> (6#<far-seconds>|<past>|<bad-time>|9223372036854775) <conditions>"),
        rule(5, "PEXPIRE <key> (6#<far-ms>|<past>|<bad-time>|9223372036854775807) <conditions>"),
        rule(5, "EXPIREAT <key> (6#<far-unix-seconds>|<past-unix>|<bad-time>) <conditions>"),
        rule(5, "PEXPIREAT <key> (6#<far-unix-ms>|<past-unix>|<bad-time>) <conditions>"),
        rule(12, "(TTL|PTTL|EXPIRETIME|PEXPIRETIME) <key>"),
        rule(3, "PERSIST <key>"),
        // Other encodings depend on a value's past.
        rule(2, "SET <key> <value>; OBJECT ENCODING <=key>").undamaged(),
        rule(1, "DEL <set>; SADD <=set> ({<-9..9>|x}|{<i>}510..515); OBJECT ENCODING <=set>"),
        rule(2, "OBJECT (REFCOUNT|IDLETIME|FREQ) <key>"),
        // Redis measures an expired key too, until something else has looked it up.
        rule(2, "EXISTS <key>; MEMORY USAGE <=key> [SAMPLES <integer>|junk]").undamaged(),
        rule(1, "(OBJECT|MEMORY) HELP"),
    ],
};

/// For figures that describe a server's own memory.
fn are_both_numbers(exchange: &Exchange) -> bool {
    is_alike(exchange.subject, exchange.oracle, &|subject, oracle| {
        subject.integer().is_some() && oracle.integer().is_some()
    })
}
