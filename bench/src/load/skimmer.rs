//! Finds where RESP2 replies end, and keeps nothing of them.

use std::io;

use roost_redis::integer;

#[derive(Debug)]
pub enum Outcome<'a> {
    Value,
    Null,
    Error(&'a [u8]),
}

#[derive(Default)]
pub struct Skimmer {
    /// The start of a line whose end has not arrived.
    line: Vec<u8>,
    /// Of a string, with its line end.
    bytes_to_skip: usize,
    /// Of the reply that is under way, apart from a string that is being skipped.
    missing_items: usize,
}

impl Skimmer {
    pub fn skim(&mut self, mut input: &[u8], mut ended: impl FnMut(Outcome)) -> io::Result<()> {
        while !input.is_empty() {
            if self.bytes_to_skip > 0 {
                let skipped = self.bytes_to_skip.min(input.len());
                self.bytes_to_skip -= skipped;
                input = &input[skipped..];
                if self.bytes_to_skip == 0 && self.missing_items == 0 {
                    ended(Outcome::Value);
                }
                continue;
            }
            let Some(end) = memchr::memchr(b'\n', input) else {
                self.line.extend_from_slice(input);
                break;
            };
            let mut line = &input[..end];
            input = &input[end + 1..];
            if !self.line.is_empty() {
                self.line.extend_from_slice(line);
                line = &self.line;
            }
            let is_nested = self.missing_items > 0;
            self.missing_items = self.missing_items.saturating_sub(1);
            let length = |digits| usize::try_from(integer::parse(digits)?).ok();
            let outcome = match line {
                b"$-1\r" | b"*-1\r" => Some(Outcome::Null),
                [b'+' | b':', ..] => Some(Outcome::Value),
                [b'-', text @ .., b'\r'] => Some(Outcome::Error(text)),
                [b'$', digits @ .., b'\r'] => length(digits).map(|bytes| {
                    self.bytes_to_skip = bytes + 2;
                    Outcome::Value
                }),
                [b'*', digits @ .., b'\r'] => length(digits).map(|items| {
                    self.missing_items += items;
                    Outcome::Value
                }),
                _ => None,
            };
            let outcome = outcome.ok_or_else(|| io::Error::other("a reply is not RESP2"))?;
            if self.bytes_to_skip == 0 && self.missing_items == 0 {
                ended(if is_nested { Outcome::Value } else { outcome });
            }
            self.line.clear();
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn replies_end_in_the_same_places_however_they_arrive() {
        let input =
            b"+OK\r\n$4\r\n\r\n-x\r\n$-1\r\n*2\r\n*1\r\n$0\r\n\r\n$-1\r\n-ERR no\r\n*0\r\n:7\r\n";
        for size in 1..=input.len() {
            let mut skimmer = Skimmer::default();
            let mut seen = Vec::new();
            for chunk in input.chunks(size) {
                let describe = |outcome: Outcome| match outcome {
                    Outcome::Error(text) => String::from_utf8_lossy(text).into_owned(),
                    outcome => format!("{outcome:?}"),
                };
                skimmer.skim(chunk, |outcome| seen.push(describe(outcome))).unwrap();
            }
            assert_eq!(seen, ["Value", "Value", "Null", "Value", "ERR no", "Value", "Value"]);
        }
    }
}
