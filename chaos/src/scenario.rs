//! Draws a schedule of faults from a seed.
//!
//! A scenario has lanes that run side by side, so their faults overlap. Only one lane stops and
//! starts processes.

use std::time::Duration;

use clap::ValueEnum;
use fastrand::Rng;

use crate::cluster::{Links, Member, Role, ZONES, around};
use crate::damage::Harm;
use crate::faults::operations::{Crash, Operation};
use crate::faults::{Fault, SNAPSHOT_STEPS};
use crate::{Disk, Forgetting};

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Scenario {
    /// Every fault and every operation, overlapping. Every tenth seed has 50 more busy tenants
    Mixed,
    /// Kills, pauses, suspends and restarts, and the loss of a zone
    Crashes,
    /// Full, one-way and flapping partitions, and delay
    Network,
    /// Full, failing, hung, wiped and damaged disks, old copies, clones, and crashes in a snapshot install
    Disks,
    /// A node comes back on an old copy of its directory while the leader is down
    OldCopy,
    /// A node loses the end of its log while the leader is down
    LostLogEnd,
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
    /// Splits, while proxies often cannot hear the meta group
    StaleRoutes,
    /// Rolling upgrades and rollbacks, on a bad network
    Upgrades,
    /// Moves, splits and drains, under crashes
    Operations,
    /// A crash at each step of a move, a split and a drain. Eight seeds in a row cover them all
    Steps,
}

#[derive(Clone, Debug)]
pub struct Step {
    pub calm_before: Duration,
    pub fault: Fault,
    pub duration: Duration,
}

/// A source of chance that knows the cluster's members.
struct Dice<'a> {
    rng: &'a mut Rng,
    members: Vec<Member>,
}

type Draw = fn(&mut Dice) -> Fault;

/// The crashes in operations are dealt over this many seeds in a row.
const SEEDS_FOR_ALL_STEPS: u64 = 8;

const CRASHES: &[Draw] = &[
    |dice| Fault::Kill(dice.some_members()),
    |_| Fault::KillLeader,
    |dice| Fault::Pause(dice.some_members()),
    |_| Fault::PauseLeader,
    |dice| if dice.rng.bool() { Fault::SuspendLeader } else { Fault::Suspend(dice.any_member()) },
    |dice| Fault::Restart(vec![dice.any_member()]),
    |dice| Fault::Restart(dice.a_role()),
    |dice| Fault::PowerLoss(dice.some_members()),
    |_| Fault::StaleLeaderMeetsRestartedFollower,
];

const UPGRADES: &[Draw] = &[
    |_| Fault::Upgrade,
    |dice| {
        Fault::Rollback(if dice.rng.bool() { dice.members.clone() } else { dice.some_members() })
    },
];

const DISKS: &[Draw] = &[
    |dice| Fault::Wipe(dice.any_member()),
    |dice| Fault::BadDisk(dice.any_member(), Disk::Full),
    |dice| Fault::BadDisk(dice.any_member(), Disk::FsyncFails),
    |dice| Fault::HungDisk(dice.any_member()),
    |dice| Fault::OldCopy(dice.any_member()),
    |dice| dice.damage(),
    |dice| dice.damage(),
    |dice| dice.damage(),
    |dice| dice.damage(),
    |dice| Fault::NearlyFullDisk(dice.any_node()),
    |dice| {
        Fault::CrashInSnapshot(
            dice.any_node(),
            SNAPSHOT_STEPS[dice.rng.usize(..SNAPSHOT_STEPS.len())],
        )
    },
];

/// While its original is cut off, a clone may rightly take its place. So it has no bad network beside it.
const CLONE: &[Draw] = &[|dice| Fault::Clone(dice.any_node())];

/// The kinds of file that each role has. The more of its data a kind holds, the more often it is listed.
const NODE_FILES: &[&str] = &[
    "sst",
    "sst",
    "sst",
    "sst",
    "blob",
    "raftlog",
    "raftlog",
    "raftlog",
    "rewrite",
    "MANIFEST",
    "CURRENT",
    "log-end",
    "runs",
    "peers",
    "map",
    "scrub",
    "stamp.json",
];
const META_FILES: &[&str] = &[
    "raftlog",
    "raftlog",
    "rewrite",
    "checkpoint",
    "checkpoint",
    "founding",
    "log-end",
    "runs",
    "map",
    "stamp.json",
];
const PROXY_FILES: &[&str] = &["map", "stamp.json"];

