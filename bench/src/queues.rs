//! Whether a queue slows down over the tombstones of what has passed through it.

use std::ops::Range;

use anyhow::Result;

use crate::pipeline;
use crate::servers::Server;

const BACKLOG: usize = 1000;
const ELEMENTS: usize = 2_000_000;
const STEP: usize = 250;

/// The first and the last rate are each taken over this many elements.
const WINDOW: usize = 200_000;

type Commands = fn(Range<usize>) -> Vec<String>;

const QUEUES: [(&str, Commands, Commands); 3] = [
    (
        "list",
        |ids| ids.map(|id| format!("RPUSH queue {id:0100}")).collect(),
        |ids| vec!["LPOP queue".into(); ids.len()],
    ),
    (
        "sorted set",
        |ids| ids.map(|id| format!("ZADD queue {id} {id:030}")).collect(),
        |ids| vec!["ZPOPMIN queue".into(); ids.len()],
    ),
    (
        "stream",
        |ids| ids.map(|id| format!("XADD queue {id}-1 job {id:0100}")).collect(),
        |ids| {
            let read = format!("XREADGROUP GROUP workers one COUNT {} STREAMS queue >", ids.len());
            let acknowledgements = ids.map(|id| format!("XACK queue workers {id}-1"));
            [read]
                .into_iter()
                .chain(acknowledgements)
                .chain([format!("XTRIM queue MAXLEN {BACKLOG}")])
                .collect()
        },
    ),
];

pub fn run() -> Result<()> {
    println!(
        "Elements pushed and popped per second, over the first and the last {WINDOW} of {ELEMENTS}\n"
    );
    println!("| queue | first | last | ratio |\n|---|--:|--:|--:|");
    for (name, push, pop) in QUEUES {
        let server = Server::roost()?;
        let connection = &mut server.connect()?;
        let group = (name == "stream").then(|| "XGROUP CREATE queue workers $ MKSTREAM".into());
        pipeline(connection, group.into_iter().chain(push(0..BACKLOG)))?;
        let mut seconds = Vec::new();
        for first in (0..ELEMENTS).step_by(STEP) {
            let commands =
                [push(BACKLOG + first..BACKLOG + first + STEP), pop(first..first + STEP)];
            seconds.push(pipeline(connection, commands.concat())?.as_secs_f64());
        }
        let rates: Vec<_> = seconds
            .chunks(WINDOW / STEP)
            .map(|steps| WINDOW as f64 / steps.iter().sum::<f64>())
            .collect();
        let first = rates[0];
        let last = rates[rates.len() - 1];
        println!("| {name} | {first:.0} | {last:.0} | {:.2} |", last / first);
    }
    println!("\nTarget: at least 0.8.\n");
    Ok(())
}
