use super::{Family, rule};
use crate::pattern::Term;

pub const FAMILY: Family = Family {
    name: "bitmaps",
    terms: &[
        // Bits at the edges of Roost's 4 KiB chunks.
        ("edge", Term::Pattern("3#<32700..32780>|<65500..65545>|<262100..262150>|<0..400000>")),
        ("offset", Term::Pattern("20#<0..90>|8#<edge>|(-1|4294967296|<not-integer>)")),
        ("position", Term::Pattern("6#<index>|[-]<edge>|[-]<4090..4100>")),
        ("unit", Term::Pattern("10#BIT|5#BYTE|WORD")),
        ("type", Term::Pattern("20#(i|u)<1..63>|20#(i|u)(1|4|8|63)|8#i64|(u64|i65|i0|I8|U8|8|i)")),
        ("field", Term::Pattern(r"<type> (30#<offset>|10#\#<0..20>|\#(|-1|x|4294967296))")),
        ("overflow", Term::Pattern("OVERFLOW (9#WRAP|9#SAT|9#FAIL|NONE)")),
        // Redis overflows when it checks a value near -2^63 for a narrower signed field.
        ("stored", Term::Pattern("4#<-300..300>|[-]<0..4000000000000000000>|9223372036854775807")),
    ],
    checks: &[],
    rules: &[
        rule(20, "SETBIT <string> <offset> (20#1|10#0|(2|-1|01|x))"),
        rule(8, "GETBIT <string> <offset>"),
        rule(10, "BITCOUNT <string> (|4#<position> <position> [<unit>])"),
        rule(14, "BITPOS <string> (9#0|9#1|2) (|4#<position> (|3#<position> [<unit>]))"),
        rule(6, "BITOP (9#(AND|OR|XOR)|NOT|NAND) <string> {<string>}"),
        rule(3, "BITOP NOT <string> <string>"),
        rule(
            16,
            "BITFIELD <string> {GET <field>|[<overflow>] SET <field> <stored>\
             |[<overflow>] INCRBY <field> <integer>}0..4",
        ),
        rule(
            4,
            "BITFIELD <string> SET i64 <offset> <extreme> <overflow> INCRBY i64 <=offset> <integer>",
        ),
        rule(4, "BITFIELD_RO <string> {20#GET <field>|<overflow>|SET <field> 1}0..3"),
        rule(
            3,
            r"SET <string> (\xff|\xff\xff\xff|\x00\x00|<value>|<text:4090..4100>|<text:32766..32770>)",
        ),
    ],
};
