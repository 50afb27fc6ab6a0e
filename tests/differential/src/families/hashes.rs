use super::{Family, rule};
use crate::check::Check;
use crate::pattern::Term;

pub const FAMILY: Family = Family {
    name: "hashes",
    terms: &[
        // Both sides of the longest value that shares its field's record, and of the inline size.
        ("field-value", Term::Pattern("30#<value>|<text:254..259>|<text:1000..1030>")),
        ("counter", Term::Pattern("3#(n|o|p)|<member>")),
    ],
    checks: &[
        ("hkeys", Check::Unordered),
        ("hvals", Check::Unordered),
        ("hrandfield", Check::Random),
        ("hscan", Check::Scan),
    ],
    rules: &[
        rule(20, "HSET <hash> {<member> <field-value>}"),
        rule(3, "HMSET <hash> {<member> <field-value>}"),
        rule(2, "HSET <hash> {m<i> <0..9>}120..135"),
        rule(1, "HSET <hash> {m<i> <member>}505..520"),
        rule(5, "HSETNX <hash> <member> <field-value>"),
        rule(12, "HDEL <hash> {<member>}"),
        rule(2, "HDEL <hash> a b c d e {m<i>}100..520"),
        rule(8, "HGET <hash> <member>"),
        rule(4, "HMGET <hash> {<member>}"),
        rule(9, "(HEXISTS|HSTRLEN) <hash> <member>"),
        rule(10, "(HLEN|HGETALL|HKEYS|HVALS) <hash>"),
        rule(6, "HINCRBY <hash> <counter> <integer>"),
        rule(6, "HINCRBYFLOAT <hash> <counter> <float>"),
        rule(1, "HSET <hash> <counter> <value>; HINCRBYFLOAT <=hash> <=counter> <float>"),
        rule(2, "HRANDFIELD <hash>"),
        rule(6, "HRANDFIELD <hash> (9#<count>|<-300..-6>|<least>) [WITHVALUES]"),
        // Without its last word, Redis would try to give that many fields, and run out of memory.
        rule(1, "HRANDFIELD <hash> (461168601842738790(3|4)|-4611686018427387904) WITHVALUES")
            .undamaged(),
        rule(6, "HSCAN <hash> (20#0|-|x) {(4#MATCH <glob>|4#COUNT <count>|TYPE hash)}0..2"),
        // A small hash keeps its order, and is scanned in one page from any cursor.
        rule(
            3,
            "DEL <hash>; HSET <=hash> {m<0..9> <0..9>}2..8; HDEL <=hash> m<0..9>; \
             (HGETALL <=hash>|HKEYS <=hash>|HVALS <=hash>|HSCAN <=hash> <-3..3> COUNT 1)",
        )
        .check(Check::Exact)
        .undamaged(),
    ],
};