const NETWORK: &[Draw] = &[
    |dice| Fault::Partition(dice.some_links()),
    |dice| Fault::Partition(dice.some_links()),
    |_| Fault::IsolateLeadersZone,
    |dice| Fault::Flap(dice.some_links(), Duration::from_millis(dice.rng.u64(100..700))),
    |dice| Fault::Delay(dice.some_links(), Duration::from_millis(dice.rng.u64(5..200))),
];

const CLOCKS: &[Draw] = &[
    |dice| Fault::ClockJump(dice.any_node(), dice.rng.i64(-120_000..120_000)),
    |dice| Fault::ClockJump(dice.any_member(), dice.rng.i64(0..30 * 86_400_000)),
    |dice| Fault::ClockJump(dice.any_member(), dice.rng.i64(-3000..3000)),
];

const OPERATIONS: &[Draw] = &[
    |_| Fault::Operate(Operation::Move),
    |_| Fault::Operate(Operation::Move),
    |_| Fault::Operate(Operation::CancelledMove),
    |_| Fault::Operate(Operation::Split),
    |_| Fault::Operate(Operation::Split),
    |_| Fault::Operate(Operation::Convert),
    |_| Fault::Operate(Operation::Drain),
    |_| Fault::Operate(Operation::Throttle),
];

impl Scenario {
    /// For the simulator. A third are mixed.
    pub fn of_seed(seed: u64) -> Self {
        let all = Self::value_variants();
        all.get(Rng::with_seed(seed).usize(..all.len() * 7 / 5)).copied().unwrap_or(Self::Mixed)
    }

    pub fn name(self) -> String {
        self.to_possible_value().expect("none is skipped").get_name().into()
    }

    /// Operations need a second node in each zone.
    pub fn nodes(self) -> usize {
        if matches!(self, Self::Mixed | Self::Operations | Self::Steps) { 2 * ZONES } else { ZONES }
    }

    /// Each lane is a list of steps that lasts at least `duration`.
    pub fn schedule(self, seed: u64, rng: &mut Rng, duration: Duration) -> Vec<Vec<Step>> {
        let lanes: Vec<Vec<Draw>> = match self {
            Self::Mixed => {
                vec![
                    [CRASHES, DISKS, UPGRADES].concat(),
                    NETWORK.into(),
                    CLOCKS.into(),
                    OPERATIONS.into(),
                ]
            }
            Self::Operations => vec![CRASHES.into(), OPERATIONS.into(), OPERATIONS.into()],
            Self::Steps => return vec![crashes_in_operations(seed)],
            Self::Upgrades => vec![UPGRADES.into(), NETWORK.into()],
            Self::Crashes => vec![CRASHES.into()],
            Self::Network => vec![NETWORK.into(), NETWORK.into()],
            Self::Disks => vec![[DISKS, CLONE].concat()],
            Self::OldCopy => vec![vec![|_| Fault::ForgetBesideLaggard(Forgetting::OldCopy)]],
            Self::LostLogEnd => vec![vec![|_| Fault::ForgetBesideLaggard(Forgetting::LostLogEnd)]],
            Self::Clocks => vec![vec![|_| Fault::KillLeader], CLOCKS.into(), CLOCKS.into()],
            Self::PowerLoss => vec![vec![|_| Fault::PowerLoss(Member::of_role(Role::Node))]],
            Self::ZoneCut => vec![vec![|_| Fault::IsolateLeadersZone]],
            Self::LostReplies => vec![
                vec![|_| Fault::KillLeader],
                vec![|_| Fault::Flap(to_proxies(Role::Node), Duration::from_millis(400))],
            ],
            Self::StaleRoutes => {
                let mut lanes: Vec<Vec<Draw>> = vec![vec![|_| Fault::Operate(Operation::Split)]; 3];
                lanes.push(vec![|_| Fault::Partition(to_proxies(Role::Meta))]);
                lanes
            }
            Self::StaleLeader => vec![vec![|_| Fault::StaleLeaderMeetsRestartedFollower]],
        };
        let mut dice = Dice { rng, members: Member::roster(self.nodes()) };
        lanes.iter().map(|draws| lane(draws, &mut dice, duration)).collect()
    }
}

