use super::{Family, rule};
use crate::check::{Check, Exchange, is_alike};
use crate::pattern::Term;

pub const FAMILY: Family = Family {
    name: "geo",
    terms: &[
        // A town, a region, the date line, the far north, the origin, and anywhere.
        (
            "point",
            Term::Pattern(
                "4#13.36<fraction> 38.11<fraction>|4#<12..15>.<fraction> <36..39>.<fraction>|\
                 2#[-]179.<fraction> [-]0.<fraction>|2#<-9..9>.<fraction> [-]<65..84>.<fraction>|\
                 [-]0.00<fraction> [-]0.00<fraction>|3#<-179..179>.<fraction> <-84..84>.<fraction>",
            ),
        ),
        ("fraction", Term::Pattern("<0..9><0..99999999>")),
        ("edge", Term::Pattern("[-](180|0|90) [-](85.05112878|0|45)")),
        ("any-point", Term::Pattern("30#<point>|3#<edge>|[-]180.1 0|0 [-]85.06|<float> <float>")),
        ("place", Term::Pattern("8#(a|b|c|d|e)|<member>")),
        ("unit", Term::Pattern("20#km|6#m|4#mi|4#ft|KM|M|yd")),
        ("length", Term::Pattern("6#<0..400>|6#<400..25000>|2#0.<fraction>|50000000|0|<float>")),
        ("circle", Term::Pattern("<length> <unit>")),
        ("from", Term::Pattern("FROMMEMBER <place>|2#FROMLONLAT <any-point>")),
        ("by", Term::Pattern("BYRADIUS <circle>|BYBOX <length> <length> <unit>")),
        ("where", Term::Pattern("12#<from> <by>|4#<by> <from>|{<from>|<by>|ASC}4")),
        // COUNT alone leaves the order of ties open, so it has rules of its own.
        ("order", Term::Pattern("[ASC|DESC] (12#|4#COUNT <count> ANY|ANY)")),
        ("with", Term::Pattern("{WITHDIST|WITHHASH|WITHCOORD}0..3")),
        ("store", Term::Pattern("(STORE <geo>|STOREDIST <zset>)")),
    ],
    checks: &[],
    rules: &[
        rule(20, "GEOADD <geo> {<any-point> <place>}"),
        rule(8, "GEOADD <geo> {NX|XX|CH}1..3 {<any-point> <place>}0..3"),
        rule(3, "GEOADD <geo> {<point> m<i>}20..300"),
        rule(1, "ZADD <geo> (<float>|<extreme>|<0..4503599627370496>) <place>"),
        rule(6, "GEODIST <geo> <place> <place> [<unit>]"),
        rule(8, "(GEOHASH|GEOPOS) <geo> {<place>}0..4"),
        rule(20, "GEOSEARCH <geo> <where> <order> <with>").undamaged(),
        rule(3, "GEOSEARCH <geo> <from> <by> [STOREDIST|STORE <geo>] <with>")
            .check(Check::Custom(is_same_but_for_spelling)),
        rule(5, "GEOSEARCHSTORE (<geo> <geo> <where>|2#<zset> <geo> <where> STOREDIST) <order>")
            .undamaged(),
        rule(1, "GEOSEARCHSTORE <geo> <geo> <where> <with>")
            .check(Check::Custom(is_same_but_for_spelling)),
        rule(10, "GEORADIUS[_RO] <geo> <any-point> <circle> <order> <with>").undamaged(),
        rule(8, "GEORADIUSBYMEMBER[_RO] <geo> <place> <circle> <order> <with>").undamaged(),
        rule(3, "GEORADIUS(9#|_RO) <geo> <any-point> <circle> {<store>}1..2 (9#|<with>)"),
        rule(3, "GEORADIUSBYMEMBER(9#|_RO) <geo> <place> <circle> {<store>}1..2 (9#|<with>)"),
        rule(
            4,
            "DEL <geo>; GEOADD <=geo> {<-99..99>.<fraction> <-84..84>.<fraction> m<i>}1..200; \
             (GEOSEARCH <=geo> FROMLONLAT <point> <by>|GEORADIUSBYMEMBER <=geo> m0 <circle>) \
             [ASC|DESC] COUNT <count> <with>",
        )
        .undamaged(),
    ],
};

/// Redis quotes the command's name as the client spelled it; Roost, in upper case.
fn is_same_but_for_spelling(exchange: &Exchange) -> bool {
    is_alike(exchange.subject, exchange.oracle, &|subject, oracle| {
        subject.is_error() && subject.to_string().eq_ignore_ascii_case(&oracle.to_string())
    })
}
