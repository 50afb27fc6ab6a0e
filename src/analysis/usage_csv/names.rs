//! The words by which a header names its columns.

pub const TIME_NAMES: [&str; 9] =
    ["time", "timestamp", "datetime", "date", "ts", "ds", "epoch", "hour", "day"];
pub const USAGE_NAMES: [&str; 3] = ["usage", "used", "value"];
pub const QUOTA_NAMES: [&str; 2] = ["quota", "limit"];

pub fn words(name: &str) -> Vec<String> {
    let words = name.split(|c: char| !c.is_alphanumeric()).filter(|word| !word.is_empty());
    words.map(str::to_lowercase).collect()
}

pub fn mentions(name: &str, names: &[&str]) -> bool {
    words(name).iter().any(|word| names.contains(&word.as_str()))
}

pub fn is_known_name(name: &str) -> bool {
    [&TIME_NAMES[..], &USAGE_NAMES, &QUOTA_NAMES].iter().any(|names| mentions(name, names))
}
