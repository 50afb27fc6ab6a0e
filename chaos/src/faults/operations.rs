//! What an operator does in the middle of a run, and crashes at each step of it.

use std::thread::sleep;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use roost_api::{AdminError, ErrorKind, OperationStatus, SettingsChange, TenantChange};

use super::{Injector, SNAPSHOT_STEPS};
use crate::cluster::{Cluster, Member, Role, ZONES};
use crate::tenants::{SINGLE_TENANT, TENANTS};
use crate::{eventually, wait_until};

const ADMIN_TIMEOUT: Duration = Duration::from_secs(4);

/// Low enough that a tenant's workloads are held, and often refused.
const TIGHT_QUOTA: u64 = 150;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Operation {
    Move,
    /// A move that is cancelled at once.
    CancelledMove,
    Split,
    /// Makes the single tenant sharded, and splits it.
    Convert,
    /// Lasts for the fault's duration, or until the node is empty.
    Drain,
    Throttle,
}

/// Who dies too, when a process crashes at a step.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Victim {
    Nobody,
    /// Of a move. For a split, the partition's leader.
    Source,
    /// Of a move. For a split, a follower.
    Target,
}

#[derive(Clone, Copy, Debug)]
pub struct Crash {
    operation: Operation,
    /// A failpoint, which is the meta leader's if it begins with `meta`.
    step: &'static str,
    victim: Victim,
}

impl Crash {
    pub fn all() -> Vec<Self> {
        use Operation::*;
        let meta_steps = [
            (Move, "meta-move-queued"),
            (Move, "meta-move-copy"),
            (Move, "meta-move-remove"),
            (Move, "meta-move-done"),
            (Split, "meta-split-queued"),
            (Split, "meta-split-commit"),
            (Split, "meta-split-elect"),
            (Split, "meta-split-done"),
            (Drain, "meta-drain-move"),
            (Drain, "meta-drain-done"),
        ];
        let with_victims = meta_steps.into_iter().flat_map(|(operation, step)| {
            [Victim::Nobody, Victim::Source, Victim::Target].map(|victim| Self {
                operation,
                step,
                victim,
            })
        });
        let of_moves =
            SNAPSHOT_STEPS.into_iter().chain(["removal-log-erased"]).map(|step| (Move, step));
        let of_splits =
            ["split-prepared", "split-applied", "split-flushed"].map(|step| (Split, step));
        let of_nodes = of_moves.chain(of_splits).map(|(operation, step)| Self {
            operation,
            step,
            victim: Victim::Nobody,
        });
        with_victims.chain(of_nodes).collect()
    }
}

/// A replica that an operation is about, and the other node of its zone.
struct Subject {
    tenant: &'static str,
    partitions: u32,
    partition: u64,
    source: Member,
    target: Member,
}

