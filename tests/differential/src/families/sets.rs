use super::{Family, rule};
use crate::check::Check;
use crate::pattern::Term;

pub const FAMILY: Family = Family {
    name: "sets",
    terms: &[
        ("element", Term::Pattern("60#<member>|<extreme>|<text:1000..1030>")),
        ("counted-sets", Term::Pattern("3#1 <set>|6#2 <set> <set>|3#3 {<set>}3|<integer> <set>")),
    ],
    checks: &[
        ("sdiff", Check::Unordered),
        ("sinter", Check::Unordered),
        ("sunion", Check::Unordered),
        ("spop", Check::Random),
        ("srandmember", Check::Random),
        ("sscan", Check::Scan),
    ],
    rules: &[
        rule(20, "SADD <set> {<element>}"),
        rule(3, "SADD <set> {m<i>}120..135"),
        rule(1, "SADD <set> {<i>}505..520"),
        rule(10, "SREM <set> {<element>}"),
        rule(1, "SREM <set> {m<i> <i>}100..520"),
        rule(6, "(SCARD|SMEMBERS) <set>"),
        rule(4, "SISMEMBER <set> <element>"),
        rule(4, "SMISMEMBER <set> {<element>}"),
        rule(8, "SMOVE <set> <set> <element>"),
        rule(8, "SPOP <set> [<count>]"),
        rule(6, "SRANDMEMBER <set> [9#<count>|<-300..-6>|<least>]"),
        rule(5, "SSCAN <set> (20#0|-|x) {(4#MATCH <glob>|4#COUNT <count>|TYPE set)}0..2"),
        rule(12, "(SINTER|SUNION|SDIFF) {<set>}"),
        rule(9, "(SINTERSTORE|SUNIONSTORE|SDIFFSTORE) <set> {<set>}1..3"),
        rule(5, "SINTERCARD <counted-sets> {LIMIT <count>}0..2"),
        // Few enough integers come in numeric order, and in one page.
        rule(
            3,
            "DEL <set>; SADD <=set> ({<-999..999>|<extreme>}1..9|{<-99999..99999>}120..512); \
             ((SMEMBERS|SINTER|SUNION|SDIFF) <=set>|SSCAN <=set> 0 COUNT 1)",
        )
        .check(Check::Exact)
        .undamaged(),
    ],
};
