//! Splits text into cells, and tells the header and the data from what surrounds them.

use anyhow::{Result, anyhow};
use csv::{ReaderBuilder, StringRecord};

use super::names::is_known_name;
use super::number::is_number;
use super::{datetime, error_at, quoted};

const MAX_ROWS: usize = 2_000_000;
const MAX_COLUMNS: usize = 1000;
/// How many rows decide the separator and what each column holds.
const SAMPLE_ROWS: usize = 200;
const SUMMARIES: [&str; 6] = ["total", "grand total", "sum", "average", "mean", "avg"];

pub struct Row {
    pub line: usize,
    cells: StringRecord,
}

impl Row {
    /// Empty beyond the row's end.
    pub fn cell(&self, column: usize) -> &str {
        self.cells.get(column).unwrap_or_default().trim()
    }

    pub fn cells(&self) -> impl Iterator<Item = &str> {
        self.cells.iter().map(str::trim)
    }

    /// Without empty cells at the end.
    pub fn width(&self) -> usize {
        (0..self.cells.len()).rfind(|&at| !self.cell(at).is_empty()).map_or(0, |last| last + 1)
    }

    /// Whether it has a number and a time, which may be a number too.
    fn is_data(&self) -> bool {
        let numbers = self.cells().filter(|cell| is_number(cell)).count();
        numbers >= 2 || numbers == 1 && self.cells().any(|cell| datetime::parse(cell).is_some())
    }
}

fn is_value(cell: &str) -> bool {
    is_number(cell) || datetime::parse(cell).is_some()
}

pub struct Table {
    pub separator: u8,
    pub header: Option<Row>,
    /// Everything below the header.
    pub rows: Vec<Row>,
    /// The first of `rows` that is certainly data.
    first_data: usize,
}

pub fn parse(text: &str) -> Result<Table> {
    let separator = find_separator(text);
    let mut rows = Vec::new();
    split(text, separator, MAX_ROWS + 1, &mut rows)?;
    if let Some(row) = rows.get(MAX_ROWS) {
        let problem = format!("there are over {MAX_ROWS} rows; export only the last 30 days");
        return Err(error_at(row.line, problem));
    }
    let example = "2026-01-31T14:00:00Z,1200";
    let Some(first_data) = rows.iter().position(Row::is_data) else {
        return Err(match rows.get(1).or(rows.first()) {
            None => anyhow!("the file is empty; it needs rows like {example}"),
            Some(row) => {
                let cells: Vec<_> = row.cells().collect();
                let found = quoted(&cells.join(&char::from(separator).to_string()));
                let problem = "no row has both a time and a usage value";
                error_at(row.line, format!("{problem}, as in {example}; this one is {found}"))
            }
        });
    };
    // Titles, groups of columns and units may stand around the header.
    let names = |row: &Row| row.cells().filter(|cell| !cell.is_empty()).count();
    let header = (0..first_data)
        .filter(|&at| rows[at].width() >= 2 && !rows[at].cells().any(is_value))
        .max_by_key(|&at| {
            (rows[at].cells().filter(|c| is_known_name(c)).count(), names(&rows[at]))
        });
    let above = header.map_or(0, |at| at + 1);
    let header = rows.drain(..above).next_back();
    Ok(Table { separator, header, rows, first_data: first_data - above })
}

/// The separator that gives the most rows of data. A comma loses a tie, since commas also occur in
/// numbers. A space is chosen only if nothing else works.
fn find_separator(text: &str) -> u8 {
    let score = |separator| {
        // A fault is reported once the separator is known; the rows up to it still count.
        let mut rows = Vec::new();
        let _ = split(text, separator, SAMPLE_ROWS, &mut rows);
        let count = |test: fn(&Row) -> bool| rows.iter().filter(|row| test(row)).count();
        (count(Row::is_data), count(|row| row.cells.len() > 1))
    };
    // Of equal scores, the last wins.
    let scores = b",|;\t".map(|separator| (score(separator), separator));
    match scores.into_iter().max_by_key(|(score, _)| *score) {
        Some(((0, divided), _)) if score(b' ').0 > divided => b' ',
        best => best.map_or(b',', |(_, separator)| separator),
    }
}

/// Gathers up to `limit` rows that are not blank.
fn split(text: &str, separator: u8, limit: usize, rows: &mut Vec<Row>) -> Result<()> {
    let bytes = text.as_bytes();
    let count = |bytes: &[u8], wanted: u8| bytes.iter().filter(|byte| **byte == wanted).count();
    let mut reader = ReaderBuilder::new()
        .delimiter(separator)
        .has_headers(false)
        .flexible(true)
        .from_reader(bytes);
    let mut record = StringRecord::new();
    let mut offset = 0;
    let mut next_line = 1;
    while rows.len() < limit
        && reader.read_record(&mut record).map_err(|e| error_at(next_line, e.to_string()))?
    {
        // The reader's own line number would be that of the first empty line that it skipped.
        let end = reader.position().byte() as usize;
        let raw = &bytes[offset..end];
        let line = next_line + raw.iter().take_while(|byte| **byte == b'\n').count();
        offset = end;
        next_line += count(raw, b'\n');
        let cells = record.iter().filter(|cell| separator != b' ' || !cell.is_empty());
        let row = Row { line, cells: cells.take(MAX_COLUMNS + 1).collect() };
        if row.cells.len() > MAX_COLUMNS {
            let problem = format!("there are over {MAX_COLUMNS} columns; export time and usage");
            return Err(error_at(line, problem));
        }
        if row.width() > 0 && !row.cell(0).starts_with("sep=") {
            rows.push(row);
        }
        if count(raw, b'"') % 2 == 1 && record.as_slice().contains('\n') {
            return Err(error_at(line, "a quote is never closed; close or remove it"));
        }
    }
    Ok(())
}

impl Table {
    /// The first rows of data.
    pub fn sample(&self) -> &[Row] {
        &self.rows[self.first_data..self.rows.len().min(self.first_data + SAMPLE_ROWS)]
    }

    /// Drops titles, units, repeated headers and totals. Any other row must be readable.
    pub fn keep_data(&mut self, time: usize, usage: usize, notes: &mut Vec<String>) -> Result<()> {
        let first_line = self.rows[self.first_data].line;
        self.rows.retain(|row| {
            if row.line < first_line {
                return is_value(row.cell(time)) || is_number(row.cell(usage));
            }
            let label = row.cell(time).trim_end_matches([':', 's']);
            let is_summary = SUMMARIES.iter().any(|word| label.eq_ignore_ascii_case(word));
            if is_summary && notes.len() < SUMMARIES.len() {
                notes.push(format!("line {}: skipped the row {}", row.line, quoted(label)));
            }
            !is_summary
                && !self.header.as_ref().is_some_and(|header| header.cells().eq(row.cells()))
        });
        self.first_data = 0;
        // An unquoted 1,234 in a file of commas would otherwise be read as 1.
        let Some(first) = self.header.as_ref().or(self.rows.first()) else { return Ok(()) };
        let width = first.cells.len();
        let has_extra_number = |row: &&Row| row.cells().skip(width).any(is_number);
        if self.separator != b' '
            && let Some(row) = self.rows.iter().find(has_extra_number)
        {
            let problem =
                format!("there are {} cells, but {width} on line {}", row.width(), first.line);
            let remedy =
                "put quotes around a value that contains the separator, or name every column";
            return Err(error_at(row.line, format!("{problem}; {remedy}")));
        }
        Ok(())
    }
}
