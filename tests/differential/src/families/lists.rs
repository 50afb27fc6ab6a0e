use super::{Family, rule};
use crate::pattern::Term;

pub const FAMILY: Family = Family {
    name: "lists",
    terms: &[
        // Mostly few values, so that searches find them; then lengths around those stored apart.
        (
            "element",
            Term::Pattern("12#(a|b|c)|6#<value>|2#<long>|<text:380..520>|<text:9000..9000>"),
        ),
        ("long", Term::Pattern("<padding>(a|b)")),
        ("end", Term::Pattern("LEFT|RIGHT")),
        ("far-index", Term::Pattern("5#<index>|<-3000..3000>")),
        (
            "lists",
            Term::Pattern("4#1 <list>|4#2 <list> <list>|3 <list> <key> <list>|<-1..2> <list>"),
        ),
    ],
    checks: &[],
    rules: &[
        rule(60, "(LPUSH|RPUSH) <list> {<element>}"),
        rule(8, "(LPUSHX|RPUSHX) <list> {<element>}"),
        rule(8, "(LPUSH|RPUSH) <list> {<element>}12..40"),
        rule(4, "(LPUSH|RPUSH) <list> {<member>}120..300"),
        rule(1, "(LPUSH|RPUSH) <list> {(20#e<i>|4#<text:300..300>|a)}1200..3000"),
        rule(2, "LLEN <list>; {(LPUSH|RPUSH) <=list> <element>; (LPOP|RPOP) <=list>;}20"),
        rule(20, "(LPOP|RPOP) <list> [<count>]"),
        rule(1, "(LPOP|RPOP) <list> <1000..3000>"),
        rule(10, "LMPOP <lists> <end> [COUNT <count>]"),
        rule(1, "LMPOP <lists> <end> COUNT 1 COUNT 1"),
        rule(15, "LMOVE <list> (2#<list>|<=list>) <end> <end>"),
        rule(6, "RPOPLPUSH <list> <list>"),
        // Damage could make a timeout endless.
        rule(6, "(BLPOP|BRPOP) {<list>}1..3 <timeout>").undamaged(),
        rule(3, "BLMPOP <timeout> <lists> (9#<end>|UP) [COUNT <count>]").undamaged(),
        rule(3, "BLMOVE <list> <list> <end> (9#<end>|UP) <timeout>").undamaged(),
        rule(3, "BRPOPLPUSH <list> <list> <timeout>").undamaged(),
        rule(5, "LLEN <list>"),
        rule(15, "LINDEX <list> <far-index>"),
        rule(15, "LSET <list> (12#<-6..6>|4#<-300..300>|<-3000..3000>|<not-integer>) <element>"),
        rule(15, "LRANGE <list> <far-index> <far-index>"),
        rule(3, "LRANGE <list> 0 -1"),
        rule(3, "LTRIM <list> <far-index> <far-index>"),
        rule(6, "LTRIM <list> <0..20> <-20..-1>"),
        rule(15, "LINSERT <list> (BEFORE|AFTER) (3#<element>|e<0..1200>) <element>"),
        rule(12, "LREM <list> <integer> <element>"),
        rule(20, "LPOS <list> <element> {(RANK <integer>|COUNT <count>|MAXLEN <count>)}0..3"),
    ],
};
