//! The patterns of KEYS and SCAN's MATCH.

/// Takes time proportional to the product of the two lengths at worst.
pub fn matches(pattern: &[u8], text: &[u8]) -> bool {
    let (mut at, mut position) = (0, 0);
    // Only the latest `*` ever needs to take more text.
    let mut latest_star = None;
    while position < text.len() {
        if pattern.get(at) == Some(&b'*') {
            at += 1;
            latest_star = Some((at, position));
        } else if let Some(width) = match_one(&pattern[at..], text[position]) {
            at += width;
            position += 1;
        } else if let Some((after_star, taken)) = &mut latest_star {
            *taken += 1;
            (at, position) = (*after_star, *taken);
        } else {
            return false;
        }
    }
    // In Redis the empty text matches only the empty pattern; callers treat a lone `*` apart.
    pattern[at..].iter().all(|&byte| byte == b'*' && !text.is_empty())
}

/// The width of the pattern's first item, if that item accepts `byte`.
fn match_one(pattern: &[u8], byte: u8) -> Option<usize> {
    match pattern {
        [] => None,
        [b'?', ..] => Some(1),
        [b'[', class @ ..] => match_class(class, byte).map(|width| width + 1),
        [b'\\', escaped, ..] => (*escaped == byte).then_some(2),
        [literal, ..] => (*literal == byte).then_some(1),
    }
}

fn match_class(class: &[u8], byte: u8) -> Option<usize> {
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
    (found != negated).then_some(at)
}

#[cfg(test)]
mod tests {
    use super::matches;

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
