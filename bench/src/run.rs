//! One invocation: its options, and its report, which is printed as Markdown while it runs.

use std::cell::{Cell, RefCell};
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::{Duration, Instant};

use anyhow::Result;
use clap::Args;

#[derive(Args)]
pub struct Options {
    /// The directory that has valkey-server and kvrocks
    #[arg(long)]
    pub peers: PathBuf,
    /// Redis 8's redis-server
    #[arg(long, value_name = "PROGRAM")]
    pub redis: PathBuf,
    /// Only rows whose name has this text, where rows can run alone. May be repeated
    #[arg(long, value_name = "TEXT")]
    only: Vec<String>,
    /// Run the suites' experiments briefly on tiny data, only to see that they work
    #[arg(long)]
    quick: bool,
    /// Alternating runs for each median, in the speed suite [default: 3 to 5]
    #[arg(long, value_parser = clap::value_parser!(u16).range(1..))]
    rounds: Option<u16>,
    /// Run neighbours on a playground instead of `roost serve`
    #[arg(long)]
    pub playground: bool,
    /// Where to draw the plots [default: docs/plots, or nowhere with --quick]
    #[arg(long, value_name = "DIR")]
    plots: Option<PathBuf>,
}

pub struct Run {
    pub options: Options,
    columns: Cell<usize>,
    met: Cell<usize>,
    missed: Cell<usize>,
    failures: Cell<usize>,
    /// Printed after the table.
    notes: RefCell<Vec<String>>,
}

impl Run {
    pub fn new(options: Options) -> Self {
        let [columns, met, missed, failures] = Default::default();
        Self { options, columns, met, missed, failures, notes: RefCell::default() }
    }

    pub fn scaled<T>(&self, full: T, quick: T) -> T {
        if self.options.quick { quick } else { full }
    }

    pub fn rounds(&self, usual: usize) -> usize {
        self.options.rounds.map_or(self.scaled(usual, 1), usize::from)
    }

    pub fn seconds(&self, full: f64, quick: f64) -> Duration {
        Duration::from_secs_f64(self.scaled(full, quick))
    }

    pub fn wants(&self, row: &str) -> bool {
        let only = &self.options.only;
        only.is_empty() || only.iter().any(|text| row.to_lowercase().contains(&text.to_lowercase()))
    }

    pub fn plots(&self) -> Option<PathBuf> {
        self.options.plots.clone().or(self.scaled(Some("docs/plots".into()), None))
    }

    pub fn experiment(&self, name: &str, experiment: impl FnOnce() -> Result<()>) {
        println!("## {name}\n");
        let started = Instant::now();
        if let Err(error) = experiment() {
            self.fail(name, &error);
        }
        self.print_notes();
        println!("\nTook {:.0} s.\n", started.elapsed().as_secs_f64());
    }

    /// Here and in rows, cells are separated by ` | `.
    pub fn table(&self, caption: &str, heading: &str) {
        self.print_notes();
        self.columns.set(heading.split('|').count());
        println!("{caption}\n\n| {heading} |\n|---|{}", "--:|".repeat(self.columns.get() - 1));
    }

    /// A row that fails does not stop the others.
    pub fn row(&self, name: &str, cells: impl FnOnce() -> Result<String>) {
        let cells = cells().unwrap_or_else(|error| {
            self.fail(name, &error);
            format!("FAILED{}", " |".repeat(self.columns.get() - 2))
        });
        println!("| {name} | {cells} |");
    }

    pub fn row_if_wanted(&self, name: &str, cells: impl FnOnce() -> Result<String>) {
        if self.wants(name) {
            self.row(name, cells);
        }
    }

    /// A row of a table with the columns [`Run::CHECKS`].
    pub fn check(&self, name: &str, measured: String, target: &str, is_met: bool) {
        self.row(name, || Ok(format!("{measured} | {target} | {}", self.verdict(is_met))));
    }

    pub const CHECKS: &str = "figure | measured | target | met";

    pub fn verdict(&self, is_met: bool) -> &'static str {
        let (count, word) = if is_met { (&self.met, "yes") } else { (&self.missed, "NO") };
        count.update(|count| count + 1);
        word
    }

    pub fn note(&self, note: String) {
        self.notes.borrow_mut().push(note);
    }

    pub fn finish(self) -> ExitCode {
        let [met, missed, failures] = [self.met, self.missed, self.failures].map(Cell::into_inner);
        if met + missed + failures > 0 {
            let caveat =
                if self.options.quick { " A quick run's figures mean nothing." } else { "" };
            println!("Targets met: {met}. Missed: {missed}. Failed to run: {failures}.{caveat}");
        }
        if failures == 0 { ExitCode::SUCCESS } else { ExitCode::FAILURE }
    }

    fn fail(&self, what: &str, error: &anyhow::Error) {
        self.failures.update(|count| count + 1);
        self.note(format!("FAILED, {what}: {error:#}"));
    }

    fn print_notes(&self) {
        self.notes.take().iter().for_each(|note| println!("\n{note}"));
    }
}
