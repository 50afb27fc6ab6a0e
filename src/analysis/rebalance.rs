//! `roost rebalance`. For a file, the plan goes to standard output as JSON, and its effect to
//! standard error.

use std::collections::BTreeMap;
use std::io;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use roost_api::{NodeHandover, RebalanceReport, Rebalancing};
use roost_planner::reschedule::{self, Balance, Id, Options, RebalancePlan};
use serde::Deserialize;

use super::{percent, pool_json, table, write};
use crate::manage::{Connection, WaitFlags, waiting};
use crate::terminal::{self, print};
use crate::units::{self, show_size};

const STRANDED_SHOWN: usize = 10;

#[derive(clap::Args)]
pub struct Flags {
    /// Plan at most this many moves, best first
    #[arg(long, value_name = "N", value_parser = units::number::<usize>)]
    max_moves: Option<usize>,
    /// Print a plan for the pool that this file describes, without contacting a cluster
    #[arg(long, value_name = "POOL.json")]
    from: Option<PathBuf>,
    /// Show the plan and its effect, and change nothing
    #[arg(long)]
    dry_run: bool,
    /// Rebalance only this pool [default: all pools, which may also move a node between pools]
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

/// One request starts a limited number of moves, so a long plan takes several requests.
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
        let handover = report.handover.as_ref();
        if !flags.wait.no_wait {
            let started = report.pools.iter().filter_map(|it| it.operation);
            for id in started.chain(handover.and_then(|it| it.operation)) {
                waiting::finish(&client, id)?;
            }
        }
        let mut moved = 0;
        let mut obstacle = None;
        for pool in &report.pools {
            let plan = RebalancePlan::deserialize(&pool.plan)?;
            moved = moved.max(plan.moves.len());
            if !plan.is_empty() && !dry_run {
                obstacle = obstacle.or(pool.obstacle.as_ref());
            }
        }
        if let Some(obstacle) = obstacle.or(handover.and_then(|it| it.obstacle.as_ref())) {
            bail!("a plan was not carried out: {obstacle}");
        }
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
        let plan = RebalancePlan::deserialize(&pool.plan)?;
        parts.push(format!("Pool {}: {}", pool.pool, summary(&plan)));
        let rows = plan.steps().map(|step| {
            let [tenant, partition, from, to] =
                [&step.tenant, &step.partition, &step.from, &step.to].map(Id::to_string);
            [tenant, partition, from, to, terminal::word(step.cause), step.reason.clone()]
        });
        if !plan.is_empty() {
            let header = ["TENANT", "PARTITION", "FROM", "TO", "CAUSE", "WHY"];
            parts.push(terminal::table(header, rows));
        }
    }
    if let Some(NodeHandover { node, to, reason, .. }) = &report.handover {
        parts.push(format!("{node} goes to pool {to}: {reason}."));
    }
    Ok(parts.join("\n\n"))
}

fn on_file(flags: &Flags, file: &Path) -> Result<()> {
    let path = file.display();
    let bytes = std::fs::read(file).with_context(|| format!("cannot read {path}"))?;
    let options = Options { max_moves: flags.max_moves, ..Options::default() };
    let planned = pool_json::parse(&bytes).and_then(|pool| Ok(reschedule::plan(&pool, options)?));
    let plan = planned.with_context(|| format!("nothing was planned: {path}"))?;
    let json = serde_json::to_string_pretty(&plan)? + "\n";
    write(io::stdout(), &json).context("cannot write the plan")?;
    let _ = write(io::stderr(), &(summary(&plan) + "\n"));
    Ok(())
}

fn summary(plan: &RebalancePlan) -> String {
    let mut lines = vec![headline(plan), effect(plan)];
    if plan.cut_short {
        let limits = "at --max-moves, or at the end of an instalment";
        lines.push(format!("The plan stops {limits}; more moves would help."));
    } else if plan.after.overloaded_nodes > 0 {
        let remedy = "add nodes, or split their largest partitions";
        lines.push(format!("No move can relieve the nodes that stay over capacity: {remedy}."));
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

fn headline(plan: &RebalancePlan) -> String {
    if plan.is_empty() {
        return if plan.cut_short { "No moves." } else { "No move is worth making." }.into();
    }
    let counted = |count, noun| format!("{count} {noun}{}", if count == 1 { "" } else { "s" });
    let mut causes = BTreeMap::<_, usize>::new();
    for step in &plan.moves {
        *causes.entry(terminal::word(step.cause)).or_default() += 1;
    }
    let causes: Vec<_> = causes.iter().map(|(cause, count)| format!("{cause}: {count}")).collect();
    format!(
        "{}{} and {}, copying {} ({} of the pool's bytes).",
        counted(plan.moves.len(), "move"),
        if causes.is_empty() { String::new() } else { format!(" ({})", causes.join(", ")) },
        counted(plan.transfers.len(), "leader transfer"),
        show_size(plan.bytes_moved as u64),
        percent(plan.share_moved)
    )
}

fn effect(plan: &RebalancePlan) -> String {
    let row = |name: &str, figure: fn(&Balance) -> String| {
        [name.into(), figure(&plan.before), figure(&plan.after)]
    };
    let rows = [
        row("RU use, mean", |it| percent(it.ru.mean)),
        row("RU use, standard deviation", |it| percent(it.ru.stddev)),
        row("RU use, highest", |it| percent(it.ru.max)),
        row("storage use, mean", |it| percent(it.storage.mean)),
        row("storage use, standard deviation", |it| percent(it.storage.stddev)),
        row("storage use, highest", |it| percent(it.storage.max)),
        row("nodes over capacity", |it| it.overloaded_nodes.to_string()),
    ];
    table(["", "BEFORE", "AFTER"], rows)
}
