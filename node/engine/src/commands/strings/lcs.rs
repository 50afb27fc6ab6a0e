//! The longest common subsequence of two strings.
//!
//! The classic table is kept as one bit per cell and filled 64 cells at a time (the bit-vector
//! method of Crochemore and others), so Redis's largest table takes some 16 MiB, not 512.

use bytes::Bytes;
use roost_redis::Reply;

use crate::args::Args;
use crate::commands::fields;
use crate::error::{Error, Result};
use crate::txn::Txn;
use crate::types::string::StoredString;

/// Redis's limit: 512 MiB at four bytes a cell.
const MAX_CELLS: usize = 128 << 20;

/// A narrow table gains nothing from whole words, so each side has a bound too.
const MAX_INPUT_BYTES: usize = 1 << 20;

const WORDS_PER_ELEMENT: usize = 64;

/// Bytes that are adjacent in both strings.
struct Run {
    first_start: usize,
    second_start: usize,
    length: usize,
}

#[derive(Default)]
struct Options {
    length_only: bool,
    indexes: bool,
    min_run_length: i64,
    with_run_length: bool,
}

/// LCS key1 key2 [LEN] [IDX] [MINMATCHLEN length] [WITHMATCHLEN]
pub fn lcs(txn: &mut Txn, mut args: Args) -> Result<Reply> {
    let (first, second) = (open(txn, args.bytes()?)?, open(txn, args.bytes()?)?);
    let options = parse_options(args)?;
    let [rows, columns] = [&first, &second].map(|side| side.as_ref().map_or(0, StoredString::len));
    if (rows + 1) * (columns + 1) > MAX_CELLS || rows.max(columns) > MAX_INPUT_BYTES {
        return Err(Error::new(
            "ERR Insufficient memory, transient memory for LCS exceeds proto-max-bulk-len",
        ));
    }
    txn.reserve(rows * columns.div_ceil(64) * size_of::<u64>())?;
    let read = |side: Option<StoredString>| side.map_or(Ok(Bytes::new()), |s| s.contents(txn));
    let (first, second) = (read(first)?, read(second)?);

    txn.meter.visit((rows * columns.div_ceil(64) + rows + columns) / WORDS_PER_ELEMENT);
    let runs = common_runs(&first, &second);
    let length = Reply::count(runs.iter().map(|run| run.length).sum::<usize>());
    Ok(if options.indexes {
        let shown = runs.iter().filter(|run| run.length as i64 >= options.min_run_length);
        let shown = shown.map(|run| describe(run, options.with_run_length)).collect();
        fields([("matches", Reply::Array(shown)), ("len", length)])
    } else if options.length_only {
        length
    } else {
        let parts = runs.iter().rev().flat_map(|run| &first[run.first_start..][..run.length]);
        Reply::Bulk(parts.copied().collect())
    })
}

fn open(txn: &mut Txn, key: &[u8]) -> Result<Option<StoredString>> {
    StoredString::open(txn, key)
        .or(Err(Error::new("ERR The specified keys must contain string values")))
}

fn parse_options(mut args: Args) -> Result<Options> {
    let mut options = Options::default();
    while !args.is_empty() {
        if args.keyword("LEN") {
            options.length_only = true;
        } else if args.keyword("IDX") {
            options.indexes = true;
        } else if args.keyword("WITHMATCHLEN") {
            options.with_run_length = true;
        } else if args.keyword("MINMATCHLEN") {
            options.min_run_length = args.integer()?;
        } else {
            return Err(Error::SYNTAX);
        }
    }
    if options.length_only && options.indexes {
        return Err(Error::new(
            "ERR If you want both the length and indexes, please just use IDX.",
        ));
    }
    Ok(options)
}

fn describe(run: &Run, with_length: bool) -> Reply {
    let span =
        |start| Reply::Array(vec![Reply::count(start), Reply::count(start + run.length - 1)]);
    let mut parts = vec![span(run.first_start), span(run.second_start)];
    parts.extend(with_length.then(|| Reply::count(run.length)));
    Reply::Array(parts)
}

/// The runs of the subsequence that Redis picks among the longest, last run first.
fn common_runs(first: &[u8], second: &[u8]) -> Vec<Run> {
    let words = second.len().div_ceil(64);
    let table = fill_table(first, second, words);
    let mut runs: Vec<Run> = Vec::new();
    let (mut rows, mut columns) = (first.len(), second.len());
    while rows > 0 && columns > 0 {
        let (row, column) = (rows - 1, columns - 1);
        if first[row] == second[column] {
            let continued =
                runs.pop_if(|run| (run.first_start, run.second_start) == (rows, columns));
            let length = continued.map_or(1, |run| run.length + 1);
            runs.push(Run { first_start: row, second_start: column, length });
            rows = row;
            columns = column;
        } else if table[row * words + column / 64] >> (column % 64) & 1 == 1 {
            columns = column;
        } else {
            rows = row;
        }
    }
    runs
}

/// Bit `j` of row `i` is set if `second[j]` adds nothing to what `first[..=i]` and `second[..j]`
/// have in common.
fn fill_table(first: &[u8], second: &[u8], words: usize) -> Vec<u64> {
    let mut occurrences = vec![0u64; 256 * words];
    for (column, &byte) in second.iter().enumerate() {
        occurrences[usize::from(byte) * words + column / 64] |= 1 << (column % 64);
    }
    let mut table = Vec::with_capacity(first.len() * words);
    let mut row = vec![u64::MAX; words];
    for &byte in first {
        let mut carry = false;
        for (word, matches) in row.iter_mut().zip(&occurrences[usize::from(byte) * words..]) {
            let sum;
            (sum, carry) = word.carrying_add(*word & matches, carry);
            *word = sum | (*word & !matches);
        }
        table.extend_from_slice(&row);
    }
    table
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;

    use super::common_runs;

    fn classic_length(first: &[u8], second: &[u8]) -> usize {
        let mut row = vec![0; second.len() + 1];
        for byte in first {
            let above = row.clone();
            for (at, other) in second.iter().enumerate() {
                row[at + 1] =
                    if byte == other { above[at] + 1 } else { row[at].max(above[at + 1]) };
            }
        }
        row[second.len()]
    }

    proptest! {
        #[test]
        fn runs_are_common_and_longest(first in vec(0..6u8, 0..150), second in vec(0..6u8, 0..150)) {
            let runs = common_runs(&first, &second);
            for run in &runs {
                let in_second = &second[run.second_start..][..run.length];
                prop_assert_eq!(&first[run.first_start..][..run.length], in_second);
            }
            let length: usize = runs.iter().map(|run| run.length).sum();
            prop_assert_eq!(length, classic_length(&first, &second));
        }
    }
}
