//! The commands that run the forecaster, the autoscaler and the rescheduler.

pub mod forecast;
mod plot;
mod pool_json;
pub mod rebalance;
pub mod simulate;
mod usage_csv;

use std::io::{ErrorKind, Write};

use comfy_table::{Table, presets};

/// It is no failure if the reader has closed the pipe, as `head` does.
fn write(mut stream: impl Write, text: &str) -> std::io::Result<()> {
    match stream.write_all(text.as_bytes()) {
        Err(error) if error.kind() == ErrorKind::BrokenPipe => Ok(()),
        result => result,
    }
}

fn table<const N: usize>(header: [&str; N], rows: impl IntoIterator<Item = [String; N]>) -> String {
    Table::new().load_style(presets::NOTHING).set_header(header).add_rows(rows).trim_fmt()
}

fn percent(share: f64) -> String {
    format!("{:.1}%", share * 100.0)
}
