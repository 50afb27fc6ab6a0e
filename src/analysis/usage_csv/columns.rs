//! Decides which columns hold the time, the usage and the quota.

use anyhow::Result;

use super::datetime::{self, unix_millisecond};
use super::names::{QUOTA_NAMES, TIME_NAMES, USAGE_NAMES, mentions, words};
use super::number::{is_missing, is_number};
use super::table::Table;
use super::{ReadOptions, error_at, quoted};

const ROW_NUMBER_NAMES: [&str; 5] = ["", "id", "index", "row", "no"];

pub struct Columns {
    pub time: usize,
    /// The time of day, if `time` has only dates.
    pub clock: Option<usize>,
    pub usage: usize,
    pub quota: Option<usize>,
}

pub fn choose(table: &Table, options: &ReadOptions) -> Result<Columns> {
    let width =
        table.sample().iter().chain(&table.header).map(|row| row.width()).max().unwrap_or(0);
    // If spaces separate the cells, a name may have been split, and then the header is of no use.
    let header =
        table.header.as_ref().filter(|row| table.separator != b' ' || row.width() == width);
    let names = (0..width).map(|at| header.map_or("", |header| header.cell(at))).collect();
    let line = header.unwrap_or(&table.sample()[0]).line;
    let mut chooser = Chooser { table, names, line, free: (0..width).collect() };

    let time = chooser.named_by_flag(options.time_column.as_deref(), "time")?;
    let usage = chooser.named_by_flag(options.usage_column.as_deref(), "usage")?;
    let quota = chooser.named_by_flag(options.quota_column.as_deref(), "quota")?;
    let time = time.map_or_else(|| chooser.time(), Ok)?;
    let clock = chooser.clock(time)?;
    let quota = quota.map_or_else(|| chooser.quota(), |at| Ok(Some(at)))?;
    let usage = usage.map_or_else(|| chooser.usage(), Ok)?;
    Ok(Columns { time, clock, usage, quota })
}

struct Chooser<'a> {
    table: &'a Table,
    names: Vec<&'a str>,
    /// Of the header, or else of the first row.
    line: usize,
    /// The columns that have no role yet.
    free: Vec<usize>,
}

