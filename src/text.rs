//! Text files, as people's editors save them.

use anyhow::{Result, bail, ensure};

/// Reads UTF-8, or UTF-16 that begins with a byte order mark. The mark is dropped.
pub fn decode(bytes: &[u8]) -> Result<String> {
    let (text, encoding, is_damaged) = encoding_rs::UTF_8.decode(bytes);
    if is_damaged {
        let sound = text.chars().take_while(|&it| it != char::REPLACEMENT_CHARACTER);
        let line = 1 + sound.filter(|&it| it == '\n').count();
        bail!("line {line}: this is not {} text; save the file as UTF-8", encoding.name());
    }
    ensure!(
        !text.contains('\0'),
        "it has NUL bytes, like UTF-16 with no byte order mark; save the file as UTF-8"
    );
    Ok(text.into_owned())
}

pub fn read(path: &std::path::Path) -> Result<String> {
    decode(&std::fs::read(path)?)
}
