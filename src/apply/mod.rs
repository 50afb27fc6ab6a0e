//! Makes the tenants match a file.
//!
//! Every tenant is compared and checked before the first is changed. Applying is not atomic, but
//! it is idempotent: running it again does what is left.

mod diff;
mod file;
mod settings;

use std::fmt::Write;
use std::path::PathBuf;

use anyhow::{Context, Result};
use clap::Subcommand;
use diff::{Action, Plan};
use serde::Serialize;

use crate::manage::{Connection, WaitFlags, waiting};
use crate::{terminal, units};

const EXAMPLES: &str = r#"Examples:
  roost apply tenants.toml --dry-run
  roost apply tenants.toml --overlap 1h

The file:
  [tenants.shop]
  password-file = "shop.secret"
  quota = 5000
  storage = "10GiB"
  tables.1 = { name = "sessions", default-ttl = "30m" }
  credentials.reports = { password-env = "REPORTS_PASSWORD", read-only = true }"#;

#[derive(Subcommand)]
pub enum ApplyCommand {
    /// Create and change tenants so that they match a TOML file
    #[command(after_help = EXAMPLES)]
    Apply {
        /// A section [tenants.NAME] for each, whose keys are the flags of `roost tenant create`
        file: PathBuf,
        /// Show the difference, and change nothing
        #[arg(long)]
        dry_run: bool,
        /// Do not ask first if a tenant's storage limit would be below what it stores
        #[arg(long)]
        yes: bool,
        /// How long a password that is replaced goes on working
        #[arg(long, value_name = "DURATION", value_parser = units::milliseconds)]
        overlap: Option<u64>,
        #[command(flatten)]
        wait: WaitFlags,
        #[command(flatten)]
        connection: Connection,
    },
}

#[derive(Serialize)]
struct Report {
    dry_run: bool,
    tenants: Vec<Plan>,
    /// The cluster's other tenants, which are left alone.
    undeclared: Vec<String>,
}

pub fn run(command: ApplyCommand) -> Result<()> {
    let ApplyCommand::Apply { file, dry_run, yes, overlap, wait, connection } = command;
    let untouched = || format!("nothing was changed: {}", file.display());
    let declared = file::read(&file).with_context(untouched)?;
    let client = connection.client();
    let mut present = client.tenants()?;
    let mut plans = Vec::new();
    for tenant in declared {
        let name = tenant.name.clone();
        let now = present.extract_if(.., |it| it.name == name).next();
        let plan = Plan::make(&client, tenant, now.as_ref(), overlap);
        plans.push(plan.with_context(|| format!("{}: in [tenants.{name}]", untouched()))?);
    }
    if !dry_run {
        if !yes {
            confirm(&plans)?;
        }
        let mut operations = Vec::new();
        for plan in &plans {
            let stopped =
                || format!("stopped at {}; apply the file again to do the rest", plan.name);
            operations.extend(plan.carry_out(&client).with_context(stopped)?);
        }
        for id in operations.into_iter().filter(|_| !wait.no_wait) {
            waiting::finish(&client, id)?;
        }
    }
    let undeclared = present.into_iter().map(|tenant| tenant.name).collect();
    connection.show(&Report { dry_run, tenants: plans, undeclared }, describe)
}

/// Asks about every tenant before the first is changed.
fn confirm(plans: &[Plan]) -> Result<()> {
    let at_stake =
        plans.iter().filter_map(|it| Some((it.name.as_str(), it.consequence.as_deref()?)));
    let (names, consequences): (Vec<_>, Vec<_>) = at_stake.unzip();
    match names[..] {
        [] => Ok(()),
        [name] => terminal::confirm(name, consequences[0]),
        _ => terminal::confirm(&format!("{} tenants", names.len()), &consequences.join("; ")),
    }
}

fn describe(report: &Report) -> String {
    let mut text = String::new();
    for plan in report.tenants.iter().filter(|plan| plan.action != Action::Keep) {
        let sign = if plan.action == Action::Create { '+' } else { '~' };
        let _ = writeln!(text, "{sign} {}", plan.name);
        for diff::Difference { key, from, to } in &plan.differences {
            let _ = match from {
                Some(from) => writeln!(text, "    {key}: {from} -> {to}"),
                None => writeln!(text, "    {key}: {to}"),
            };
        }
        if let Some(consequence) = plan.consequence.as_ref().filter(|_| report.dry_run) {
            let _ = writeln!(text, "    ! This will {consequence}.");
        }
    }
    if !report.undeclared.is_empty() {
        let _ =
            writeln!(text, "Not in the file, and left alone: {}.", report.undeclared.join(", "));
    }
    let [new, changed, kept] = [Action::Create, Action::Change, Action::Keep]
        .map(|action| report.tenants.iter().filter(|plan| plan.action == action).count());
    if report.dry_run {
        format!("{text}Dry run: {new} to create, {changed} to change, {kept} as declared.")
    } else {
        format!("{text}{new} created, {changed} changed, {kept} already as declared.")
    }
}
