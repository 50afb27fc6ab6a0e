//! The invariants that span members, checked at every step that the members have reported.
//!
//! A build with failpoints reports these lines, with times on the one boot clock:
//!
//! - `applied PARTITION INDEX TERM HASH TIME`, for each committed entry. The hash covers the entry,
//!   whether it is accepted, and the replica's slots, epoch and last accepted entry.
//! - `lease PARTITION TERM TIME`, when a leader trusts its lease. The time is from just before it looked.

use std::collections::HashMap;

use anyhow::{Result, ensure};

/// Fails at the first line of the trace that breaks one.
pub fn check(trace: &str) -> Result<()> {
    let mut entries = HashMap::new();
    // For each partition, when each term first committed an entry.
    let mut terms = HashMap::<u64, HashMap<u64, u64>>::new();
    for line in trace.lines().map(str::trim_start) {
        let Some((kind, numbers)) = line.split_once(' ') else { continue };
        let numbers: Vec<u64> = numbers.split(' ').map_while(|it| it.parse().ok()).collect();
        match (kind, &numbers[..]) {
            ("applied", &[partition, index, term, hash, time_ns]) => {
                let first = *entries.entry((partition, index)).or_insert((term, hash));
                ensure!(first.0 == term, "a committed entry has changed: {line}");
                ensure!(first.1 == hash, "replicas differ at one index: {line}");
                terms.entry(partition).or_default().entry(term).or_insert(time_ns);
            }
            ("lease", &[partition, term, time_ns]) => {
                let mut begun = terms.get(&partition).into_iter().flatten();
                let is_deposed =
                    begun.any(|(&later, &since_ns)| later > term && since_ns < time_ns);
                ensure!(
                    !is_deposed,
                    "a leader trusts its lease after the next has committed: {line}"
                );
            }
            _ => {}
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_invariant_is_held_against_a_trace() {
        let sound = "applied 7 5 1 99 10\napplied 7 5 1 99 11\napplied 7 6 2 98 20\nlease 7 1 19\n";
        check(&format!("{sound}lease 7 2 21\nlease 8 1 22\napplied 8 5 3 1 23")).unwrap();
        for (line, broken) in [
            ("applied 7 5 2 99 30", "a committed entry has changed"),
            ("applied 7 5 1 11 30", "replicas differ"),
            ("lease 7 1 21", "a leader trusts its lease"),
        ] {
            assert!(check(&format!("{sound}{line}")).unwrap_err().to_string().starts_with(broken));
        }
    }
}
