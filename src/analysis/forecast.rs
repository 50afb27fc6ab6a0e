//! `roost forecast`: the cluster's forecaster, on a file.

use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use roost_forecast::{Forecast, forecast, format_hour, format_usage};

use super::usage_csv::{self, MAX_FILE_BYTES, ReadOptions};
use super::{plot, write};

#[derive(clap::Args)]
pub struct Flags {
    /// A CSV file with a time and a usage on each row, or - for standard input
    #[arg(value_name = "FILE.csv")]
    file: PathBuf,
    /// Print a chart instead of CSV. With =FILE.svg, print the CSV and write the chart to that file
    #[arg(long, value_name = "FILE.svg", require_equals = true, value_parser = picture_path)]
    plot: Option<Option<PathBuf>>,
    /// Print the periods, shifts and outliers that were found, on standard error
    #[arg(long)]
    explain: bool,
    #[command(flatten)]
    options: ReadOptions,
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
    let reading = usage_csv::read(&bytes, &flags.options).with_context(|| name.to_string())?;
    let forecast = forecast(&reading.history).with_context(|| format!("{name} has no usage"))?;

    let findings = if flags.explain { forecast.findings.phrases() } else { Vec::new() };
    for remark in reading.notes.iter().chain(&findings) {
        write(io::stderr(), &format!("{name}: {remark}\n"))?;
    }
    if let Some(Some(path)) = &flags.plot {
        let picture = plot::svg(&reading.history, &forecast)?;
        std::fs::write(path, picture)
            .with_context(|| format!("cannot write {}", path.display()))?;
    }
    let output = match flags.plot {
        Some(None) => {
            let width = std::env::var("COLUMNS").ok().and_then(|columns| columns.parse().ok());
            plot::terminal(&reading.history, &forecast, width.unwrap_or(80))
        }
        _ => to_csv(&forecast),
    };
    write(io::stdout(), &output).context("cannot print the forecast")
}

/// Stops just past the limit, which the reader then reports.
fn read(source: impl Read) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    source.take(MAX_FILE_BYTES as u64 + 1).read_to_end(&mut bytes)?;
    Ok(bytes)
}

fn to_csv(forecast: &Forecast) -> String {
    let row = |(hour, &usage)| format!("{},{}\n", format_hour(hour), format_usage(usage, 6));
    let rows: String = (forecast.first_hour..).zip(&forecast.usage).map(row).collect();
    format!("time,usage\n{rows}")
}
