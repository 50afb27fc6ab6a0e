use bytes::Bytes;

use super::{Keys, Spec};

const ORDER: &str = "ALPHA compares bytes, as Redis does in the C locale, so that every node \
    agrees. Elements whose BY values tie under ALPHA keep their stored order; in Redis that order \
    is unspecified. So is the order of a set that BY leaves unsorted.";

pub const COMMANDS: &[Spec] = &[
    Spec::write("sort", -2).adding().keys(Keys::Found(sort_keys)).differs(ORDER),
    Spec::read("sort_ro", -2).differs(ORDER),
];

fn sort_keys(args: &[Bytes]) -> Vec<usize> {
    source_and_destination(args, 2, &["store"], &["by", "get"])
}

/// Position 1, and the argument of the last of the `storing` options, which start at `first_option`.
/// The argument of a `skipped` option may be any word, so it is never taken for an option.
pub(super) fn source_and_destination(
    args: &[Bytes],
    first_option: usize,
    storing: &[&str],
    skipped: &[&str],
) -> Vec<usize> {
    let mut destination = None;
    let mut position = first_option;
    while position + 1 < args.len() {
        let is_option = |word: &&str| args[position].eq_ignore_ascii_case(word.as_bytes());
        if storing.iter().any(is_option) {
            destination = Some(position + 1);
        }
        position += if storing.iter().chain(skipped).any(is_option) { 2 } else { 1 };
    }
    [1].into_iter().chain(destination).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::table::Command;

    #[test]
    fn the_last_destination_is_a_key_and_a_pattern_is_not_an_option() {
        for (line, keys) in [
            ("SORT a STORE b LIMIT 0 1 store c", &["a", "c"][..]),
            ("SORT a GET store ALPHA", &["a"]),
            ("SORT a STORE store ALPHA", &["a", "store"]),
            ("SORT a STORE", &["a"]),
            ("GEORADIUS a 0 0 1 km STORE b STOREDIST c", &["a", "c"]),
            ("GEORADIUSBYMEMBER a store 1 km STORE b", &["a", "b"]),
        ] {
            let command = Command::resolve(line.split(' ').map(Bytes::from).collect()).unwrap();
            assert_eq!(Vec::from_iter(command.keys()), keys, "{line}");
        }
    }
}
