//! Draws a schedule of faults from a seed.
//!
//! A scenario has lanes that run side by side, so their faults overlap. Only one lane stops and
//! starts processes.

use std::time::Duration;

use fastrand::Rng;

use crate::Disk;
use crate::cluster::{Links, Member, Role, ZONES, around};
use crate::faults::{Fault, SNAPSHOT_STEPS};

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Scenario {
    /// Every fault, overlapping
    Mixed,
    /// Kills, pauses and restarts, and the loss of a zone
    Crashes,
    /// Full, one-way and flapping partitions, and delay
    Network,
    /// Full, failing and wiped disks, and crashes in a snapshot install
    Disks,
    /// Clock jumps under changing leaders
    Clocks,
    /// All nodes lose power together
    PowerLoss,
    /// The leader's zone is cut off
    ZoneCut,
    /// Leaders die while their replies are on the way
    LostReplies,
    /// A deposed leader meets a follower that has just restarted
    StaleLeader,
}

#[derive(Clone, Debug)]
pub struct Step {
    pub calm_before: Duration,
    pub fault: Fault,
    pub duration: Duration,
}

type Draw = fn(&mut Rng) -> Fault;

const CRASHES: &[Draw] = &[
    |rng| Fault::Kill(some_members(rng)),
    |_| Fault::KillLeader,
    |rng| Fault::Pause(some_members(rng)),
    |_| Fault::PauseLeader,
    |rng| Fault::Restart(vec![any_member(rng)]),
    |rng| Fault::Restart(Member::of_role(any_member(rng).role())),
    |rng| Fault::PowerLoss(some_members(rng)),
    |_| Fault::StaleLeaderMeetsRestartedFollower,
];

const DISKS: &[Draw] = &[
    |rng| Fault::Wipe(any_member(rng)),
    |rng| Fault::BadDisk(any_member(rng), Disk::Full),
    |rng| Fault::BadDisk(any_member(rng), Disk::FsyncFails),
    |rng| Fault::CrashInSnapshot(any_node(rng), SNAPSHOT_STEPS[rng.usize(..SNAPSHOT_STEPS.len())]),
];

const NETWORK: &[Draw] = &[
    |rng| Fault::Partition(some_links(rng)),
    |rng| Fault::Partition(some_links(rng)),
    |_| Fault::IsolateLeadersZone,
    |rng| Fault::Flap(some_links(rng), Duration::from_millis(rng.u64(100..700))),
    |rng| Fault::Delay(some_links(rng), Duration::from_millis(rng.u64(5..200))),
];

const CLOCKS: &[Draw] = &[
    |rng| Fault::ClockJump(any_node(rng), rng.i64(-120_000..120_000)),
    |rng| Fault::ClockJump(any_member(rng), rng.i64(-3000..3000)),
];

impl Scenario {
    /// Each lane is a list of steps that lasts at least `duration`.
    pub fn schedule(self, rng: &mut Rng, duration: Duration) -> Vec<Vec<Step>> {
        let lanes: Vec<Vec<Draw>> = match self {
            Self::Mixed => vec![[CRASHES, DISKS].concat(), NETWORK.into(), CLOCKS.into()],
            Self::Crashes => vec![CRASHES.into()],
            Self::Network => vec![NETWORK.into(), NETWORK.into()],
            Self::Disks => vec![DISKS.into()],
            Self::Clocks => vec![vec![|_| Fault::KillLeader], CLOCKS.into(), CLOCKS.into()],
            Self::PowerLoss => vec![vec![|_| Fault::PowerLoss(Member::of_role(Role::Node))]],
            Self::ZoneCut => vec![vec![|_| Fault::IsolateLeadersZone]],
            Self::LostReplies => vec![
                vec![|_| Fault::KillLeader],
                vec![|_| Fault::Flap(replies(), Duration::from_millis(400))],
            ],
            Self::StaleLeader => vec![vec![|_| Fault::StaleLeaderMeetsRestartedFollower]],
        };
        lanes.iter().map(|draws| lane(draws, rng, duration)).collect()
    }
}

fn lane(draws: &[Draw], rng: &mut Rng, mut left: Duration) -> Vec<Step> {
    let mut steps: Vec<Step> = Vec::new();
    while !left.is_zero() {
        let fault = draws[rng.usize(..draws.len())](rng);
        // Two disks lost before the first is rebuilt would be more than a cluster promises to survive.
        let wiped = |fault: &Fault| {
            if let Fault::Wipe(member) = fault { Some(member.role()) } else { None }
        };
        if wiped(&fault).is_some() && steps.iter().any(|step| wiped(&step.fault) == wiped(&fault)) {
            continue;
        }
        let [calm_before, duration] =
            [rng.u64(1000..3000), rng.u64(500..4000)].map(Duration::from_millis);
        left = left.saturating_sub(calm_before + duration);
        steps.push(Step { calm_before, fault, duration });
    }
    steps
}

fn any_node(rng: &mut Rng) -> Member {
    Member::new(Role::Node, rng.usize(..ZONES))
}

/// Nodes hold the data, so they are drawn most often.
fn any_member(rng: &mut Rng) -> Member {
    Member::new(
        [Role::Meta, Role::Node, Role::Node, Role::Proxy][rng.usize(..4)],
        rng.usize(..ZONES),
    )
}

fn some_members(rng: &mut Rng) -> Vec<Member> {
    match rng.u8(..8) {
        0..3 => vec![any_member(rng)],
        3..5 => Member::in_zone(rng.usize(..ZONES)),
        5..7 => Member::of_role(any_member(rng).role()),
        _ => Member::all().filter(|_| rng.bool()).collect(),
    }
}

fn some_links(rng: &mut Rng) -> Links {
    let side = if rng.bool() { vec![any_member(rng)] } else { Member::in_zone(rng.usize(..ZONES)) };
    let mut links = around(&side);
    match rng.u8(..5) {
        0 => links.retain(|(from, _)| side.contains(from)),
        1 => links.retain(|(_, to)| side.contains(to)),
        2 => links.retain(|_| rng.bool()),
        _ => {}
    }
    links
}

fn replies() -> Links {
    let mut links = around(&Member::of_role(Role::Proxy));
    links.retain(|(from, _)| from.role() == Role::Node);
    links
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_seed_fixes_the_schedule() {
        let draw = |seed| {
            format!(
                "{:?}",
                Scenario::Mixed.schedule(&mut Rng::with_seed(seed), Duration::from_secs(60))
            )
        };
        assert_eq!(draw(1), draw(1));
        assert_ne!(draw(1), draw(2));
    }
}
