//! Turns a file into plain lines. Every line keeps its number, for errors.

use anyhow::{Result, bail, ensure};

use super::MAX_FILE_BYTES;

const ARCHIVES: [(&[u8], &str); 3] = [
    (b"PK\x03\x04", "a workbook or a zip archive; save the metrics as CSV"),
    (b"\xd0\xcf\x11\xe0", "an Excel workbook; save the metrics as CSV"),
    (b"\x1f\x8b", "compressed; unpack it with gunzip"),
];

/// In the result, lines end in `\n`, and each comment is an empty line.
pub fn normalize(bytes: &[u8]) -> Result<String> {
    ensure!(
        bytes.len() <= MAX_FILE_BYTES,
        "the file is over {} MiB; export only the last 30 days, or fewer rows an hour",
        MAX_FILE_BYTES >> 20
    );
    if let Some((_, what)) = ARCHIVES.iter().find(|(magic, _)| bytes.starts_with(magic)) {
        bail!("the file is {what}");
    }
    let text = crate::text::decode(bytes)?;
    let mut plain = String::with_capacity(text.len());
    for line in text.replace("\r\n", "\n").split(['\n', '\r']) {
        let start = plain.len();
        plain.extend(line.chars().filter_map(simplify));
        if is_comment(plain[start..].trim_start()) {
            plain.truncate(start);
        }
        plain.push('\n');
    }
    Ok(plain)
}

/// Typographic and full-width characters become ASCII. Invisible ones are dropped.
fn simplify(character: char) -> Option<char> {
    match character {
        '\x1a' | '\u{200b}'..='\u{200f}' | '\u{feff}' => None,
        '\u{a0}' | '\u{2009}' | '\u{202f}' | '\u{3000}' => Some(' '),
        '\u{2010}'..='\u{2014}' | '\u{2212}' => Some('-'),
        '\u{2019}' => Some('\''),
        '\u{ff01}'..='\u{ff5e}' => char::from_u32(u32::from(character) - 0xfee0),
        other => Some(other),
    }
}

fn is_comment(line: &str) -> bool {
    // A column of row numbers may be headed `#`, and a spreadsheet's errors start with one.
    let cells = ["#,", "#;", "#\t", "#N/A", "#DIV/0!", "#VALUE!", "#REF!", "#NUM!"];
    ["#", "//", "```"].iter().any(|mark| line.starts_with(mark))
        && !cells.iter().any(|cell| line.starts_with(cell))
}
