//! The patterns of KEYS and SCAN's MATCH.

use memchr::memmem;

/// Searching for a literal passes this many bytes in a step.
const SKIPPED_BYTES_PER_STEP: usize = 8;

/// Takes time proportional to the product of the two lengths at worst, so a client must not
/// choose both: use [`matches_within`] then.
pub fn matches(pattern: &[u8], text: &[u8]) -> bool {
    let mut unlimited = u64::MAX;
    matches_within(pattern, text, &mut unlimited) == Some(true)
}

/// Gives `None`, and leaves no steps, if `steps_left` are too few. A step takes a few nanoseconds.
/// A pattern of only stars and literals takes about a step per byte of it and of the text, or fewer.
pub fn matches_within(pattern: &[u8], text: &[u8], steps_left: &mut u64) -> Option<bool> {
    let mut spend = |steps: usize| {
        let left = steps_left.checked_sub(steps as u64 + 1);
        *steps_left = left.unwrap_or(0);
        left
    };
    // In Redis the empty text matches only the empty pattern; callers treat a lone `*` apart.
    if text.is_empty() {
        return spend(0).map(|_| pattern.is_empty());
    }
    let mut at = 0;
    let mut position = 0;
    // Only the latest `*` ever needs to take more text.
    let mut retry = None;
    loop {
        if pattern.get(at) == Some(&b'*') {
            let literal = literal_start(&pattern[at + 1..]);
            let rest = &text[position..];
            spend(literal.len())?;
            let after_literal = at + 1 + literal.len();
            if after_literal == pattern.len() {
                return Some(rest.ends_with(literal));
            }
            let found = if literal.is_empty() { Some(0) } else { memmem::find(rest, literal) };
            spend(found.unwrap_or(rest.len()) / SKIPPED_BYTES_PER_STEP)?;
            let Some(skipped) = found else { return Some(false) };
            retry = Some((at, position + skipped + 1));
            at = after_literal;
            position += skipped + literal.len();
            continue;
        }
        let Some(&byte) = text.get(position) else { return Some(at == pattern.len()) };
        let (accepts, width) = match_one(&pattern[at..], byte);
        spend(width.saturating_sub(1))?;
        (at, position) = match retry {
            _ if accepts => (at + width, position + 1),
            Some(retry) => retry,
            None => return Some(false),
        };
    }
}

/// For each item of a pattern, the one byte that it stands for, or `None` for a wildcard or a class.
pub fn literals(mut pattern: &[u8]) -> impl Iterator<Item = Option<u8>> {
    std::iter::from_fn(move || {
        let literal = match *pattern {
            [] => return None,
            [b'*' | b'?' | b'[', ..] => None,
            [b'\\', byte, ..] | [byte, ..] => Some(byte),
        };
        pattern = &pattern[match_one(pattern, 0).1..];
        Some(literal)
    })
}

fn literal_start(pattern: &[u8]) -> &[u8] {
    let special = pattern.iter().position(|byte| matches!(byte, b'*' | b'?' | b'[' | b'\\'));
    &pattern[..special.unwrap_or(pattern.len())]
}

/// Whether the pattern's first item accepts `byte`, and that item's width.
fn match_one(pattern: &[u8], byte: u8) -> (bool, usize) {
    match pattern {
        [] => (false, 0),
        [b'?', ..] => (true, 1),
        [b'[', class @ ..] => {
            let (accepts, width) = match_class(class, byte);
            (accepts, width + 1)
        }
        [b'\\', escaped, ..] => (*escaped == byte, 2),
        [literal, ..] => (*literal == byte, 1),
    }
}

fn match_class(class: &[u8], byte: u8) -> (bool, usize) {
    let negated = class.first() == Some(&b'^');
    let mut at = usize::from(negated);
    let mut found = false;
    loop {
        let (hit, width) = match class[at..] {
            [] => break,
            [b'\\', escaped, ..] => (escaped == byte, 2),
            [b']', ..] => {
                at += 1;
                break;
            }
            // Redis compares the ends of a range as signed chars.
            [low, b'-', high, ..] => {
                let (low, high) = (low as i8, high as i8);
                ((low.min(high)..=low.max(high)).contains(&(byte as i8)), 3)
            }
            [literal, ..] => (literal == byte, 1),
        };
        found |= hit;
        at += width;
    }
    (found != negated, at)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    /// Tries every length for every star.
    fn by_definition(pattern: &[u8], text: &[u8]) -> bool {
        match (pattern, text) {
            ([b'*', rest @ ..], _) => (0..=text.len()).any(|at| by_definition(rest, &text[at..])),
            (_, []) => pattern.is_empty(),
            (_, [byte, rest @ ..]) => {
                let (accepts, width) = match_one(pattern, *byte);
                accepts && by_definition(&pattern[width..], rest)
            }
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig::with_cases(4000))]

        #[test]
        fn the_fast_paths_change_no_answer(
            pattern in r"(a|b|a|b|\*|\*|\?|\[|\]|\\){0,7}",
            text in "[ab]{1,9}",
        ) {
            let (pattern, text) = (pattern.as_bytes(), text.as_bytes());
            prop_assert_eq!(matches(pattern, text), by_definition(pattern, text));
        }
    }

    #[test]
    fn literals_take_linear_steps_and_the_rest_run_out() {
        let text = [b'a'; 10_000];
        let many = "a".repeat(1000);
        for (pattern, expected) in [
            (format!("*{many}b"), Some(false)),
            (format!("*{many}b*"), Some(false)),
            (format!("a*{many}*{many}*"), Some(true)),
            (format!("*?{many}b"), None),
            (format!("*[{}]", "b".repeat(1000)), None),
        ] {
            let mut steps_left = 20_000;
            assert_eq!(matches_within(pattern.as_bytes(), &text, &mut steps_left), expected);
            assert_eq!(steps_left == 0, expected.is_none());
        }
    }

    #[test]
    fn follows_redis() {
        for (pattern, text, expected) in [
            ("h?llo", "hello", true),
            ("h*llo", "hllo", true),
            ("h*llo*", "heeello", true),
            ("h[ae]llo", "hillo", false),
            ("h[^e]llo", "hallo", true),
            ("h[b-a]llo", "hallo", true),
            ("a\\*", "a*", true),
            ("a\\*", "ab", false),
            ("a[bc", "ab", true),
            ("**", "", false),
        ] {
            assert_eq!(matches(pattern.as_bytes(), text.as_bytes()), expected, "{pattern} {text}");
        }
    }

    #[test]
    fn many_stars_do_not_backtrack_exponentially() {
        assert!(!matches(("a*".repeat(200) + "b").as_bytes(), &[b'a'; 1000]));
    }
}
