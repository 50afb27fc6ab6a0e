//! Text as Redis sees it where it uses C's string functions.

pub fn until_nul(text: &[u8]) -> &[u8] {
    &text[..memchr::memchr(0, text).unwrap_or(text.len())]
}

/// What `%.*s` prints of `text`.
pub fn quotable(text: &[u8], limit: usize) -> &[u8] {
    until_nul(&text[..text.len().min(limit)])
}

pub fn without_line_end(text: &[u8]) -> &[u8] {
    &text[..text.len() - text.iter().rev().take_while(|byte| b"\r\n".contains(byte)).count()]
}
