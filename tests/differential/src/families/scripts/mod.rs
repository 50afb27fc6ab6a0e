use std::sync::LazyLock;

use super::{Family, rule};
use crate::check::{Check, Exchange};
use crate::pattern::{Dice, Term};
use crate::wire::Frame;

pub const FAMILY: Family = Family {
    name: "scripts",
    terms: &[
        ("case", Term::Code(|dice| pick(dice, &CASES))),
        ("relay", Term::Code(|dice| pick(dice, RELAYS))),
        (
            "command",
            Term::Pattern(
                "SET <string> <value> [GET]|GET <string>|INCRBYFLOAT <string> <float>|TYPE <key>\
                 |MGET {<string>}|SETBIT <string> <0..99> 1|PFADD <hll> <member>|PFCOUNT <hll>\
                 |HSET <hash> <member> <value>|HMGET <hash> {<member>}|DEL <key>\
                 |RPUSH <list> {<value>}|LPOP <list> [<count>]|BLPOP <list> 0\
                 |SADD <set> <member>|SMISMEMBER <set> {<member>}|SORT <set> ALPHA\
                 |ZADD <zset> <float> <member>|ZSCORE <zset> <member>|ZPOPMIN <zset> [2]\
                 |ZRANGE <zset> 0 -1 WITHSCORES|GEOADD <geo> <-9..9> <-9..9> a|GEOPOS <geo> a b\
                 |XADD <stream> <1..99>-1 f <value>|XRANGE <stream> - +|XREAD STREAMS <stream> 0",
            ),
        ),
        ("small", Term::Pattern("DEL k; (HSET k a 1 b 2|SADD k 1 2)")),
        ("decode-json", Term::Code(|_| DECODE_JSON.into())),
        ("json", Term::Code(|dice| jumble(dice, JSON_PIECES, 7))),
        ("decode-msgpack", Term::Code(|_| DECODE_MSGPACK.into())),
        (
            "msgpack",
            Term::Pattern(r"\x01|\x91|\x92|\x81\xa1|\xc3|\xcd|\xd0|\xd9\x01|\xdc\x00|\xff"),
        ),
        ("use-struct", Term::Code(|_| USE_STRUCT.into())),
        ("layout", Term::Code(|dice| jumble(dice, LAYOUT_PIECES, 5))),
        ("use-pattern", Term::Code(|_| USE_PATTERN.into())),
        ("pattern", Term::Code(|dice| jumble(dice, PATTERN_PIECES, 5))),
        ("subject", Term::Code(|dice| jumble(dice, "a a b 1 ( ) ] - A", 8))),
        ("stored", Term::Pattern(r"return\x201|return\x20ARGV")),
        (
            "digest",
            Term::Pattern(
                "e0e1f9fabfc9d4800c877a703b823ac0578ff8db|E0E1F9FABFC9D4800C877A703B823AC0578FF8DB\
                 |4cf2342858f27cba86b2b790280b0ba54885a7d0|abc",
            ),
        ),
        ("keys", Term::Pattern("6#1 <string> <value>|3#0|2 k|-1|x")),
        ("library", Term::Code(library)),
        ("function", Term::Pattern("3#(get|set)|SET|fail|late|none")),
        ("payload", Term::Code(|dice| pick(dice, PAYLOADS))),
    ],
    checks: &[
        ("function|dump", Check::Custom(is_a_payload_too)),
        ("function|help", Check::Help),
        ("function|list", Check::Unordered),
        ("script|help", Check::Help),
    ],
    rules: &[
        rule(40, "(4#EVAL|EVAL_RO) <case> 1 <string> <value> <value>"),
        rule(40, "(6#EVAL|EVAL_RO) <relay> 0 <command>"),
        rule(3, "<small>; EVAL <relay> 0 (HGETALL|SMEMBERS) k").undamaged(),
        rule(10, "EVAL <decode-json> 0 <json>"),
        rule(4, r"EVAL <decode-msgpack> 0 (<msgpack>[<msgpack>][<msgpack>][<msgpack>]\x01)"),
        rule(5, "EVAL <use-struct> 0 <layout>"),
        rule(10, "EVAL <use-pattern> 0 <subject> <pattern>").undamaged(),
        rule(4, "(SCRIPT LOAD <stored>|EVAL <stored> <keys>|SCRIPT LOAD <case>)"),
        rule(6, "(EVALSHA|EVALSHA_RO) <digest> <keys>"),
        rule(2, "SCRIPT EXISTS {<digest>}"),
        rule(1, "(SCRIPT|FUNCTION) FLUSH [SYNC|ASYNC]"),
        rule(1, "(SCRIPT|FUNCTION) (KILL|HELP)"),
        rule(12, "FUNCTION LOAD [REPLACE] <library>"),
        rule(12, "(FCALL|FCALL_RO) <function> <keys>"),
        rule(2, "FUNCTION DELETE (one|two|ONE)"),
        rule(3, "FUNCTION LIST {(WITHCODE|LIBRARYNAME (O*|two))}0..2"),
        rule(2, "FUNCTION (STATS|DUMP)"),
        rule(2, "FUNCTION RESTORE <payload> [APPEND|FLUSH|REPLACE]"),
    ],
};

static CASES: LazyLock<Vec<String>> = LazyLock::new(|| {
    let lines = include_str!("cases.txt").lines().filter(|line| !line.starts_with("--"));
    lines.map(|line| line.replace("<LF>", "\n")).collect()
});

