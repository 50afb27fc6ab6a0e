//! The faults. Each one begins, lasts a while, and puts everything back.

mod files;
pub mod operations;

use std::sync::atomic::{AtomicUsize, Ordering};
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use fastrand::Rng;

use self::operations::{Crash, Operation};
use crate::cluster::{Cluster, Links, Member, Role, around};
use crate::damage::Harm;
use crate::network::Trouble;
use crate::tenants::SINGLE_TENANT;
use crate::{Disk, Forgetting, Journal};

/// The failpoints of a snapshot install, in order.
pub const SNAPSHOT_STEPS: [&str; 5] = [
    "snapshot-staged",
    "snapshot-marked",
    "snapshot-cleared",
    "snapshot-ingested",
    "snapshot-installed",
];

#[derive(Clone, Debug)]
pub enum Fault {
    Kill(Vec<Member>),
    KillLeader,
    Pause(Vec<Member>),
    PauseLeader,
    /// A pause that its monotonic clock does not see.
    Suspend(Member),
    SuspendLeader,
    /// With SIGTERM, one after the other.
    Restart(Vec<Member>),
    /// Restarts every member with the next release, after which the format rises.
    Upgrade,
    /// Holds the format, upgrades these members, and takes them back again.
    Rollback(Vec<Member>),
    PowerLoss(Vec<Member>),
    Wipe(Member),
    /// To a file of that kind, or else of another.
    Damage {
        member: Member,
        kind: &'static str,
        harm: Harm,
        is_live: bool,
    },
    /// Its directory is replaced by a copy from the start of the fault.
    OldCopy(Member),
    /// A second process runs on a copy of its directory.
    Clone(Member),
    ForgetBesideLaggard(Forgetting),
    BadDisk(Member, Disk),
    /// For long enough to be noticed. It goes on running.
    HungDisk(Member),
    /// The node must go on running, and refuse only what adds data.
    NearlyFullDisk(Member),
    /// Keeps a node down until it needs a snapshot, then cuts its power at that step.
    CrashInSnapshot(Member, &'static str),
    Partition(Links),
    IsolateLeadersZone,
    Flap(Links, Duration),
    Delay(Links, Duration),
    ClockJump(Member, i64),
    /// Cuts the leader's zone off until it is replaced, then restarts a follower on its side of the
    /// cut. Only that follower's memory of its vote keeps the old leader from ruling again.
    StaleLeaderMeetsRestartedFollower,
    Operate(Operation),
    CrashInOperation(Crash),
}

impl Fault {
    /// The member whose copy of the data may be gone afterwards.
    pub fn costs_disk(&self) -> Option<Member> {
        match *self {
            Self::Wipe(member) | Self::Damage { member, .. } | Self::OldCopy(member) => {
                Some(member)
            }
            _ => None,
        }
    }
}

pub struct Injector<'a> {
    pub cluster: &'a Cluster,
    pub timeline: &'a Journal,
    pub duration: Duration,
    pub rng: Rng,
    /// How many operations the meta group has taken.
    pub operations: &'a AtomicUsize,
}

