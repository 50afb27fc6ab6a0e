//! `roost simulate`: what the planners would have done with months of recorded usage.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use clap::value_parser;
use comfy_table::Table;
use comfy_table::presets::NOTHING;
use roost_planner::simulate::{PoolReport, Report, Settings, Strategy, Trace, simulate};

use crate::terminal::print;

#[derive(clap::Args)]
pub struct Flags {
    /// A folder of CSV files as `roost forecast` reads them, each of a week or more
    dir: PathBuf,
    /// The days to simulate, after 30 of history
    #[arg(long, default_value_t = 90, value_parser = value_parser!(u16).range(1..=730))]
    days: u16,
    /// The size of the pool
    #[arg(long, default_value_t = 1000, value_parser = value_parser!(u16).range(3..=10_000))]
    nodes: u16,
    /// The tenants, which take the files in turn
    #[arg(long, default_value_t = 120, value_parser = value_parser!(u16).range(1..=2000))]
    tenants: u16,
    /// Draws each tenant's size, phase and growth
    #[arg(long, default_value_t = 1)]
    seed: u64,
    /// The range of the tenants' growth, in percent a month
    #[arg(long, value_name = "LEAST..MOST", default_value = "-10..30")]
    #[arg(value_parser = growth, allow_hyphen_values = true)]
    growth: [f64; 2],
    /// The hours between one tenant's forecasts
    #[arg(long, default_value_t = 24, value_parser = value_parser!(u16).range(1..=168))]
    forecast_hours: u16,
    /// Print JSON instead of tables
    #[arg(long)]
    json: bool,
}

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
    let settings = Settings {
        days: flags.days.into(),
        nodes: flags.nodes.into(),
        tenants: flags.tenants.into(),
        seed: flags.seed,
        monthly_growth: flags.growth,
        forecast_hours: flags.forecast_hours.into(),
    };
    let report = simulate(&read_traces(&flags.dir)?, settings);
    let text = if flags.json { serde_json::to_string_pretty(&report)? } else { describe(&report) };
    print(text);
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
        Ok(Trace::new(&roost_forecast::read_csv(&std::fs::read(path)?)?)?)
    };
    let context = |path: &Path| format!("nothing was simulated: {}", path.display());
    paths.iter().map(|path| read(path).with_context(|| context(path))).collect()
}

fn describe(report: &Report) -> String {
    let Settings { days, nodes, tenants, seed, .. } = report.settings;
    let [first, last] = report.replicas;
    let verdict = match report.incidents_avoided {
        Some(avoided) => format!(
            "Forecasting has {:.0}% {} throttling incidents than reactive quotas.",
            avoided.abs() * 100.0,
            if avoided < 0.0 { "more" } else { "fewer" }
        ),
        None => "Reactive quotas had no throttling incidents.".into(),
    };
    let headroom = match report.nodes_to_add {
        0 => "The pool kept its headroom throughout.".into(),
        lacking => format!("The pool needed up to {lacking} more nodes to keep its headroom."),
    };
    let (quotas, pool) = (quotas(report).trim_fmt(), pool(report).trim_fmt());
    format!(
        "{days} days, {nodes} nodes, {tenants} tenants from {} traces, seed {seed}; {first} \
         replicas at the start and {last} at the end.\n\n{quotas}\n\n{verdict}\n\n{pool}\n\n{headroom}",
        report.traces
    )
}

fn quotas(report: &Report) -> Table {
    let mut table = Table::new();
    let header = ["QUOTAS", "INCIDENTS", "THROTTLED HOURS", "MEAN RU/S BOUGHT", "RAISES", "CUTS"];
    table.load_style(NOTHING).set_header(header);
    for row in &report.quotas {
        let name = match row.strategy {
            Strategy::Fixed => "fixed",
            Strategy::Reactive => "reactive",
            Strategy::LastWeek => "last week's peak",
            Strategy::Forecasting => "forecasting",
        };
        let figures =
            [row.incidents, row.throttled_hours, row.capacity_bought as u64, row.raises, row.cuts];
        table.add_row([name.into()].into_iter().chain(figures.map(|figure| figure.to_string())));
    }
    table
}

fn pool(report: &Report) -> Table {
    let percent = |share: f64| format!("{:.1}%", share * 100.0);
    let figures = |pool: &PoolReport| {
        [
            ("RU use, standard deviation", percent(pool.ru_stddev)),
            ("RU use, highest", percent(pool.highest_ru_use)),
            ("storage use, standard deviation", percent(pool.storage_stddev)),
            ("storage use, highest", percent(pool.highest_storage_use)),
            ("bytes moved", percent(pool.share_moved_daily)),
            ("moves, all days", pool.moves.to_string()),
            ("nodes over capacity, all days", pool.overloaded_node_days.to_string()),
        ]
    };
    let mut table = Table::new();
    table.load_style(NOTHING).set_header(["THE MEAN DAY", "LEFT ALONE", "RESCHEDULED"]);
    let (without, with) =
        (figures(&report.without_rescheduling), figures(&report.with_rescheduling));
    for ((name, without), (_, with)) in without.into_iter().zip(with) {
        table.add_row([name.into(), without, with]);
    }
    table
}