fn crashes_in_operations(seed: u64) -> Vec<Step> {
    let own = Crash::all()
        .into_iter()
        .skip((seed % SEEDS_FOR_ALL_STEPS) as usize)
        .step_by(SEEDS_FOR_ALL_STEPS as usize);
    let step = |crash| Step {
        calm_before: Duration::ZERO,
        fault: Fault::CrashInOperation(crash),
        duration: Duration::from_millis(1500),
    };
    own.map(step).collect()
}

fn lane(draws: &[Draw], dice: &mut Dice, mut left: Duration) -> Vec<Step> {
    let mut steps: Vec<Step> = Vec::new();
    while !left.is_zero() {
        let fault = draws[dice.rng.usize(..draws.len())](dice);
        // Two disks lost before the first is rebuilt would be more than a cluster promises to survive.
        let lost = |fault: &Fault| fault.costs_disk().map(Member::role);
        if lost(&fault).is_some() && steps.iter().any(|step| lost(&step.fault) == lost(&fault)) {
            continue;
        }
        let [calm_before, duration] =
            [dice.rng.u64(1000..3000), dice.rng.u64(500..4000)].map(Duration::from_millis);
        // Most operations go on by themselves once they are asked for.
        let is_instant = matches!(fault, Fault::Operate(it) if !matches!(it, Operation::Drain | Operation::Throttle));
        let duration = if is_instant { Duration::ZERO } else { duration };
        left = left.saturating_sub(calm_before + duration);
        steps.push(Step { calm_before, fault, duration });
    }
    steps
}

impl Dice<'_> {
    fn select(&self, is_wanted: impl Fn(Member) -> bool) -> Vec<Member> {
        self.members.iter().copied().filter(|&member| is_wanted(member)).collect()
    }

    fn one_of(&mut self, role: Role) -> Member {
        let members = self.select(|member| member.role() == role);
        members[self.rng.usize(..members.len())]
    }

    fn any_node(&mut self) -> Member {
        self.one_of(Role::Node)
    }

    /// Nodes hold the data, so they are drawn most often.
    fn any_member(&mut self) -> Member {
        let role = [Role::Meta, Role::Node, Role::Node, Role::Proxy][self.rng.usize(..4)];
        self.one_of(role)
    }

    fn damage(&mut self) -> Fault {
        let member = self.any_member();
        let kinds = match member.role() {
            Role::Meta => META_FILES,
            Role::Node => NODE_FILES,
            Role::Proxy => PROXY_FILES,
        };
        let kind = kinds[self.rng.usize(..kinds.len())];
        let harm = Harm::ALL[self.rng.usize(..Harm::ALL.len())];
        Fault::Damage { member, kind, harm, is_live: self.rng.u8(..3) == 0 }
    }

    fn a_role(&mut self) -> Vec<Member> {
        let role = self.any_member().role();
        self.select(|member| member.role() == role)
    }

    fn a_zone(&mut self) -> Vec<Member> {
        let zone = self.rng.usize(..ZONES);
        self.select(|member| member.zone() == zone)
    }

    fn some_members(&mut self) -> Vec<Member> {
        match self.rng.u8(..8) {
            0..3 => vec![self.any_member()],
            3..5 => self.a_zone(),
            5..7 => self.a_role(),
            _ => self.members.iter().copied().filter(|_| self.rng.bool()).collect(),
        }
    }

    fn some_links(&mut self) -> Links {
        let side = if self.rng.bool() { vec![self.any_member()] } else { self.a_zone() };
        let mut links = around(&side);
        match self.rng.u8(..5) {
            0 => links.retain(|(from, _)| side.contains(from)),
            1 => links.retain(|(_, to)| side.contains(to)),
            2 => links.retain(|_| self.rng.bool()),
            _ => {}
        }
        links
    }
}

fn to_proxies(role: Role) -> Links {
    let mut links = around(&Member::of_role(Role::Proxy));
    links.retain(|(from, _)| from.role() == role);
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
                Scenario::Mixed.schedule(seed, &mut Rng::with_seed(seed), Duration::from_secs(60))
            )
        };
        assert_eq!(draw(1), draw(1));
        assert_ne!(draw(1), draw(2));
    }
}