/// Scripts that run their arguments as a command.
const RELAYS: &[&str] = &[
    "return redis.call(unpack(ARGV))",
    "return {redis.pcall(unpack(ARGV))}",
    "return cjson.encode({redis.pcall(unpack(ARGV))})",
    "redis.setresp(3) return redis.call(unpack(ARGV))",
    "redis.setresp(3) return cmsgpack.pack(redis.pcall(unpack(ARGV)))",
    "redis.call(unpack(ARGV)) error('after the command')",
    "#!lua flags=no-writes\nreturn redis.call(unpack(ARGV))",
];

const DECODE_JSON: &str = "return cjson.encode(cjson.decode(ARGV[1]))";
const JSON_PIECES: &str = r#"[ [ ] ] { } , : "a": "a" " 1 0 - . e + 0x inf nan true null \n \ \u00e9 \ud83d \ude00 [1,{"b":[]}]"#;

const DECODE_MSGPACK: &str = "return cmsgpack.pack(0, cmsgpack.unpack(ARGV[1]))";

const USE_STRUCT: &str = "local format, n = ARGV[1], 1234567
    return {{pcall(struct.size, format)}, {pcall(struct.pack, format, n, -n, n, -n, n)},
        cjson.encode({pcall(struct.unpack, format, '\\3\\200abc\\0defghijklmnopq')})}";
const LAYOUT_PIECES: &str = "b B h H i I l i3 I7 f d x s c bc0 c2 < > ! !2 !3 i33 z";

const USE_PATTERN: &str = "local text, pattern = ARGV[1], ARGV[2]
    local function all() local out = {} for a, b in text:gmatch(pattern) do out[#out + 1] = {a, b} end return out end
    return {{pcall(string.find, text, pattern)}, {pcall(string.match, text, pattern, 2)},
        {pcall(string.gsub, text, pattern, '<%1>')}, {pcall(all)}}";
const PATTERN_PIECES: &str =
    "a a b . %a %D %p [ab] [^a] []] [a-] [%d-b] [ * + - ? ^ $ ( ) () (a) (.-) %1 %b() %f[%a] %f %";

const SHEBANGS: &[&str] = &[
    "#!LUA NAME='one'",
    "#!lua",
    "#!lua name=a name=b",
    "#!lua name=a-b",
    "#!lua name=\"",
    "#!lua odd",
    "#!perl name=one",
    "",
];

const REGISTRATIONS: &[&str] = &[
    "redis.register_function('set', function(keys, args) return redis.call('set', keys[1], args[1]) end)",
    "redis.register_function{function_name = 'get', description = 'reads', flags = {'no-writes', 'allow-stale'}, \
     callback = function(keys) return redis.call('get', keys[1]) end}",
    "redis.register_function('fail', function()\nreturn KEYS end)",
    "local early = redis redis.register_function('late', function() early.register_function('a', type) end)",
];

const BAD_REGISTRATIONS: &[&str] = &[
    "",
    "(",
    "x = 1",
    "return math.random()",
    "redis.call('ping')",
    "redis.register_function()",
    "redis.register_function('a')",
    "redis.register_function('a', 1)",
    "redis.register_function({}, 1)",
    "redis.register_function('a b', function() end)",
    "redis.register_function{function_name = 'a'}",
    "redis.register_function{callback = function() end}",
    "redis.register_function{odd = 1}",
    "redis.register_function{description = {}}",
    "redis.register_function{flags = {'odd'}}",
    "redis.register_function{flags = 1}",
    "for _ = 1, 2 do redis.register_function('a', function() end) end",
];

/// As Redis dumped them: no libraries, and one whose source is compressed.
const PAYLOADS: &[&[u8]] = &[b"\x0b\x004D\xe13\xf2\xe0KS", b"\xf5\xc3@S@c\x1f#!lua name=one\x0aredis.register_fu\x0dnction('get', \xe0\x00\x0f\x0e) return 'resto 6\x00, \x11\xe0\x07\x09\x05' end)\x0b\x00H\x5c+\xd6\xaeL\xaa\xd9"];

/// Each has one function: Redis lists and checks several in an order that is left to chance.
fn library(dice: &mut Dice) -> Vec<u8> {
    let (shebangs, registrations): (&[&str], _) = match dice.rng.u8(..6) {
        0 => (SHEBANGS, REGISTRATIONS),
        1 => (&["#!lua name=two"], BAD_REGISTRATIONS),
        _ => (&["#!lua name=one", "#!lua name=two", "#!lua name=three"], REGISTRATIONS),
    };
    [pick(dice, shebangs), pick(dice, registrations)].join(&b'\n')
}

fn pick(dice: &mut Dice, choices: &[impl AsRef<[u8]>]) -> Vec<u8> {
    choices[dice.rng.usize(..choices.len())].as_ref().to_vec()
}

/// Up to `most` of the `pieces`, which spaces separate.
fn jumble(dice: &mut Dice, pieces: &str, most: usize) -> Vec<u8> {
    let pieces = Vec::from_iter(pieces.split(' '));
    (0..dice.rng.usize(1..=most)).flat_map(|_| pick(dice, &pieces)).collect()
}

/// Redis orders libraries at random, and may compress differently.
fn is_a_payload_too(exchange: &Exchange) -> bool {
    match (exchange.subject, exchange.oracle) {
        (Frame::Blob(_, subject), Frame::Blob(_, oracle)) => subject.first() == oracle.first(),
        (subject, oracle) => subject == oracle,
    }
}
