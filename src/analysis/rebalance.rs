//! `roost rebalance`. For a file, the plan goes to standard output as JSON, and its effect to
//! standard error.

use std::collections::BTreeMap;
use std::io::{BufWriter, ErrorKind, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use comfy_table::Table;
use comfy_table::presets::NOTHING;
use roost_api::{RebalanceReport, Rebalancing};
use roost_planner::reschedule::{self, Balance, Id, Options, Plan, Pool};
use serde::Deserialize;

use crate::manage::{Connection, WaitFlags, waiting};
use crate::terminal::{self, print};
use crate::units::{self, show_size};

const STRANDED_SHOWN: usize = 10;

#[derive(clap::Args)]
pub struct Flags {
    /// Plan at most this many moves, best first
    #[arg(long, value_name = "N", value_parser = units::number::<usize>)]
    max_moves: Option<usize>,
    /// Plan for the pool in this file; no cluster is asked or changed
    #[arg(long, value_name = "POOL.json")]
    from: Option<PathBuf>,
    /// Show the plan and its effect, and change nothing
    #[arg(long)]
    dry_run: bool,
    /// Only this pool [default: every pool, and nodes between them]
    #[arg(long)]
    pool: Option<String>,
    #[command(flatten)]
    wait: WaitFlags,
    #[command(flatten)]
    connection: Connection,
}

pub fn run(flags: &Flags) -> Result<()> {
    flags.from.as_ref().map_or_else(|| on_cluster(flags), |file| on_file(flags, file))
}

/// A long plan is carried out in instalments.
fn on_cluster(flags: &Flags) -> Result<()> {
    let &Flags { dry_run, max_moves, .. } = flags;
    let mut request = Rebalancing { pool: flags.pool.clone(), dry_run, max_moves, resume: false };
    let client = flags.connection.client();
    let mut reports = Vec::new();
    loop {
        let report = client.rebalance(&request)?;
        if !flags.connection.json {
            print(describe(&report)?);
        }
        let started = report
            .pools
            .iter()
            .map(|it| it.operation)
            .chain(report.handover.iter().map(|it| it.operation));
        for id in started.flatten().filter(|_| !flags.wait.no_wait) {
            waiting::finish(&client, id)?;
        }
        let plans = report
            .pools
            .iter()
            .map(|it| Plan::deserialize(&it.plan))
            .collect::<Result<Vec<_>, _>>()?;
        let blocked =
            report.pools.iter().zip(&plans).filter(|(_, plan)| !plan.is_empty() && !dry_run);
        let mut obstacles = blocked
            .map(|(it, _)| &it.obstacle)
            .chain(report.handover.iter().map(|it| &it.obstacle));
        if let Some(obstacle) = obstacles.find_map(Option::as_ref) {
            bail!("a plan was not carried out: {obstacle}");
        }
        let moved = plans.iter().map(|plan| plan.moves.len()).max().unwrap_or(0);
        request.max_moves = request.max_moves.map(|most| most.saturating_sub(moved));
        request.resume = report.pools.iter().any(|it| it.has_more && it.operation.is_some());
        reports.push(report);
        if !request.resume || flags.wait.no_wait || request.max_moves == Some(0) {
            break;
        }
    }
    if flags.connection.json {
        let handover = reports.iter().find_map(|report| report.handover.clone());
        let pools = reports.into_iter().flat_map(|report| report.pools).collect();
        print(serde_json::to_string_pretty(&RebalanceReport { pools, handover })?);
    }
    Ok(())
}

fn describe(report: &RebalanceReport) -> Result<String> {
    let mut parts = Vec::new();
    for pool in &report.pools {
        let plan = Plan::deserialize(&pool.plan)?;
        parts.push(format!("Pool {}: {}", pool.pool, summary(&plan)));
        let rows = plan.steps().map(|step| {
            let [tenant, partition, from, to] =
                [&step.tenant, &step.partition, &step.from, &step.to].map(Id::to_string);
            [tenant, partition, from, to, terminal::word(step.cause), step.reason.clone()]
        });
        parts.extend(
            (!plan.is_empty()).then(|| {
                terminal::table(["TENANT", "PARTITION", "FROM", "TO", "CAUSE", "WHY"], rows)
            }),
        );
    }
    parts.extend(
        report
            .handover
            .iter()
            .map(|it| format!("{} goes to pool {}: {}.", it.node, it.to, it.reason)),
    );
    Ok(parts.join("\n\n"))
}

fn on_file(flags: &Flags, file: &Path) -> Result<()> {
    let path = file.display();
    let bytes = std::fs::read(file).with_context(|| format!("cannot read {path}"))?;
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
        lines.push(
            "The plan stops at --max-moves, or at the end of an instalment; more moves would help."
                .into(),
        );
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
