//! `roost simulate`: runs the forecaster, the autoscaler and the rescheduler over months of demand.

mod placement;
mod quotas;
mod scenario;
mod tables;
#[cfg(test)]
mod tests;
mod workload;

use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use clap::builder::TypedValueParser;
use fastrand::Rng;
use placement::{Placement, PoolReport};
use quotas::{QuotaReport, Strategy, StrategyRun};
use roost_planner::HOURS_PER_DAY;
use roost_planner::autoscale::Resource;
use scenario::{HISTORY_HOURS, Scenario, ZONES};
use serde::Serialize;
use tables::describe;
use workload::Trace;

use super::usage_csv::{self, ReadOptions};
use crate::terminal::print;

#[derive(clap::Args)]
pub struct Flags {
    /// A directory of CSV files like those for `roost forecast`, each with a week or more of usage
    dir: PathBuf,
    #[command(flatten)]
    settings: Settings,
    /// Print JSON instead of tables
    #[arg(long)]
    json: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, clap::Args)]
struct Settings {
    /// How many days to simulate. They follow 30 days of history
    #[arg(long, default_value_t = 90, value_parser = within(1..=730))]
    days: usize,
    /// How many nodes the pool has
    #[arg(long, default_value_t = 1000, value_parser = within(3..=10_000))]
    nodes: usize,
    /// How many tenants there are. If they outnumber the files, files are reused
    #[arg(long, default_value_t = 120, value_parser = within(1..=2000))]
    tenants: usize,
    /// The seed for each tenant's random size, starting hour and growth
    #[arg(long, default_value_t = 1)]
    seed: u64,
    /// Each tenant grows at a random rate in this range, in percent per month
    #[arg(long = "growth", value_name = "LEAST..MOST", default_value = "-10..30")]
    #[arg(value_parser = growth, allow_hyphen_values = true)]
    monthly_growth: [f64; 2],
    /// How often each tenant's forecast is renewed, in hours
    #[arg(long, default_value_t = 24, value_parser = within(1..=168))]
    forecast_hours: usize,
}

#[derive(Debug, PartialEq, Serialize)]
struct Report {
    settings: Settings,
    traces: usize,
    /// In the order of [`Strategy`].
    quotas: [QuotaReport; 4],
    /// The share of reactive quotas' incidents that forecasting avoids, if they have any.
    incidents_avoided: Option<f64>,
    /// At the start and at the end. This and the rest describe the pool under forecasting.
    replicas: [usize; 2],
    /// The most nodes that the pool lacked for its headroom on any day.
    nodes_to_add: u32,
    without_rescheduling: PoolReport,
    with_rescheduling: PoolReport,
}

fn within(range: RangeInclusive<i64>) -> impl TypedValueParser<Value = usize> {
    clap::value_parser!(u16).range(range).map(usize::from)
}

/// From percentages to shares: 10 becomes 0.1.
fn growth(text: &str) -> Result<[f64; 2], String> {
    let (least, most) = text.split_once("..").unwrap_or((text, text));
    match [least, most].map(|end| end.trim_end_matches('%').parse::<f64>()) {
        [Ok(least), Ok(most)] if -50.0 <= least && least <= most && most <= 100.0 => {
            Ok([least / 100.0, most / 100.0])
        }
        _ => Err("expected a percentage or a range such as -10..30, from -50 to 100".into()),
    }
}

pub fn run(flags: &Flags) -> Result<()> {
    let report = simulate(&read_traces(&flags.dir)?, flags.settings);
    print(if flags.json { serde_json::to_string_pretty(&report)? } else { describe(&report) });
    Ok(())
}

/// In the order of their names, so that a seed means the same on every machine.
fn read_traces(dir: &Path) -> Result<Vec<Trace>> {
    let listed =
        std::fs::read_dir(dir).and_then(|entries| entries.map(|entry| Ok(entry?.path())).collect());
    let mut paths: Vec<PathBuf> =
        listed.with_context(|| format!("cannot list the folder {}", dir.display()))?;
    paths.retain(|path| {
        let is_hidden =
            path.file_name().is_some_and(|name| name.as_encoded_bytes().starts_with(b"."));
        !is_hidden && path.extension().is_some_and(|end| end.eq_ignore_ascii_case("csv"))
    });
    ensure!(!paths.is_empty(), "{} has no .csv files of usage", dir.display());
    paths.sort();
    let read = |path: &Path| -> Result<Trace> {
        Trace::new(&usage_csv::read(&std::fs::read(path)?, &ReadOptions::default())?.history)
    };
    let context = |path: &Path| format!("nothing was simulated: {}", path.display());
    paths.iter().map(|path| read(path).with_context(|| context(path))).collect()
}

/// Every strategy meets the same demand, and each decision knows only the hours before it.
fn simulate(traces: &[Trace], settings: Settings) -> Report {
    assert!(!traces.is_empty() && settings.nodes >= ZONES);
    let mut rng = Rng::with_seed(settings.seed);
    let scenario = Scenario::new(traces, &settings, &mut rng);
    let strategies =
        [Strategy::Fixed, Strategy::Reactive, Strategy::LastWeek, Strategy::Forecasting];
    let mut runs = strategies.map(|strategy| StrategyRun::new(&scenario, strategy));
    let forecasting = &runs[Strategy::Forecasting as usize];
    let mut left_alone = Placement::new(&scenario, &forecasting.tenants, rng.fork());
    let mut rescheduled = left_alone.clone();
    let first_replicas = left_alone.replicas();
    let mut nodes_to_add = 0;
    for morning in (HISTORY_HOURS..scenario.hours).step_by(HOURS_PER_DAY) {
        rescheduled.reschedule(&runs[Strategy::Forecasting as usize].tenants, morning);
        for hour in morning..morning + HOURS_PER_DAY {
            runs.iter_mut().for_each(|run| run.run_hour(hour));
        }
        let forecasting = &runs[Strategy::Forecasting as usize];
        for placement in [&mut left_alone, &mut rescheduled] {
            placement.split(&forecasting.tenants);
            placement.measure(&forecasting.tenants, morning);
        }
        for resource in [Resource::Ru, Resource::Storage] {
            let supply = forecasting.supply(resource, morning + HOURS_PER_DAY);
            let shortage = scenario.policy.headroom.shortage(resource, &supply);
            nodes_to_add = nodes_to_add.max(shortage.map_or(0, |shortage| shortage.nodes_to_add));
        }
    }
    let quotas = runs.map(|run| run.report);
    let [_, reactive, _, forecasting] = quotas.each_ref().map(|report| report.incidents as f64);
    Report {
        settings,
        traces: traces.len(),
        quotas,
        incidents_avoided: (reactive > 0.0).then(|| 1.0 - forecasting / reactive),
        replicas: [first_replicas, left_alone.replicas()],
        nodes_to_add,
        without_rescheduling: left_alone.report,
        with_rescheduling: rescheduled.report,
    }
}
