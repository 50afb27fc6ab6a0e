//! A simulation's report, for people to read.

use super::placement::PoolReport;
use super::quotas::{QuotaReport, Strategy};
use super::{Report, Settings};
use crate::analysis::{percent, table};

const QUOTA_HEADER: [&str; 6] =
    ["QUOTAS", "INCIDENTS", "THROTTLED HOURS", "MEAN RU/S BOUGHT", "RAISES", "CUTS"];

pub fn describe(report: &Report) -> String {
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
    let quotas = table(QUOTA_HEADER, report.quotas.iter().map(quota_row));
    let pool = pool_table(report);
    format!(
        "{days} days, {nodes} nodes, {tenants} tenants from {} traces, seed {seed}; {first} \
         replicas at the start and {last} at the end.\n\n{quotas}\n\n{verdict}\n\n{pool}\n\n{headroom}",
        report.traces
    )
}

fn quota_row(row: &QuotaReport) -> [String; 6] {
    let name = match row.strategy {
        Strategy::Fixed => "fixed",
        Strategy::Reactive => "reactive",
        Strategy::LastWeek => "last week's peak",
        Strategy::Forecasting => "forecasting",
    };
    let [incidents, hours, bought, raises, cuts] =
        [row.incidents, row.throttled_hours, row.capacity_bought as u64, row.raises, row.cuts]
            .map(|figure| figure.to_string());
    [name.into(), incidents, hours, bought, raises, cuts]
}

fn pool_table(report: &Report) -> String {
    let row = |name: &str, figure: fn(&PoolReport) -> String| {
        [name.into(), figure(&report.without_rescheduling), figure(&report.with_rescheduling)]
    };
    let rows = [
        row("RU use, standard deviation", |it| percent(it.ru_stddev)),
        row("RU use, highest", |it| percent(it.highest_ru_use)),
        row("storage use, standard deviation", |it| percent(it.storage_stddev)),
        row("storage use, highest", |it| percent(it.highest_storage_use)),
        row("bytes moved", |it| percent(it.share_moved_daily)),
        row("moves, all days", |it| it.moves.to_string()),
        row("nodes over capacity, all days", |it| it.overloaded_node_days.to_string()),
    ];
    table(["THE MEAN DAY", "LEFT ALONE", "RESCHEDULED"], rows)
}
