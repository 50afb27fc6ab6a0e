//! `roost forecast`: the cluster's forecaster, on a file.

use std::fs::File;
use std::io::{self, ErrorKind, Read, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use clap::builder::{PossibleValuesParser, TypedValueParser};
use roost_forecast::{
    DateOrder, Decimal, Duplicates, MAX_FILE_BYTES, ReadOptions, forecast, plot, read_csv_with,
};

#[derive(clap::Args)]
pub struct Flags {
    /// A time and a usage on each row; - for standard input
    #[arg(value_name = "FILE.csv")]
    file: PathBuf,
    /// Draw in the terminal in place of the CSV, or with =FILE.svg write a picture as well
    #[arg(long, value_name = "FILE.svg", require_equals = true, value_parser = picture_path)]
    plot: Option<Option<PathBuf>>,
    /// Say on standard error what the forecaster found
    #[arg(long)]
    explain: bool,
    /// The column of times, by name or by number from 1
    #[arg(long, value_name = "COLUMN")]
    time_column: Option<String>,
    /// The column to forecast
    #[arg(long, value_name = "COLUMN")]
    usage_column: Option<String>,
    /// The column of quotas, which shows up faulty measurements
    #[arg(long, value_name = "COLUMN")]
    quota_column: Option<String>,
    /// Rows are counts: add them up by the hour instead of averaging them
    #[arg(long)]
    sum: bool,
    /// How to read 01/02/2026, if the file does not settle it
    #[arg(long, value_name = "ORDER", value_parser = one_of(DATE_ORDERS))]
    date_order: Option<DateOrder>,
    /// The decimal mark, if the file does not settle it
    #[arg(long, value_name = "MARK", value_parser = one_of(DECIMALS))]
    decimal: Option<Decimal>,
    /// How to merge rows that have the same time and different values
    #[arg(long, value_name = "RULE", value_parser = one_of(DUPLICATES))]
    duplicates: Option<Duplicates>,
}

type Choices<T> = &'static [(&'static str, T)];

const DATE_ORDERS: Choices<DateOrder> =
    &[("day-first", DateOrder::DayFirst), ("month-first", DateOrder::MonthFirst)];
const DECIMALS: Choices<Decimal> = &[("point", Decimal::Point), ("comma", Decimal::Comma)];
const DUPLICATES: Choices<Duplicates> = &[
    ("mean", Duplicates::Mean),
    ("sum", Duplicates::Sum),
    ("max", Duplicates::Max),
    ("last", Duplicates::Last),
];

fn one_of<T: Copy + Send + Sync>(choices: Choices<T>) -> impl TypedValueParser<Value = T> {
    PossibleValuesParser::new(choices.iter().map(|(name, _)| *name)).try_map(move |given| {
        let choice = choices.iter().find(|(name, _)| *name == given);
        choice.map(|(_, value)| *value).ok_or("no such choice")
    })
}

/// The check also keeps `--plot=usage.csv` from overwriting the data.
fn picture_path(text: &str) -> Result<PathBuf, &'static str> {
    let is_svg = text.to_ascii_lowercase().ends_with(".svg");
    is_svg.then(|| text.into()).ok_or("pictures are SVG, so the name must end in .svg")
}

pub fn run(flags: &Flags) -> Result<()> {
    let is_stdin = flags.file == Path::new("-");
    let name = if is_stdin { "standard input".into() } else { flags.file.to_string_lossy() };
    let bytes = if is_stdin { read(io::stdin()) } else { File::open(&flags.file).and_then(read) };
    let bytes = bytes.with_context(|| format!("cannot read {name}"))?;
    let options = ReadOptions {
        time_column: flags.time_column.clone(),
        usage_column: flags.usage_column.clone(),
        quota_column: flags.quota_column.clone(),
        date_order: flags.date_order,
        decimal: flags.decimal,
        duplicates: flags.duplicates,
        sum: flags.sum,
    };
    let reading = read_csv_with(&bytes, &options).with_context(|| name.to_string())?;
    let forecast = forecast(&reading.history).with_context(|| format!("{name} has no usage"))?;

    let findings = if flags.explain { forecast.findings.phrases() } else { Vec::new() };
    for remark in reading.notes.iter().chain(&findings) {
        print(io::stderr(), &format!("{name}: {remark}\n"))?;
    }
    if let Some(Some(path)) = &flags.plot {
        plot::svg(&reading.history, &forecast)
            .and_then(|picture| std::fs::write(path, picture))
            .with_context(|| format!("cannot write {}", path.display()))?;
    }
    let output = match flags.plot {
        Some(None) => {
            let width = std::env::var("COLUMNS").ok().and_then(|columns| columns.parse().ok());
            plot::terminal(&reading.history, &forecast, width.unwrap_or(80))
        }
        _ => forecast.to_csv(),
    };
    print(io::stdout(), &output)
}

/// Stops just past the limit, which the reader then reports.
fn read(source: impl Read) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    source.take(MAX_FILE_BYTES as u64 + 1).read_to_end(&mut bytes)?;
    Ok(bytes)
}

/// A reader that has seen enough, as `head` soon has, is no failure.
fn print(mut stream: impl Write, text: &str) -> Result<()> {
    match stream.write_all(text.as_bytes()) {
        Err(error) if error.kind() == ErrorKind::BrokenPipe => Ok(()),
        result => result.context("cannot print the forecast"),
    }
}
