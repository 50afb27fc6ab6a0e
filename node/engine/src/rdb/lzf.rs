//! LZF decompression. The `lzf` crate is deprecated, and allocates the announced length up front.
//!
//! ```text
//! 000nnnnn bytes               n + 1 literal bytes
//! nnnddddd [more] dddddddd     n + 2 bytes from d + 1 back; `more` is added to an n of 7
//! ```

/// `None` unless `input` expands to exactly `length` bytes.
pub fn expand(mut input: &[u8], length: usize) -> Option<Vec<u8>> {
    let mut out = Vec::new();
    while let Some(&control) = input.split_off_first() {
        let (count, low_bits) = (usize::from(control >> 5), usize::from(control & 0x1f));
        if count == 0 {
            out.extend_from_slice(input.split_off(..=low_bits)?);
        } else {
            let mut next = || input.split_off_first().copied().map(usize::from);
            let end = out.len() + count + 2 + if count == 7 { next()? } else { 0 };
            let start = out.len().checked_sub((low_bits << 8 | next()?) + 1)?;
            // A reference may overlap what it produces, and then repeats.
            while out.len() < end {
                out.extend_from_within(start..out.len().min(start + end - out.len()));
            }
        }
        if out.len() > length {
            return None;
        }
    }
    (out.len() == length).then_some(out)
}

#[cfg(test)]
mod tests {
    use super::expand;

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
