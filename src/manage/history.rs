//! A tenant's usage, past and expected, as CSV that `roost forecast` reads.

use anyhow::{Result, ensure};
use roost_api::Series;
use roost_forecast::{format_hour, format_usage};

use super::Connection;
use super::flags::{Resource, Usage};

fn fetch(usage: &Usage, connection: &Connection) -> Result<Series> {
    let history = connection.client().history(&usage.name)?;
    Ok(match usage.resource {
        Resource::Ru => history.ru,
        Resource::Storage => history.storage,
    })
}

fn figure(value: Option<f64>) -> String {
    value.map_or(String::new(), |value| format_usage(value, 6))
}

fn csv(header: &str, first_hour: i64, rows: impl Iterator<Item = String>) -> String {
    let rows = (first_hour..).zip(rows).map(|(hour, row)| format!("\n{},{row}", format_hour(hour)));
    header.to_owned() + &rows.collect::<String>()
}

pub fn past(usage: &Usage, connection: &Connection) -> Result<()> {
    connection.show(&fetch(usage, connection)?, |series| {
        let rows = series.usage.iter().zip(&series.quota);
        let rows = rows.map(|(&usage, &quota)| format!("{},{}", figure(usage), figure(quota)));
        csv("time,usage,quota", series.first_hour, rows)
    })
}

pub fn future(usage: &Usage, connection: &Connection) -> Result<()> {
    let series = fetch(usage, connection)?;
    ensure!(
        !series.forecast.is_empty(),
        "{} has no history yet; its first hour must end",
        usage.name
    );
    connection.show(&series, |series| {
        eprintln!("{}", series.findings.as_deref().unwrap_or_default());
        let rows = series.forecast.iter().map(|&value| figure(Some(value)));
        csv("time,usage", series.first_hour + series.usage.len() as i64, rows)
    })
}
