//! Changes a script by whole words and lines, so that most of its commands still reach a handler.

use std::sync::LazyLock;

use fastrand::Rng;
use libfuzzer_sys::fuzzer_mutate;
use roost_redis::table::{self, Access, Spec};

const KEYS: &str = "s l h e z g p x new";

const MEMBERS: &str = r#"a b c "" "\x00" "\r\n" * [a-c]* *->a # @many @long @last"#;

const NUMBERS: &str = "0 1 2 3 -1 -2 7 8 63 64 127 128 129 300 -300 4095 4096 65536 \
    2147483647 2147483648 -2147483648 4294967295 4294967296 4611686018427387904 \
    9223372036854775806 9223372036854775807 -9223372036854775807 -9223372036854775808 \
    18446744073709551615 1700000001000 0.5 -0 1e308 -1e308 5e-324 1e4932 inf -inf nan 180 85.05";

const BOUNDS: &str = "- + (1 (inf [a (a $ > ~ = 0-0 0-1 1-1 2-* (1-1 \
    18446744073709551615-18446744073709551615 u1 u63 i64 #1 m km";

const OPTIONS: &str = "ABSTTL AFTER AGGREGATE ALPHA AND ANY ASC BEFORE BIT BLOCK BY BYBOX BYLEX \
    BYRADIUS BYSCORE BYTE CH COUNT DB DESC ENTRIESADDED ENTRIESREAD EX EXAT FAIL FORCE FREQ \
    FROMLONLAT FROMMEMBER FULL GET GROUP GT IDLE IDLETIME IDX INCR INCRBY JUSTID KEEPTTL LASTID \
    LEFT LEN LIMIT LT MATCH MAX MAXDELETEDID MAXLEN MIN MINID MINMATCHLEN MKSTREAM NOACK \
    NOMKSTREAM NOT NX OR OVERFLOW PERSIST PX PXAT RANK REPLACE RETRYCOUNT REV RIGHT SAMPLES SAT \
    SET STORE STOREDIST STREAMS SUM TIME TYPE WEIGHTS WITHCOORD WITHDIST WITHHASH WITHMATCHLEN \
    WITHSCORE WITHSCORES WITHVALUES WRAP XOR XX";

const CIRCUMSTANCES: &str =
    "@wait @wait @wait @resp3 @sharded @full @notify @tight @tight @multi @again @again @exec";

static SPECS: LazyLock<Vec<&Spec>> = LazyLock::new(|| {
    table::public().filter(|spec| matches!(spec.access, Access::Read | Access::Write)).collect()
});

type Line<'a> = Vec<&'a [u8]>;

/// Returns the new size.
pub fn mutate(data: &mut [u8], size: usize, max_size: usize, seed: u32) -> usize {
    let rng = &mut Rng::with_seed(seed.into());
    if rng.u8(..4) == 0 {
        return fuzzer_mutate(data, size, max_size);
    }
    let lines = data[..size].split(|&byte| byte == b'\n');
    let mut lines: Vec<Line> = lines.map(|it| it.split(|&byte| byte == b' ').collect()).collect();
    let at = rng.usize(..lines.len());
    let line = &mut lines[at];
    let position = rng.usize(1..=line.len());
    match rng.u8(..12) {
        0 | 1 => lines.insert(at + 1, new_command(rng)),
        2 => drop(lines.remove(at)),
        3 => lines.insert(at + 1, vec![pick(CIRCUMSTANCES, rng)]),
        4 => line[0] = new_command(rng)[0],
        5 => line.insert(position, any_word(rng)),
        6 => drop(line.splice(position..position, [pick(OPTIONS, rng), any_word(rng)])),
        _ if position == line.len() => line.push(any_word(rng)),
        7 => drop(line.remove(position)),
        8 | 9 => line[position] = pick(NUMBERS, rng),
        _ => line[position] = any_word(rng),
    }
    let script = Vec::from_iter(lines.iter().map(|line| line.join(&b' '))).join(&b'\n');
    let size = script.len().min(max_size);
    data[..size].copy_from_slice(&script[..size]);
    size
}

/// Any row of the command table, with as many arguments as it takes and a key first.
fn new_command(rng: &mut Rng) -> Line<'static> {
    let spec = SPECS[rng.usize(..SPECS.len())];
    let optional = if spec.arity < 0 { rng.usize(..4) } else { 0 };
    let count = usize::from(spec.arity.unsigned_abs()) + optional;
    let mut line: Line = spec.name.split('|').map(str::as_bytes).collect();
    let first = line.len();
    while line.len() < count {
        line.push(if line.len() == first { pick(KEYS, rng) } else { any_word(rng) });
    }
    line
}

fn any_word(rng: &mut Rng) -> &'static [u8] {
    let kinds = [KEYS, MEMBERS, NUMBERS, NUMBERS, BOUNDS, OPTIONS];
    pick(kinds[rng.usize(..kinds.len())], rng)
}

fn pick(words: &'static str, rng: &mut Rng) -> &'static [u8] {
    let words: Vec<_> = words.split(' ').collect();
    words[rng.usize(..words.len())].as_bytes()
}
