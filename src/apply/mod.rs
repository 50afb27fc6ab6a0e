//! Makes the tenants match a file.
//!
//! Every tenant is compared and checked before the first is changed. Applying is not atomic, but
//! it is idempotent: running it again does what is left.

mod diff;
mod file;

use std::fmt::Write;
use std::path::PathBuf;

use anyhow::{Context, Result};
use clap::Args;
use diff::{Action, TenantDiff};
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

#[derive(Args)]
#[command(after_help = EXAMPLES)]
pub struct ApplyFlags {
    /// A TOML file with a section [tenants.NAME] for each tenant. Its keys are named like the flags of `roost tenant create`
    file: PathBuf,
    /// Show what would change, and change nothing
    #[arg(long)]
    dry_run: bool,
    /// Do not ask first if a tenant's storage limit would be below what it stores
    #[arg(long)]
    yes: bool,
    /// When a password changes, how long the old one keeps working [default: it ends at once]
    #[arg(long, value_name = "DURATION", value_parser = units::milliseconds)]
    overlap: Option<u64>,
    #[command(flatten)]
    wait: WaitFlags,
    #[command(flatten)]
    connection: Connection,
}

#[derive(Serialize)]
struct Report {
    dry_run: bool,
    tenants: Vec<TenantDiff>,
    /// The cluster's other tenants, which are left alone.
    undeclared: Vec<String>,
}

pub fn run(flags: ApplyFlags) -> Result<()> {
    let ApplyFlags { file, dry_run, yes, overlap, wait, connection } = flags;
    let untouched = || format!("nothing was changed: {}", file.display());
    let declared = file::read(&file).with_context(untouched)?;
    let client = connection.client();
    let mut present = client.tenants()?;
    let mut diffs = Vec::new();
    for tenant in declared {
        let name = tenant.name.clone();
        let now = present.extract_if(.., |it| it.name == name).next();
        let diff = TenantDiff::make(&client, tenant, now.as_ref(), overlap);
        diffs.push(diff.with_context(|| format!("{}: in [tenants.{name}]", untouched()))?);
    }
    if !dry_run {
        if !yes {
            confirm(&diffs)?;
        }
        let mut operations = Vec::new();
        for diff in &diffs {
            let stopped =
                || format!("stopped at {}; apply the file again to do the rest", diff.name);
            operations.extend(diff.carry_out(&client).with_context(stopped)?);
        }
        if !wait.no_wait {
            operations.into_iter().try_for_each(|id| waiting::finish(&client, id).map(drop))?;
        }
    }
    let undeclared = present.into_iter().map(|tenant| tenant.name).collect();
    connection.show(&Report { dry_run, tenants: diffs, undeclared }, describe)
}

/// Asks about every tenant before the first is changed.
fn confirm(diffs: &[TenantDiff]) -> Result<()> {
    let at_stake =
        diffs.iter().filter_map(|it| Some((it.name.as_str(), it.consequence.as_deref()?)));
    let (names, consequences): (Vec<_>, Vec<_>) = at_stake.unzip();
    match names[..] {
        [] => Ok(()),
        [name] => terminal::confirm(name, consequences[0]),
        _ => terminal::confirm(&format!("{} tenants", names.len()), &consequences.join("; ")),
    }
}

fn describe(report: &Report) -> String {
    let mut text = String::new();
    for diff in report.tenants.iter().filter(|diff| diff.action != Action::Keep) {
        let sign = if diff.action == Action::Create { '+' } else { '~' };
        let _ = writeln!(text, "{sign} {}", diff.name);
        for diff::Difference { key, from, to } in &diff.differences {
            let _ = match from {
                Some(from) => writeln!(text, "    {key}: {from} -> {to}"),
                None => writeln!(text, "    {key}: {to}"),
            };
        }
        if report.dry_run
            && let Some(consequence) = &diff.consequence
        {
            let _ = writeln!(text, "    ! This will {consequence}.");
        }
    }
    if !report.undeclared.is_empty() {
        let _ =
            writeln!(text, "Not in the file, and left alone: {}.", report.undeclared.join(", "));
    }
    let [new, changed, kept] = [Action::Create, Action::Change, Action::Keep]
        .map(|action| report.tenants.iter().filter(|diff| diff.action == action).count());
    if report.dry_run {
        format!("{text}Dry run: {new} to create, {changed} to change, {kept} as declared.")
    } else {
        format!("{text}{new} created, {changed} changed, {kept} already as declared.")
    }
}
