//! What follows a number: a multiplier such as `K` or `Mi`, a unit, or both.
//!
//! Dashboards choose a multiplier for each value by itself, so one column may have several.

/// Multipliers that stand alone, as in `12 K` or `1.2M ops/s`, or begin one of [`PREFIXED_UNITS`].
const PREFIXES: [(&str, f64); 13] = [
    ("k", 1e3),
    ("K", 1e3),
    ("M", 1e6),
    ("G", 1e9),
    ("T", 1e12),
    ("P", 1e15),
    ("E", 1e18),
    ("Ki", (1_u64 << 10) as f64),
    ("Mi", (1_u64 << 20) as f64),
    ("Gi", (1_u64 << 30) as f64),
    ("Ti", (1_u64 << 40) as f64),
    ("Pi", (1_u64 << 50) as f64),
    ("Ei", (1_u64 << 60) as f64),
];

/// Multipliers that only stand alone, in either case. The abbreviations are Grafana's.
const WORDS: [(&str, f64); 9] = [
    ("mil", 1e6),
    ("bil", 1e9),
    ("tri", 1e12),
    ("quadr", 1e15),
    ("quint", 1e18),
    ("thousand", 1e3),
    ("million", 1e6),
    ("billion", 1e9),
    ("trillion", 1e12),
];

/// The units that may have a prefix. In others, such as `keys`, the `k` is no multiplier.
const PREFIXED_UNITS: [&str; 12] =
    ["B", "Bps", "b", "bps", "bit", "p", "pps", "ops", "req", "rps", "qps", "RU"];

#[derive(Clone, Copy)]
pub struct Suffix<'a> {
    pub multiplier: f64,
    /// Without the multiplier. It may be empty.
    pub unit: &'a str,
}

/// `text` is all that follows the digits, with any space before it. An error says what to do.
pub fn parse(text: &str) -> Result<Suffix<'_>, &'static str> {
    let is_attached = !text.starts_with(' ');
    let text = text.trim();
    let (first, rest) = text.split_at(text.find([' ', '/']).unwrap_or(text.len()));
    let multiplier = match first {
        // Grafana writes `1.2B ops/s` for billions, and `12 B/s` for bytes.
        "B" if is_attached && rest.starts_with(' ') => Some(1e9),
        "B" if is_attached => {
            return Err(
                "could be bytes or billions; put a space before the B for bytes, or write Bil",
            );
        }
        "m" => return Err("could be thousandths or millions; write the number out"),
        _ => standing_alone(first),
    };
    if let Some(multiplier) = multiplier {
        return Ok(Suffix { multiplier, unit: rest.trim_start() });
    }
    let prefixed = PREFIXES.iter().find_map(|&(prefix, multiplier)| {
        let is_known = PREFIXED_UNITS.contains(&first.strip_prefix(prefix)?);
        is_known.then(|| Suffix { multiplier, unit: &text[prefix.len()..] })
    });
    Ok(prefixed.unwrap_or(Suffix { multiplier: 1.0, unit: text }))
}

fn standing_alone(text: &str) -> Option<f64> {
    let prefix = PREFIXES.iter().find(|(prefix, _)| *prefix == text);
    let word = || WORDS.iter().find(|(word, _)| word.eq_ignore_ascii_case(text));
    prefix.or_else(word).map(|(_, multiplier)| *multiplier)
}
