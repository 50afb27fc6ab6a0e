//! Which rare states a simulated run has reached. One that no seed reaches is a blind spot.

use std::collections::BTreeSet;

const STOPS: &[&str] = &["Kill", "Pause", "Suspend", "PowerLoss", "StaleLeader"];
const CUTS: &[&str] = &["Partition", "Isolate", "Flap"];
const ANY_TIME: &[&str] = &[];

/// A state's name, what a line of the trace says when it is reached, and the faults of which one must be under way.
pub const RARE_STATES: &[(&str, &str, &[&str])] = &[
    ("a split", "INFO split ", ANY_TIME),
    ("a split while a member is down", "INFO split ", STOPS),
    ("a split while the network is cut", "INFO split ", CUTS),
    ("a snapshot is installed", "installed a snapshot", ANY_TIME),
    ("a snapshot is installed while the network is cut", "installed a snapshot", CUTS),
    ("a crash within a snapshot install", "crashed at failpoint snapshot", ANY_TIME),
    ("a crash within a split", "crashed at failpoint split", ANY_TIME),
    ("a meta leader crashes within an operation", "crashed at failpoint meta", ANY_TIME),
    ("an election while a clock is wrong", "INFO leading", &["ClockJump"]),
    ("an election during an upgrade", "INFO leading", &["Upgrade", "Rollback"]),
    ("a leader without a majority steps down", "stepping down", ANY_TIME),
    ("a member is rebuilt under a new id", "will be rebuilt from its peers", ANY_TIME),
    ("damaged replicas are fetched again", "to be fetched again", ANY_TIME),
    ("a disk is under its reserve", "under its --disk-reserve", ANY_TIME),
    ("a client gets TIMEOUT", "`TIMEOUT", ANY_TIME),
    ("a client gets THROTTLED", "`THROTTLED", ANY_TIME),
];

pub fn reached_in(trace: &str) -> BTreeSet<&'static str> {
    let mut reached = BTreeSet::new();
    let mut faults = Vec::new();
    for line in trace.lines().filter(|line| !line.starts_with("      ")) {
        if let Some((_, begun)) = line.split_once("harness begin, for ") {
            faults.extend(begun.split_once(": ").map(|(_, fault)| fault));
        } else if let Some((_, ended)) = line.split_once("harness end: ") {
            faults.retain(|&fault| fault != ended);
        }
        let is_under_way = |kind: &&str| faults.iter().any(|fault| fault.starts_with(kind));
        for &(name, sign, kinds) in RARE_STATES {
            if line.contains(sign) && (kinds.is_empty() || kinds.iter().any(is_under_way)) {
                reached.insert(name);
            }
        }
    }
    reached
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_state_counts_only_while_its_fault_lasts() {
        let trace = "1.0 harness begin, for 1s: KillLeader\n1.5 node-1 INFO split partition=2\n\
                     2.0 harness end: KillLeader\n2.1 harness begin, for 1s: Flap([])\n\
                     3.1 harness end: Flap([])\n3.5 node-1 INFO split partition=3";
        assert_eq!(reached_in(trace), ["a split", "a split while a member is down"].into());
    }
}
