//! `roost rebalance`: the plan as JSON on standard output, and its effect on standard error.

use std::collections::BTreeMap;
use std::io::{BufWriter, ErrorKind, Write};
use std::path::PathBuf;

use anyhow::{Context, Result};
use comfy_table::Table;
use comfy_table::presets::NOTHING;
use roost_planner::reschedule::{self, Balance, Options, Plan, Pool};

use crate::units::{self, show_size};

const STRANDED_SHOWN: usize = 10;

#[derive(clap::Args)]
pub struct Flags {
    /// Plan at most this many moves, best first
    #[arg(long, value_name = "N", value_parser = units::number::<usize>)]
    max_moves: Option<usize>,
    /// Plan for the pool in this file; no cluster is asked or changed
    #[arg(long, value_name = "POOL.json")]
    from: PathBuf,
}

pub fn run(flags: &Flags) -> Result<()> {
    let path = flags.from.display();
    let bytes = std::fs::read(&flags.from).with_context(|| format!("cannot read {path}"))?;
    let options = Options { max_moves: flags.max_moves, ..Options::default() };
    let planned = Pool::from_json(&bytes).and_then(|pool| reschedule::plan(&pool, options));
    let plan = planned.with_context(|| format!("nothing was planned: {path}"))?;
    let mut out = BufWriter::new(std::io::stdout().lock());
    let written = serde_json::to_writer_pretty(&mut out, &plan).map_err(std::io::Error::from);
    match written.and_then(|()| writeln!(out)).and_then(|()| out.flush()) {
        Err(error) if error.kind() != ErrorKind::BrokenPipe => {
            return Err(error).context("cannot write the plan");
        }
        _ => {}
    }
    let _ = writeln!(std::io::stderr(), "{}", summary(&plan));
    Ok(())
}

fn summary(plan: &Plan) -> String {
    let mut lines = vec![headline(plan), effect(plan).trim_fmt()];
    if plan.cut_short {
        lines.push("The plan stops at --max-moves; more moves would help.".into());
    }
    if plan.after.overloaded_nodes > 0 && !plan.cut_short {
        lines.push(
            "No move can relieve the nodes that stay over capacity: add nodes, or split \
                    their largest partitions."
                .into(),
        );
    }
    for left in plan.stranded.iter().take(STRANDED_SHOWN) {
        lines.push(format!(
            "Tenant {}, partition {} stays on draining node {}: {}.",
            left.tenant, left.partition, left.node, left.reason
        ));
    }
    if plan.stranded.len() > STRANDED_SHOWN {
        lines.push(format!("The plan lists all {} under \"stranded\".", plan.stranded.len()));
    }
    lines.join("\n")
}

fn headline(plan: &Plan) -> String {
    if plan.is_empty() {
        return if plan.cut_short { "No moves." } else { "No move is worth making." }.into();
    }
    let counted = |count, noun| format!("{count} {noun}{}", if count == 1 { "" } else { "s" });
    let mut causes = BTreeMap::<_, usize>::new();
    for step in &plan.moves {
        *causes.entry(format!("{:?}", step.cause).to_lowercase()).or_default() += 1;
    }
    let causes: Vec<_> = causes.iter().map(|(cause, count)| format!("{cause}: {count}")).collect();
    format!(
        "{}{} and {}, copying {} ({:.1}% of the pool's bytes).",
        counted(plan.moves.len(), "move"),
        if causes.is_empty() { String::new() } else { format!(" ({})", causes.join(", ")) },
        counted(plan.transfers.len(), "leader transfer"),
        show_size(plan.bytes_moved as u64),
        plan.share_moved * 100.0
    )
}

fn effect(plan: &Plan) -> Table {
    let figures = |Balance { ru, storage, overloaded_nodes }: Balance| {
        let shares = [ru.mean, ru.stddev, ru.max, storage.mean, storage.stddev, storage.max];
        let shares = shares.into_iter().map(|share| format!("{:.1}%", share * 100.0));
        shares.chain([overloaded_nodes.to_string()])
    };
    let names = [
        "RU use, mean",
        "RU use, standard deviation",
        "RU use, highest",
        "storage use, mean",
        "storage use, standard deviation",
        "storage use, highest",
        "nodes over capacity",
    ];
    let mut table = Table::new();
    table.load_style(NOTHING).set_header(["", "BEFORE", "AFTER"]);
    for ((name, before), after) in
        names.into_iter().zip(figures(plan.before)).zip(figures(plan.after))
    {
        table.add_row([name.into(), before, after]);
    }
    table
}