impl Injector<'_> {
    pub fn perform(&mut self, fault: &Fault) -> Result<()> {
        let cluster = self.cluster;
        let restart =
            |members: &[Member]| members.iter().try_for_each(|&member| cluster.restart(member));
        match fault {
            Fault::Kill(members) => {
                members.iter().try_for_each(|&member| cluster.kill(member))?;
                sleep(self.duration);
                restart(members)
            }
            Fault::KillLeader => self.on_leader(|leader| Fault::Kill(vec![leader])),
            Fault::Pause(members) => {
                members.iter().for_each(|&member| cluster.pause(member));
                sleep(self.duration);
                members.iter().for_each(|&member| cluster.resume(member));
                Ok(())
            }
            Fault::PauseLeader => self.on_leader(|leader| Fault::Pause(vec![leader])),
            &Fault::Suspend(member) => cluster.suspend(member, || {
                sleep(self.duration);
                Ok(())
            }),
            Fault::SuspendLeader => self.on_leader(Fault::Suspend),
            Fault::Restart(members) => members.iter().try_for_each(|&member| {
                cluster.terminate(member)?;
                cluster.restart(member)?;
                sleep(self.duration / members.len() as u32);
                Ok(())
            }),
            Fault::Upgrade => self.upgrade(),
            Fault::Rollback(members) => self.roll_back(members),
            Fault::PowerLoss(members) => {
                members.iter().try_for_each(|&member| cluster.expect_running(member))?;
                cluster.cut_power(members, &mut self.rng)?;
                sleep(self.duration / 4);
                restart(members)
            }
            &Fault::Wipe(member) => cluster.wipe(member).and_then(|()| cluster.restart(member)),
            &Fault::Damage { member, kind, harm, is_live } => {
                self.harm(member, kind, harm, is_live)
            }
            &Fault::OldCopy(member) => self.go_back(member),
            &Fault::Clone(node) => cluster.start_clone(node).map(|_running| sleep(self.duration)),
            &Fault::ForgetBesideLaggard(how) => self.forget_beside_a_laggard(how),
            &Fault::HungDisk(member) => {
                cluster.set_disk(member, Disk::Hung)?;
                sleep(self.duration + Duration::from_secs(3));
                cluster.set_disk(member, Disk::Working)
            }
            &Fault::BadDisk(member, disk) => {
                cluster.expect_running(member)?;
                cluster.set_disk(member, disk)?;
                sleep(self.duration);
                cluster.cut_power(&[member], &mut self.rng)?;
                cluster.set_disk(member, Disk::Working)?;
                cluster.restart(member)
            }
            &Fault::NearlyFullDisk(node) => {
                cluster.set_disk(node, Disk::Small(2))?;
                sleep(self.duration);
                cluster.set_disk(node, Disk::Working)
            }
            &Fault::CrashInSnapshot(node, step) => self.crash_in_snapshot(node, step),
            Fault::Partition(links) => self.disturb(links, Trouble::Blocked, self.duration),
            Fault::IsolateLeadersZone => self.on_leader(|leader| {
                Fault::Partition(around(&cluster.select(|it| it.zone() == leader.zone())))
            }),
            &Fault::Flap(ref links, period) => {
                (0..self.duration.div_duration_f32(period * 2) as u32).try_for_each(|_| {
                    self.disturb(links, Trouble::Blocked, period)?;
                    sleep(period);
                    Ok(())
                })
            }
            Fault::Delay(links, delay) => {
                self.disturb(links, Trouble::Delayed(*delay), self.duration)
            }
            &Fault::ClockJump(member, offset_ms) => {
                cluster.set_clock(member, offset_ms)?;
                sleep(self.duration);
                cluster.set_clock(member, 0)
            }
            Fault::StaleLeaderMeetsRestartedFollower => {
                self.stale_leader_meets_restarted_follower()
            }
            &Fault::Operate(operation) => {
                let is_taken = self.operate(operation)?;
                self.operations.fetch_add(is_taken.into(), Ordering::Relaxed);
                Ok(())
            }
            &Fault::CrashInOperation(crash) => {
                self.operations.fetch_add(1, Ordering::Relaxed);
                self.crash_in_operation(crash)
            }
        }
    }

    /// While other faults hide the leader, any node will do.
    pub(crate) fn leader(&self) -> Member {
        let leader = self.cluster.leader(SINGLE_TENANT).unwrap_or(Member::new(Role::Node, 0));
        self.timeline.note(format_args!("  aimed at {leader:?}"));
        leader
    }

    fn on_leader(&mut self, fault: impl FnOnce(Member) -> Fault) -> Result<()> {
        self.perform(&fault(self.leader()))
    }

    fn disturb(&self, links: &Links, trouble: Trouble, duration: Duration) -> Result<()> {
        let cut = self.cluster.disturb(links, trouble)?;
        sleep(duration);
        self.cluster.heal(cut)
    }

    fn crash_in_snapshot(&mut self, node: Member, step: &str) -> Result<()> {
        self.cluster.kill(node)?;
        sleep(self.duration);
        self.cluster.doom(node, step)?;
        self.cluster.restart(node)?;
        let deadline = Instant::now() + self.duration;
        while Instant::now() < deadline {
            if let Err(stop) = self.cluster.expect_running(node) {
                ensure!(stop.to_string().contains(step), stop);
                self.timeline.note(format_args!("  {stop}"));
                break;
            }
            sleep(Duration::from_millis(20));
        }
        self.cluster.cut_power(&[node], &mut self.rng)?;
        self.cluster.restart(node)
    }

    fn stale_leader_meets_restarted_follower(&self) -> Result<()> {
        let leader = self.leader();
        let mut side = self.cluster.select(|it| it.zone() == leader.zone());
        let follower = leader.next(1);
        let alone = self.cluster.cut(&around(&side))?;
        sleep(self.duration.max(Duration::from_secs(2)));
        self.cluster.kill(follower)?;
        side.push(follower);
        let together = self.cluster.cut(&around(&side))?;
        self.cluster.heal(alone)?;
        self.cluster.restart(follower)?;
        sleep(self.duration);
        self.cluster.heal(together)
    }
}