impl Injector<'_> {
    /// Other faults may make the meta group refuse it or lose its answer. Returns whether it took it.
    pub fn operate(&mut self, operation: Operation) -> Result<bool> {
        let Ok(subject) = self.choose_subject(operation) else { return Ok(false) };
        let admin = self.cluster.admin(self.rng.usize(..ZONES)).with_timeout(Some(ADMIN_TIMEOUT));
        let begun = begin(&admin, operation, &subject);
        if let (Operation::CancelledMove, Ok(Some(started))) = (operation, &begun) {
            sleep(Duration::from_millis(self.rng.u64(..400)));
            let _ = admin.cancel_operation(started.id);
        }
        // What is not undone here is undone at the end of the run.
        if matches!(operation, Operation::Drain | Operation::Throttle) {
            sleep(self.duration);
            let _ = undo(&admin, &subject);
        }
        match begun {
            Ok(_) => Ok(true),
            Err(error) if error.kind == ErrorKind::Invalid => bail!("{operation:?}: {error}"),
            Err(error) => {
                self.timeline.note(format_args!("  not taken: {error}"));
                Ok(false)
            }
        }
    }

    /// Needs a cluster with no other faults, and fails unless the step is reached.
    pub fn crash_in_operation(&mut self, Crash { operation, step, victim }: Crash) -> Result<()> {
        let cluster = self.cluster;
        let role = if step.starts_with("meta") { Role::Meta } else { Role::Node };
        let mut doomed = cluster.select(|member| member.role() == role);
        cluster.settle()?;
        let subject = eventually("there is a subject", || self.choose_subject(operation))?;
        doomed.iter().try_for_each(|&member| cluster.doom(member, step))?;
        let admin = cluster.admin(0).with_timeout(Some(ADMIN_TIMEOUT));
        let stop = std::thread::scope(|scope| {
            // The answer is lost if the leader dies at the first step.
            let request = scope.spawn(|| begin(&admin, operation, &subject));
            let stopped = || doomed.iter().find_map(|&member| cluster.expect_running(member).err());
            let stop =
                eventually(&format!("{step} is reached"), || stopped().context("all still run"));
            let also = match victim {
                Victim::Nobody => None,
                Victim::Source => Some(subject.source),
                Victim::Target => Some(subject.target),
            };
            doomed.extend(also);
            cluster.cut_power(also.as_slice(), &mut self.rng)?;
            let answer = request.join().ok().and_then(Result::err);
            stop.with_context(|| format!("the request's error was {answer:?}"))
        })?;
        ensure!(stop.to_string().contains(step), stop);
        self.timeline.note(format_args!("  {stop}"));

        // The survivors carry on for a while. They have the failpoint too, so then all restart.
        sleep(self.duration);
        cluster.cut_power(&doomed, &mut self.rng)?;
        doomed.iter().try_for_each(|&member| cluster.restart(member))?;
        let status = cluster.settle()?;
        let tenant =
            status.tenants.iter().find(|it| it.name == subject.tenant).context("no tenant")?;
        let is_on_source = |id: Option<u64>| {
            let mut partitions =
                tenant.partitions.iter().filter(|it| id.is_none_or(|id| it.id == id));
            partitions.any(|it| it.replicas.contains(&subject.source.name()))
        };
        let is_done = match operation {
            Operation::Split => tenant.partitions.len() as u32 > subject.partitions,
            Operation::Drain => !is_on_source(None),
            _ => !is_on_source(Some(subject.partition)),
        };
        // A move that is only queued is refused if its target is down when its turn comes.
        let may_fail = victim == Victim::Target && step == "meta-move-queued";
        ensure!(is_done || may_fail, "{operation:?} was not resumed after {step}");
        eventually("it is undone", || Ok(undo(&admin, &subject)?))
    }

    fn choose_subject(&mut self, operation: Operation) -> Result<Subject> {
        let name = match operation {
            Operation::Convert => SINGLE_TENANT,
            Operation::Split => TENANTS[self.rng.usize(1..TENANTS.len())],
            _ => TENANTS[self.rng.usize(..TENANTS.len())],
        };
        let status = self.cluster.status()?;
        let tenant = status.tenants.iter().find(|it| it.name == name).context("no such tenant")?;
        // The meta group splits the first of the widest.
        let widest = tenant.partitions.iter().rev().max_by_key(|it| it.slots[1] - it.slots[0]);
        let is_split = matches!(operation, Operation::Split | Operation::Convert);
        let partition = if is_split { widest } else { self.rng.choice(&tenant.partitions) }
            .context("no partition")?;
        let replica = self
            .rng
            .choice(&partition.replicas)
            .filter(|_| !is_split)
            .or(partition.leader.as_ref());
        let source = self.cluster.named(replica.context("no leader")?)?;
        let is_target = |node: Member| match is_split {
            true => node != source && partition.replicas.contains(&node.name()),
            false => node != source && node.role() == Role::Node && node.zone() == source.zone(),
        };
        let target = self.cluster.select(is_target).pop().context("no other node")?;
        self.timeline
            .note(format_args!("  {name}, partition {}, {source:?} and {target:?}", partition.id));
        Ok(Subject {
            tenant: name,
            partitions: tenant.partitions.len() as u32,
            partition: partition.id,
            source,
            target,
        })
    }
}

fn begin(
    admin: &roost_api::Client,
    operation: Operation,
    subject: &Subject,
) -> Result<Option<OperationStatus>, AdminError> {
    let change = |change| admin.change_tenant(subject.tenant, &change).map(|_| None);
    let split = || {
        change(TenantChange { partitions: Some(subject.partitions + 1), ..TenantChange::default() })
    };
    match operation {
        Operation::Move | Operation::CancelledMove => admin
            .move_replica(subject.partition, &subject.source.name(), Some(&subject.target.name()))
            .map(Some),
        Operation::Split => split(),
        Operation::Convert => {
            change(TenantChange { sharded: Some(true), ..TenantChange::default() })
                .and_then(|_| split())
        }
        Operation::Drain => admin.drain_node(&subject.source.name()).map(Some),
        Operation::Throttle => change(with_quota(Some(TIGHT_QUOTA))),
    }
}

fn undo(admin: &roost_api::Client, subject: &Subject) -> Result<(), AdminError> {
    admin.undrain_node(&subject.source.name())?;
    admin.change_tenant(subject.tenant, &with_quota(None)).map(drop)
}

fn with_quota(quota: Option<u64>) -> TenantChange {
    let settings =
        SettingsChange { quota: Some(quota), max_wait_ms: Some(50), ..SettingsChange::default() };
    TenantChange { settings, ..TenantChange::default() }
}

/// Ends the drains and quotas that faults kept their operator from ending.
pub fn undo_all(cluster: &Cluster) -> Result<()> {
    wait_until("drains and quotas are undone", || {
        let admin = cluster.admin(0);
        let status = cluster.status()?;
        for node in status.nodes.iter().filter(|node| node.state == roost_api::State::Draining) {
            admin.undrain_node(&node.name)?;
        }
        for tenant in status.tenants.iter().filter(|tenant| tenant.settings.quota.is_some()) {
            admin.change_tenant(&tenant.name, &with_quota(None))?;
        }
        Ok(status.meta_leader.is_some())
    })
}
