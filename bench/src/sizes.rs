//! What a command costs on 300,000 elements, against 1,000.
//!
//! Commands are pipelined, so that the round trip and the fsync do not hide their own cost.

use anyhow::Result;
use redis::Connection;

use crate::servers::Server;
use crate::{median, pipeline};

const SIZES: [usize; 2] = [1000, 300_000];
const DEPTH: usize = 100;
const SAMPLES: usize = 41;
const DEL_SAMPLES: usize = 5;

/// 30 KB for the small string, and 9 MB for the large.
const BITS_PER_ELEMENT: usize = 30 * 8;

/// Makes the command that adds element `n` to a key.
type Add = fn(&str, usize) -> String;

/// Makes a command on a key, given a random element's number.
type Use = fn(&str, usize) -> String;

const SORTED_SET: Add = |key, n| format!("ZADD {key} {} member:{n:013}", n * 7919 % 1_000_003);
const HASH: Add = |key, n| format!("HSET {key} field:{n:07} {n:017}");
const LIST: Add = |key, n| format!("RPUSH {key} {n:030}");
const SET: Add = |key, n| format!("SADD {key} member:{n:023}");
const STRING: Add = |key, n| format!("APPEND {key} {n:030}");

/// Each with whether it takes an element away.
const CASES: [(&str, Add, Use, bool); 10] = [
    ("ZRANK", SORTED_SET, |key, n| format!("ZRANK {key} member:{n:013}"), false),
    ("ZRANGE", SORTED_SET, |key, n| format!("ZRANGE {key} {n} {}", n + 9), false),
    ("ZPOPMIN", SORTED_SET, |key, _| format!("ZPOPMIN {key}"), true),
    ("HSET", HASH, |key, n| format!("HSET {key} field:{n:07} {:017}", fastrand::u32(..)), false),
    ("HLEN", HASH, |key, _| format!("HLEN {key}"), false),
    ("LINDEX", LIST, |key, n| format!("LINDEX {key} {n}"), false),
    ("LPOP", LIST, |key, _| format!("LPOP {key}"), true),
    ("SRANDMEMBER", SET, |key, _| format!("SRANDMEMBER {key}"), false),
    ("SPOP", SET, |key, _| format!("SPOP {key}"), true),
    (
        "SETBIT",
        STRING,
        |key, n| format!("SETBIT {key} {} {}", n * BITS_PER_ELEMENT, fastrand::u8(..2)),
        false,
    ),
];

fn fill(
    connection: &mut Connection,
    add: Add,
    key: &str,
    elements: std::ops::Range<usize>,
) -> Result<()> {
    pipeline(connection, elements.map(|n| add(key, n))).map(drop)
}

pub fn run() -> Result<()> {
    let server = Server::roost()?;
    let connection = &mut server.connect()?;
    println!(
        "Microseconds per command: medians of alternating pipelines of {DEPTH}, or of single DELs\n"
    );
    println!("| command | 1,000 elements | 300,000 elements | ratio |\n|---|--:|--:|--:|");
    let mut filled = Vec::new();
    for (name, add, command, takes) in CASES {
        let kind = add("", 0).split(' ').next().unwrap_or_default().to_owned();
        let keys = SIZES.map(|size| format!("{kind}:{size}"));
        if !filled.contains(&kind) {
            keys.iter()
                .zip(SIZES)
                .try_for_each(|(key, size)| fill(connection, add, key, 0..size))?;
            filled.push(kind);
        }
        report(name, SAMPLES, |sample, which| {
            let key = &keys[which];
            let size = SIZES[which];
            let took =
                pipeline(connection, (0..DEPTH).map(|_| command(key, fastrand::usize(..size))))?;
            if takes {
                fill(connection, add, key, size + sample * DEPTH..size + (sample + 1) * DEPTH)?;
            }
            Ok(took.as_secs_f64() / DEPTH as f64)
        })?;
    }
    report("DEL", DEL_SAMPLES, |_, which| {
        fill(connection, HASH, "doomed", 0..SIZES[which])?;
        // The last of the filling is applied after its reply; this waits for that.
        pipeline(connection, ["HLEN doomed".into()])?;
        Ok(pipeline(connection, ["DEL doomed".into()])?.as_secs_f64())
    })?;
    println!("\nTarget: at most 5.\n");
    Ok(())
}

/// `measure` takes the sample's number and a position in `SIZES`, and gives seconds.
fn report(
    name: &str,
    samples: usize,
    mut measure: impl FnMut(usize, usize) -> Result<f64>,
) -> Result<()> {
    let mut times = [Vec::new(), Vec::new()];
    for sample in 0..samples {
        for (which, times) in times.iter_mut().enumerate() {
            times.push(measure(sample, which)? * 1e6);
        }
    }
    let [small, large] = times.map(median);
    println!("| {name} | {small:.1} | {large:.1} | {:.2} |", large / small);
    Ok(())
}
