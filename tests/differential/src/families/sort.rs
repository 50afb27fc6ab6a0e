use super::{Family, rule};
use crate::pattern::Term;

pub const FAMILY: Family = Family {
    name: "sort",
    terms: &[
        // No rule here adds a word to these keys, so they mostly sort as numbers.
        ("numbers", Term::Pattern("numbers-(list|set|zset)")),
        ("source", Term::Pattern("4#<numbers>|<list>|<set>|<zset>")),
        ("number", Term::Pattern("30#<0..12>|6#<-300..300>|3#<-9..9>.<0..9>|<odd-float>")),
        ("weights", Term::Pattern(r"4#w*|4#h*->f|h*->g|h*|w*->f|w*->|*|w*\x00|str*|hash*->a")),
        ("get", Term::Pattern(r"GET (2#\x23|5#<weights>|fixed|store)")),
        ("limit", Term::Pattern("LIMIT <index> <index>")),
        ("option", Term::Pattern("ASC|2#DESC|3#<limit>|3#<get>")),
        ("store", Term::Pattern("STORE (<list>|<key>)")),
        // Redis's SORT fails if an earlier command left ERANGE in `errno`. A cursor clears it.
        ("clear", Term::Pattern("SSCAN nothing 0;")),
    ],
    checks: &[],
    rules: &[
        rule(5, "RPUSH numbers-list ({<number>}|{<number>}0..150)"),
        rule(5, "SADD numbers-set ({<number>}|{<number>}0..150)"),
        rule(5, "ZADD numbers-zset ({<0..5> <number>}|{<0..5> <number>}0..150)"),
        rule(2, "DEL <numbers>"),
        rule(6, "(RPUSH <list>|SADD <set>|ZADD <zset> <0..3>) (<member>|<float>)"),
        rule(6, "SET w<0..12> (30#<number>|<value>)"),
        rule(6, "HSET h<0..12> (f|g) (30#<number>|<value>)"),
        rule(1, "PEXPIRE (w|h)<0..12> <short-ms>").then_wait(),
        rule(15, "<clear> SORT[_RO] <source> [BY <weights>] {<option>}0..3"),
        rule(6, "<clear> SORT(9#|_RO) <source> [BY <weights>] {<option>}0..3 {<store>}1..2")
            .undamaged(),
        // Ties under ALPHA keep their order only in a list, and with BY only without a LIMIT.
        rule(6, "<clear> SORT[_RO] <numbers> ALPHA {<option>}0..3"),
        rule(4, "SORT <source> [BY nosort] ALPHA {<option>}0..3 <store>").undamaged(),
        rule(4, "SORT numbers-list BY <weights> ALPHA [DESC] [<get>] [<store>]").undamaged(),
        rule(2, "DEL <list>; RPUSH <=list> {<member>}1..20; SORT <=list> [DESC] [<limit>] ALPHA")
            .undamaged(),
        // A set has no order of its own to keep.
        rule(6, "SORT numbers-(list|zset) BY nosort [BY <weights>] {<option>}0..3 [<store>]")
            .undamaged(),
    ],
};
