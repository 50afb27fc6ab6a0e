//! From bytes to plain lines. Every line keeps its number.

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};

use super::{MAX_FILE_BYTES, ReadError};

const ARCHIVES: [(&[u8], &str); 3] = [
    (b"PK\x03\x04", "a workbook or a zip archive; save the sheet as CSV"),
    (b"\xd0\xcf\x11\xe0", "an Excel workbook; save the sheet as CSV"),
    (b"\x1f\x8b", "compressed; unpack it with gunzip"),
];

/// Lines end in `\n`, and comments are empty lines.
pub fn decode(bytes: &[u8]) -> Result<String, ReadError> {
    if bytes.len() > MAX_FILE_BYTES {
        return Err(ReadError::of_file(format!(
            "the file is over {} MiB; export only the last 30 days, or fewer rows an hour",
            MAX_FILE_BYTES >> 20
        )));
    }
    if let Some((_, what)) = ARCHIVES.iter().find(|(magic, _)| bytes.starts_with(magic)) {
        return Err(ReadError::of_file(format!("the file is {what}")));
    }
    // A byte order mark overrides the guess.
    let (text, ..) = guess_encoding(bytes).decode(bytes);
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

fn guess_encoding(bytes: &[u8]) -> &'static Encoding {
    let start = &bytes[..bytes.len().min(512)];
    let mostly_zero = |first: usize| {
        4 * start.iter().skip(first).step_by(2).filter(|byte| **byte == 0).count() > start.len()
    };
    match std::str::from_utf8(bytes) {
        _ if mostly_zero(1) => UTF_16LE,
        _ if mostly_zero(0) => UTF_16BE,
        Ok(_) => UTF_8,
        // It covers Latin-1, and digits survive it in any other code page.
        Err(_) => WINDOWS_1252,
    }
}

/// Typographic and full-width characters become their ASCII twins; invisible ones go.
fn simplify(character: char) -> Option<char> {
    match character {
        '\0' | '\x1a' | '\u{200b}'..='\u{200f}' | '\u{feff}' => None,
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
