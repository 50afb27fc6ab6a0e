use super::{Family, rule};
use crate::check::{Check, Exchange};
use crate::pattern::{Dice, Term};
use crate::wire::Frame;

pub const FAMILY: Family = Family {
    name: "streams",
    terms: &[
        ("stream", Term::Pattern("30#stream1|4#stream2|<key>")),
        ("group", Term::Pattern(r#"40#g|6#h|streams|""|g\x00\xff"#)),
        ("consumer", Term::Pattern(r#"6#ann|4#bob|streams|""|ann\x00"#)),
        ("in-group", Term::Pattern("<stream> <group>")),
        ("next-id", Term::Code(next_id)),
        ("old-id", Term::Code(old_id)),
        ("max", Term::Pattern("18446744073709551615")),
        ("id", Term::Pattern("40#<old-id>|2#0|2#<0..40>|<odd-id>")),
        ("odd-id", Term::Pattern(r#"<max>[-<max>]|1-<max>|+1-01|\x201|1\x00x|-|+|$|>|<bad-id>"#)),
        ("bad-id", Term::Pattern(r#"""|1-|-1|1--1|1-1-1|1-*|18446744073709551616|<text:128>"#)),
        ("start", Term::Pattern(r"4#-|4#<id>|2#\(<id>")),
        ("end", Term::Pattern(r"4#+|4#<id>|2#\(<id>")),
        ("pairs", Term::Pattern("5#f <value>|2#{<member> <value>}|f <text:900..1500>")),
        ("length", Term::Pattern("3#<0..20>|9#<20..400>|<integer>")),
        ("strategy", Term::Pattern("MAXLEN [=] <length>|MINID [=] <id>")),
        ("approximate", Term::Pattern("(MAXLEN ~ <length>|MINID ~ <id>) [LIMIT <length>]")),
        ("trim", Term::Pattern("5#<strategy>|8#<approximate>|{<strategy>|LIMIT <0..1>}1..2")),
        // Claims make entries idle for over an hour, so timing never decides what passes these.
        ("min-idle", Term::Pattern("12#0|5#1000000|-1|9223372036854775807|<not-integer>")),
        ("idle", Term::Pattern("IDLE (6#5000000|0|-5|<least>|x)|TIME (3#1000|-1|<far-unix-ms>|x)")),
        ("claim", Term::Pattern("2#FORCE|JUSTID|2#<idle>|RETRYCOUNT <integer>|LASTID <id>")),
        ("read", Term::Pattern("9#COUNT <count>|BLOCK (-1|x|9223372036854775807)")),
        ("entries-read", Term::Pattern("ENTRIESREAD (4#<-1..30>|<integer>)")),
    ],
    checks: &[
        ("xgroup|help", Check::Help),
        ("xinfo|consumers", Check::Custom(is_same_but_for_times)),
        ("xinfo|help", Check::Help),
        ("xinfo|stream", Check::Custom(is_same_but_for_times)),
        ("xpending", Check::Custom(is_same_but_for_times)),
    ],
    rules: &[
        rule(120, "XADD <stream> (9#|NOMKSTREAM) (4#|<trim>) <next-id> <pairs>"),
        rule(12, "XADD <stream> (<0..60>-*|<old-id>|<0..9>|0-0|<bad-id>) <pairs>"),
        rule(1, "XADD stream2 (<max>-<max>|<max>-*|7-<max>; XADD stream2 7-*) f v"),
        // A last id in the future keeps the clock out of the ids that follow.
        rule(3, "XADD stream3 9999999999999-(*|<max>) f v; XADD stream3 [<trim>] * <pairs>")
            .undamaged(),
        // Runs end after 100 entries, or sooner by their size.
        rule(1, "XLEN <stream>; {XADD <=stream> <next-id> f <i>;}90..220"),
        rule(1, "XLEN <stream>; {XADD <=stream> <next-id> <pairs>;}20..60"),
        rule(12, "XLEN <stream>"),
        rule(24, "XRANGE <stream> <start> <end> [COUNT <count>]"),
        rule(24, "XREVRANGE <stream> <end> <start> [COUNT <count>]"),
        rule(30, "XDEL <stream> {<id>}"),
        rule(2, "XDEL <stream> {<old-id>}20..200"),
        rule(20, "XTRIM <stream> <trim>"),
        rule(
            8,
            "XSETID <stream> (<next-id>|<old-id>) {ENTRIESADDED <length>|MAXDELETEDID <id>}0..2",
        ),
        rule(16, "XREAD [<read>] STREAMS (<stream> (<id>|$)|<stream> <stream> <id> <id>)"),
        rule(3, "XREAD BLOCK 1 STREAMS (<stream> (<id>|$)|<stream> <stream> $ <id>)"),
        rule(2, "(XREAD|XREADGROUP) {NOACK|GROUP g ann|COUNT 1}1..3 STREAMS {<stream>}1..3 0"),
        rule(30, "XGROUP CREATE <in-group> (3#0|$|<id>) (2#MKSTREAM|) (3#|<entries-read>)"),
        rule(
            20,
            "XGROUP CREATE stream1 g 0 MKSTREAM; XREADGROUP GROUP g ann COUNT 3 STREAMS stream1 >",
        ),
        rule(8, "XGROUP SETID <in-group> (0|$|-|2#<id>) [<entries-read>]"),
        rule(2, "XGROUP (CREATE|SETID) <in-group> 0 {MKSTREAM|<entries-read>}"),
        rule(2, "XGROUP DESTROY <in-group>"),
        rule(5, "XGROUP CREATECONSUMER <in-group> <consumer>"),
        rule(5, "XGROUP DELCONSUMER <in-group> <consumer>"),
        rule(60, "XREADGROUP GROUP <group> <consumer> [<read>] (5#|NOACK) STREAMS <stream> >"),
        rule(16, "XREADGROUP [<read>] GROUP <group> <consumer> STREAMS <stream> (0|<id>)"),
        rule(6, "XREADGROUP GROUP <group> <consumer> COUNT 2 STREAMS {<stream>}2 {3#>|<id>}2"),
        rule(3, "XREADGROUP GROUP <group> <consumer> BLOCK 1 STREAMS <stream> (0|3#>)"),
        rule(30, "XACK <in-group> {<id>}"),
        rule(2, "XACK <in-group> {<old-id>}20..200"),
        rule(12, "XPENDING <in-group>"),
        rule(24, "XPENDING <in-group> [IDLE <min-idle>] <start> <end> <count> [<consumer>]"),
        rule(40, "XCLAIM <in-group> <consumer> <min-idle> {<id>} {<claim>}0..3"),
        rule(24, "XAUTOCLAIM <in-group> <consumer> <min-idle> <start> [COUNT <count>] [JUSTID]"),
        rule(20, "XINFO STREAM <stream> [FULL [COUNT <count>]]"),
        rule(24, "XINFO GROUPS <stream>"),
        rule(10, "XINFO CONSUMERS <in-group>"),
        rule(3, "XINFO HELP; XGROUP HELP; (XINFO|XGROUP) (HELP|nope)"),
    ],
};

fn next_id(dice: &mut Dice) -> Vec<u8> {
    dice.serial += dice.rng.u64(1..=2);
    id(dice.serial)
}

/// Half of them are recent.
fn old_id(dice: &mut Dice) -> Vec<u8> {
    let reach = if dice.rng.bool() { dice.serial.min(12) } else { dice.serial };
    id(dice.serial - dice.rng.u64(..=reach))
}

fn id(serial: u64) -> Vec<u8> {
    format!("{}-{}", serial / 3, serial % 3).into()
}

/// For XINFO STREAM. A restored stream is divided into nodes afresh.
pub fn is_same_restored_stream(exchange: &Exchange) -> bool {
    let without_node_count = |frame: &Frame| {
        let Frame::List(kind, items) = frame else { return frame.clone() };
        let is_kept = |pair: &&[Frame]| pair[0].text().is_none_or(|name| name != "radix-tree-keys");
        Frame::List(*kind, items.chunks(2).filter(is_kept).flatten().cloned().collect())
    };
    let [subject, oracle] = &[exchange.subject, exchange.oracle].map(without_node_count);
    is_same_but_for_times(&Exchange { subject, oracle, ..*exchange })
}

fn is_same_but_for_times(exchange: &Exchange) -> bool {
    let (Frame::List(kind, items), Frame::List(oracle_kind, oracle_items)) =
        (exchange.subject, exchange.oracle)
    else {
        return exchange.passes(Check::Exact);
    };
    let is_same = |(position, (subject, oracle)): (usize, (&Frame, &Frame))| {
        let item = Exchange { subject, oracle, ..*exchange };
        let field = position.checked_sub(1).and_then(|before| oracle_items[before].text());
        let is_delivery_time = position + 2 == items.len()
            && matches!(oracle_items[..], [_, Frame::Line(..), _] | [_, _, Frame::Line(..), _]);
        match field.map(|field| &field[..]) {
            Some(b"radix-tree-nodes") => subject.integer().is_some(),
            Some(b"idle" | b"inactive" | b"seen-time" | b"active-time") => {
                item.passes(Check::Milliseconds)
            }
            _ if is_delivery_time => item.passes(Check::Milliseconds),
            _ => is_same_but_for_times(&item),
        }
    };
    (kind, items.len()) == (oracle_kind, oracle_items.len())
        && items.iter().zip(oracle_items).enumerate().all(is_same)
}
