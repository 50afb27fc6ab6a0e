//! Bugs that can be switched on in every node, to prove that a run would catch them.

use crate::Scenario::{self, *};

#[derive(Clone, Copy)]
pub struct PlantedBug {
    /// Its failpoint.
    pub name: &'static str,
    /// Faults that bring it out, and the workload that notices.
    pub scenario: Scenario,
    pub workload: &'static str,
}

const fn bug(name: &'static str, scenario: Scenario, workload: &'static str) -> PlantedBug {
    PlantedBug { name, scenario, workload }
}

pub const PLANTED_BUGS: [PlantedBug; 10] = [
    bug("acknowledge-before-fsync", PowerLoss, "append"),
    bug("read-on-deposed-leader", ZoneCut, "remote-read"),
    bug("outlast-promise", ZoneCut, "remote-read"),
    bug("read-on-stale-follower", ZoneCut, "staleness"),
    bug("run-retry-twice", LostReplies, "append"),
    bug("forget-vote", StaleLeader, "append"),
    bug("trust-damaged-log", LostLogEnd, "append"),
    bug("let-old-copy-vote", OldCopy, "append"),
    bug("drop-deletes", Network, "set"),
    bug("run-in-old-epoch", StaleRoutes, "counter"),
];

impl PlantedBug {
    pub fn named(name: &str) -> Result<Self, String> {
        let names = || PLANTED_BUGS.map(|bug| bug.name).join(", ");
        let found = PLANTED_BUGS.into_iter().find(|bug| bug.name == name);
        found.ok_or_else(|| format!("expected one of {}", names()))
    }
}
