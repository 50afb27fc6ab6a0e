use super::{Family, rule};
use crate::pattern::Term;

pub const FAMILY: Family = Family {
    name: "strings",
    terms: &[
        // Roost has chunks of 4 KiB, and keeps a string that was set in one piece whole to 32 KiB.
        ("edge", Term::Pattern("3#<4090..4100>|<8188..8196>|2#<32764..32772>|<33000..90000>")),
        ("long", Term::Pattern("<text:4090..4100>|<text:32766..32770>|<text:33000..90000>")),
        ("contents", Term::Pattern("30#<value>|<long>")),
        ("position", Term::Pattern("3#<index>|[-]<edge>")),
        ("word", Term::Pattern("<0..999999999999>|<text:0..12>|<text:60..140>")),
        (
            "time",
            Term::Pattern(
                "6#(EX <far-seconds>|PX <far-ms>|EXAT <far-unix-seconds>|PXAT <far-unix-ms>)\
                 |(EXAT|PXAT) <past-unix>|(EX|PX|EXAT|PXAT) (<past>|<not-integer>|<least>)\
                 |(EX|PX|EXAT) 9223372036854775807",
            ),
        ),
        (
            "long-double",
            Term::Pattern(
                "6#<float>|3#[-]<0..99999999999>.<0..999999999999>|3#<-99..99>(e|E)<-25..25>\
                 |<1..12>e[-]<4925..4955>|0x<0..9999>[.<0..99>][p<-70..70>]|[-](Infinity|0x|.|1.)",
            ),
        ),
    ],
    checks: &[],
    rules: &[
        rule(12, "SET <string> <contents> [NX|XX] [GET] [4#<time>|KEEPTTL]"),
        rule(3, "SET <string> <value> {NX|XX|GET|KEEPTTL|PERSIST|<time>}"),
        rule(1, "SET <string> <value> PX <short-ms>").then_wait(),
        rule(2, "SETNX <string> <contents>"),
        rule(2, "SETEX <string> (5#<far-seconds>|<past>|9223372036854775807) <contents>"),
        rule(2, "PSETEX <string> (5#<far-ms>|<past>|9223372036854775807) <contents>"),
        rule(10, "GET <string>"),
        rule(5, "GETEX <string> (6#[4#<time>|PERSIST]|{<time>|PERSIST|KEEPTTL|NX})"),
        rule(2, "GETDEL <string>"),
        rule(2, "GETSET <string> <contents>"),
        rule(3, "MGET {<string>}"),
        rule(2, "MSET {<string> <contents>}"),
        rule(2, "[DEL {<string>};] MSETNX {<string> <contents>}1..2"),
        rule(4, "[SET <string> <integer> KEEPTTL;] (INCR|DECR) <string>"),
        rule(4, "SET <string> <integer>; {(INCRBY|DECRBY) <=string> <integer>;}"),
        rule(2, "INCRBYFLOAT <string> <long-double>"),
        rule(4, "SET <string> <long-double>; {INCRBYFLOAT <=string> <long-double>;}"),
        rule(6, "APPEND <string> (9#<value>|<long>)"),
        rule(3, "STRLEN <string>"),
        rule(8, "(3#GETRANGE|SUBSTR) <string> <position> <position>"),
        rule(8, "SETRANGE <string> (4#<-1..40>|2#<edge>|536870912|<not-integer>) <contents>"),
        rule(
            4,
            "MSET first <word> second <word>; LCS (9#first|<odd-key>|list1) (9#second|first) \
             [LEN|3#IDX] [MINMATCHLEN <-1..3>] [WITHMATCHLEN] (20#|IDX)",
        ),
    ],
};
