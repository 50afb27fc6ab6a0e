//! LZF decompression. The `lzf` crate is deprecated, and allocates the announced length up front.
//!
//! ```text
//! 000nnnnn bytes               n + 1 literal bytes
//! nnnddddd [more] dddddddd     n + 2 bytes from d + 1 back; `more` is added to an n of 7
//! ```

/// The farthest that a reference reaches back.
const WINDOW_BYTES: usize = 8 << 10;

/// Takes its input in portions that may end anywhere.
pub struct Expander {
    /// The start of an instruction whose end has not come.
    unfinished: Vec<u8>,
    out: Vec<u8>,
    /// What `out` must come to in the end.
    length: u64,
}

impl Expander {
    pub fn new(length: u64) -> Self {
        Self { unfinished: Vec::new(), out: Vec::new(), length }
    }

    /// `None` if the input is broken.
    pub fn feed(&mut self, input: &[u8]) -> Option<()> {
        let joined = (!self.unfinished.is_empty()).then(|| [&self.unfinished, input].concat());
        let mut input = joined.as_deref().unwrap_or(input);
        let out = &mut self.out;
        while let Some(&control) = input.first() {
            let count = usize::from(control >> 5);
            let low_bits = usize::from(control & 0x1f);
            let size = if count == 0 { 2 + low_bits } else { 2 + usize::from(count == 7) };
            let Some(instruction) = input.split_off(..size) else { break };
            if count == 0 {
                out.extend_from_slice(&instruction[1..]);
            } else {
                let more = if count == 7 { instruction[1].into() } else { 0 };
                let end = out.len() + count + 2 + more;
                let distance = (low_bits << 8 | usize::from(instruction[size - 1])) + 1;
                let start = out.len().checked_sub(distance)?;
                // A reference may overlap what it produces, and then repeats.
                while out.len() < end {
                    out.extend_from_within(start..out.len().min(start + end - out.len()));
                }
            }
            if out.len() as u64 > self.length {
                return None;
            }
        }
        self.unfinished = input.to_vec();
        Some(())
    }

    /// The next `size` bytes, once no reference can reach them.
    pub fn take(&mut self, size: usize) -> Option<Vec<u8>> {
        (self.out.len().saturating_sub(WINDOW_BYTES) >= size).then(|| {
            self.length -= size as u64;
            let rest = self.out.split_off(size);
            std::mem::replace(&mut self.out, rest)
        })
    }

    /// What has not been taken. `None` unless the input expanded to exactly the announced length.
    pub fn finish(self) -> Option<Vec<u8>> {
        (self.unfinished.is_empty() && self.out.len() as u64 == self.length).then_some(self.out)
    }
}

#[cfg(test)]
mod tests {
    use super::Expander;

    fn expand(input: &[u8], length: u64) -> Option<Vec<u8>> {
        let mut expander = Expander::new(length);
        input.chunks(2).try_for_each(|portion| expander.feed(portion))?;
        expander.finish()
    }

    #[test]
    fn an_overlapping_reference_repeats() {
        assert_eq!(expand(b"\x02abc\xe0\x02\x02\x00!", 15).unwrap(), b"abcabcabcabcab!");
    }

    #[test]
    fn refuses_what_is_cut_short_reaches_outside_or_has_another_length() {
        let cases: [(&[u8], _); 5] =
            [(b"\x02ab", 3), (b"\0a\xe0", 10), (b"\0a\x20\x01", 4), (b"\x01ab", 1), (b"\x01ab", 3)];
        for (input, length) in cases {
            assert_eq!(expand(input, length), None, "{input:?}");
        }
    }
}