impl Chooser<'_> {
    /// The column that the flag for `role` names, if it was given.
    fn named_by_flag(&mut self, wanted: Option<&str>, role: &str) -> Result<Option<usize>> {
        let Some(wanted) = wanted else { return Ok(None) };
        let mut found = self.free_where(|at| self.names[at] == wanted);
        if found.is_empty() {
            let is_named = |at: usize| self.is_called(at, &words(wanted).join(" "));
            found = self.free_where(|at| wanted.parse() == Ok(at + 1) || is_named(at));
        }
        if found.is_empty() {
            let wanted = quoted(wanted);
            let free = self.list(&self.free);
            let problem = format!("--{role}-column {wanted} is not among the columns: {free}");
            return Err(error_at(self.line, problem));
        }
        self.assign(&found, role).map(Some)
    }

    fn time(&mut self) -> Result<usize> {
        let is_named = |at: usize| mentions(self.names[at], &TIME_NAMES);
        let is_unix = |cell: &str| cell.parse().ok().and_then(unix_millisecond).is_some();
        let dates = self.free_where(|at| self.mostly(at, |cell| datetime::parse(cell).is_some()));
        let exact = |at: usize| TIME_NAMES[..3].iter().any(|name| self.is_called(at, name));
        let found = first_not_empty([
            dates.iter().copied().filter(|&at| exact(at)).collect(),
            dates,
            self.free_where(|at| is_named(at) && self.mostly(at, is_unix)),
            self.free_where(exact),
            self.free_where(is_named),
            self.free_where(|at| self.mostly(at, is_unix)),
        ]);
        self.assign(&found, "time")
    }

    fn clock(&mut self, time: usize) -> Result<Option<usize>> {
        if self
            .mostly(time, |cell| datetime::parse(cell).is_some_and(|datetime| datetime.has_clock))
        {
            return Ok(None);
        }
        let is_clock = |cell: &str| datetime::parse(&format!("2000-01-01 {cell}")).is_some();
        let is_hour = |at: usize| self.is_called(at, "hour") || self.is_called(at, "time");
        let found = self.free_where(|at| {
            self.mostly(at, |cell| (cell.contains(':') || is_hour(at)) && is_clock(cell))
        });
        match found[..] {
            [] => Ok(None),
            [_] => self.assign(&found, "time").map(Some),
            _ => {
                let columns = self.list(&found);
                let problem = format!("the time of day could be any of {columns}; keep only one");
                Err(error_at(self.line, problem))
            }
        }
    }

    fn quota(&mut self) -> Result<Option<usize>> {
        let found = first_not_empty([
            self.free_where(|at| self.is_called(at, "quota")),
            self.free_where(|at| {
                let name = self.names[at];
                mentions(name, &QUOTA_NAMES)
                    && !mentions(name, &USAGE_NAMES)
                    && self.mostly(at, is_number)
            }),
        ]);
        if found.is_empty() { Ok(None) } else { self.assign(&found, "quota").map(Some) }
    }

    fn usage(&mut self) -> Result<usize> {
        let numbers = self.free_where(|at| self.mostly(at, is_number));
        let among = |test: &dyn Fn(usize) -> bool| {
            numbers.iter().copied().filter(|&at| test(at)).collect::<Vec<_>>()
        };
        let found = first_not_empty([
            self.free_where(|at| self.is_called(at, "usage")),
            among(&|at| mentions(self.names[at], &USAGE_NAMES)),
            among(&|at| !self.numbers_the_rows(at)),
            among(&|at| self.names[at].is_empty() && self.free.len() == 1),
        ]);
        self.assign(&found, "usage")
    }

    fn numbers_the_rows(&self, column: usize) -> bool {
        let numbers = self.table.sample().iter().map(|row| row.cell(column).parse::<u32>().ok());
        let mut steps = numbers.clone().zip(numbers.skip(1));
        ROW_NUMBER_NAMES.iter().any(|name| self.is_called(column, name))
            && self.table.header.is_some()
            && steps.all(|(a, b)| a.is_some() && a.and_then(|a| a.checked_add(1)) == b)
    }

    fn is_called(&self, column: usize, name: &str) -> bool {
        words(self.names[column]).join(" ") == name
    }

    /// Whether most of the column's values pass `test`. The rest get errors of their own later.
    fn mostly(&self, column: usize, test: impl Fn(&str) -> bool) -> bool {
        let cells = self.table.sample().iter().map(|row| row.cell(column));
        let values: Vec<_> = cells.filter(|cell| !is_missing(cell)).collect();
        !values.is_empty() && 2 * values.iter().filter(|cell| test(cell)).count() >= values.len()
    }

    fn free_where(&self, test: impl Fn(usize) -> bool) -> Vec<usize> {
        self.free.iter().copied().filter(|&at| test(at)).collect()
    }

    /// Gives `role` to the only candidate.
    fn assign(&mut self, candidates: &[usize], role: &str) -> Result<usize> {
        let problem = match *candidates {
            [only] => {
                self.free.retain(|&at| at != only);
                return Ok(only);
            }
            [] => format!("no column looks like the {role}"),
            _ => format!("the {role} could be any of the columns {}", self.list(candidates)),
        };
        let remedy = format!("choose one with --{role}-column NAME, or its number");
        Err(error_at(self.line, format!("{problem}; {remedy}")))
    }

    fn list(&self, columns: &[usize]) -> String {
        let describe = |&at: &usize| match self.names[at] {
            "" => (at + 1).to_string(),
            name => format!("{} {}", at + 1, quoted(name)),
        };
        columns.iter().take(20).map(describe).collect::<Vec<_>>().join(", ")
    }
}

fn first_not_empty<const N: usize>(choices: [Vec<usize>; N]) -> Vec<usize> {
    choices.into_iter().find(|columns| !columns.is_empty()).unwrap_or_default()
}
