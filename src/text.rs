//! Text files, as people's editors save them.

use anyhow::{Result, ensure};

/// Reads UTF-8, or UTF-16 that begins with a byte order mark. The mark is dropped.
pub fn decode(bytes: &[u8]) -> Result<String> {
    let (text, _, is_damaged) = encoding_rs::UTF_8.decode(bytes);
    ensure!(!is_damaged, "it is not UTF-8 text; save it as UTF-8");
    Ok(text.into_owned())
}

pub fn read(path: &std::path::Path) -> Result<String> {
    decode(&std::fs::read(path)?)
}
