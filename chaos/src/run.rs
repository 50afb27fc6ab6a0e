//! One run: start a cluster, work it under faults, heal it, and check everything.

use std::fmt::{Display, Formatter};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::thread::{ScopedJoinHandle, scope, sleep};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, ensure};
use fastrand::Rng;
use roost_api::TenantChange;

use crate::client::Client;
use crate::cluster::{Cluster, PASSWORD, Role, ZONES};
use crate::faults::{Injector, operations};
use crate::network::{Namespaces, Network, Relay};
use crate::scenario::Step;
use crate::tenants::{
    CACHED_TENANT, EVICTING_TENANT, IMPORTED_TENANT, SHARDED_TENANT, SINGLE_TENANT, TENANTS,
};
use crate::workloads::{self, Workload};
use crate::{Journal, PlantedBug, Scenario, eventually, is_simulated};

/// Some mixed runs also have this many tenants that only append, so that cycles are full.
const CROWD: usize = 50;

/// Between a client's pipelines, so that a dozen processes and their clients fit on a core.
const MAX_THINK_MS: u64 = 120;

#[derive(Clone)]
pub struct Run {
    /// Built with the `failpoints` feature.
    pub binary: PathBuf,
    /// Holds a directory for each run that failed.
    pub out: PathBuf,
    pub scenario: Scenario,
    pub seed: u64,
    pub duration: Duration,
    pub in_namespaces: bool,
    pub planted_bug: Option<PlantedBug>,
}

#[derive(Debug)]
pub struct Summary {
    pub faults: usize,
    /// Among the faults: those that the meta group took.
    pub operations: usize,
    pub pipelines: usize,
}

impl Display for Summary {
    fn fmt(&self, out: &mut Formatter) -> std::fmt::Result {
        let Self { faults, operations, pipelines } = self;
        write!(out, "{faults} faults, {operations} operations, {pipelines} pipelines")
    }
}

/// What the threads of a run share.
struct Stage<'a> {
    cluster: &'a Cluster,
    history: &'a Journal,
    timeline: &'a Journal,
    max_think_ms: u64,
    is_over: AtomicBool,
    faults: AtomicUsize,
    operations: AtomicUsize,
    pipelines: AtomicUsize,
}

impl Run {
    /// On failure, keeps the history, the timeline and the logs, and says how to repeat the run.
    pub fn execute(&self) -> Result<Summary> {
        let name = format!("{}-{}-{:04x}", self.scenario.name(), self.seed, fastrand::u16(..));
        let dir = std::path::absolute(self.out.join(name))?;
        std::fs::create_dir_all(&dir)?;
        // A thread of its own, since it may move to another network namespace.
        let summary =
            scope(|scope| join(scope.spawn(|| self.execute_in(&dir)))).map_err(|failure| {
                anyhow!(
                    "{failure:#}\n  kept in {}\n  repeat with: make chaos CHAOS='{}'",
                    dir.display(),
                    self.flags().join(" ")
                )
            })?;
        std::fs::remove_dir_all(&dir)?;
        Ok(summary)
    }

    /// Those that make `roost-chaos` repeat the run.
    pub(crate) fn flags(&self) -> Vec<String> {
        let mut flags = vec![
            format!("--scenario={}", self.scenario.name()),
            format!("--seeds={}", self.seed),
            format!("--duration={:?}", self.duration),
        ];
        flags.extend(self.in_namespaces.then(|| "--namespaces".into()));
        flags.extend(self.planted_bug.iter().map(|bug| format!("--plant={}", bug.name)));
        flags
    }

    pub fn execute_in(&self, dir: &Path) -> Result<Summary> {
        let mut rng = Rng::with_seed(self.seed);
        let started = Instant::now();
        let history = Journal::create(&dir.join("history.txt"), started)?;
        let timeline = Journal::create(&dir.join("timeline.txt"), started)?;
        let cluster = self.start_cluster(dir, &mut rng)?;
        let lanes = self.scenario.schedule(self.seed, &mut rng, self.duration);
        let tenant = |rng: &mut Rng| match self.planted_bug {
            // Faults aim at the single tenant's leader, but splits need a sharded one.
            Some(_) if self.scenario == Scenario::StaleRoutes => SHARDED_TENANT,
            Some(_) => SINGLE_TENANT,
            None => [SINGLE_TENANT, SHARDED_TENANT][usize::from(!rng.bool())],
        };
        let mut workloads = workloads::all(&cluster, &history);
        let mut max_think_ms = MAX_THINK_MS;
        if let Some(bug) = self.planted_bug {
            workloads.retain(|it| it.name() == bug.workload);
        } else if is_simulated() {
            // A light load leaves time for many seeds. Each has its own.
            rng.shuffle(&mut workloads);
            workloads.truncate(rng.usize(1..=4));
            max_think_ms *= workloads.len() as u64 * rng.u64(1..=4);
        }
        timeline.note(format_args!(
            "workloads: {:?}",
            Vec::from_iter(workloads.iter().map(|it| it.name()))
        ));
        let mut workloads: Vec<_> = workloads
            .into_iter()
            .map(|it| (it.tenant().unwrap_or(tenant(&mut rng)), it))
            .map(|(tenant, it)| (it, tenant))
            .collect();
        let crowd = self.crowd();
        for tenant in &crowd {
            cluster.create_tenant(tenant, None)?;
            workloads.push((workloads::of_a_crowd(), tenant));
        }
        let (is_over, faults, operations, pipelines) = Default::default();
        let stage = Stage {
            cluster: &cluster,
            history: &history,
            timeline: &timeline,
            max_think_ms,
            is_over,
            faults,
            operations,
            pipelines,
        };
        for (workload, tenant) in &workloads {
            workload.prepare(&mut stage.client("prepare", tenant, 0))?;
        }

        scope(|scope| {
            let stage = &stage;
            let mut clients = Vec::new();
            for (workload, tenant) in &workloads {
                for index in 0..workload.clients() {
                    let rng = rng.fork();
                    clients.push(scope.spawn(move || stage.work(&**workload, tenant, index, rng)));
                }
            }
            let inject = |steps, rng| scope.spawn(move || stage.inject(steps, rng));
            let lanes: Vec<_> = lanes.iter().map(|steps| inject(steps, rng.fork())).collect();
            let struck = join_all(lanes);
            // Clients go on until the cluster has healed, so it must heal under load.
            let healed = struck
                .and_then(|()| operations::undo_all(&cluster))
                .and_then(|()| cluster.settle().map(drop));
            stage.is_over.store(true, Ordering::Relaxed);
            join_all(clients).and(healed)
        })?;

        timeline.note("healed; checking");
        cluster.settle()?;
        for tenant in TENANTS.into_iter().chain(crowd.iter().map(String::as_str)) {
            stage.expect_progress(tenant)?;
            stage.expect_exact_count(tenant)?;
        }
        for (workload, tenant) in &workloads {
            workload
                .verify(&mut stage.client("verify", tenant, 0))
                .with_context(|| broken(workload.name()))?;
        }
        for tenant in cluster.settle()?.tenants {
            cluster.expect_equal_replicas(&tenant.name)?;
        }
        cluster.expect_no_false_alarm()?;
        let [faults, operations, pipelines] =
            [stage.faults, stage.operations, stage.pipelines].map(AtomicUsize::into_inner);
        Ok(Summary { faults, operations, pipelines })
    }

    fn crowd(&self) -> Vec<String> {
        let one_in = if is_simulated() { 500 } else { 10 };
        let is_crowded = self.scenario == Scenario::Mixed && self.seed.is_multiple_of(one_in);
        (0..if is_crowded { CROWD } else { 0 }).map(|number| format!("crowd-{number}")).collect()
    }

    fn start_cluster(&self, dir: &Path, rng: &mut Rng) -> Result<Cluster> {
        let network: Box<dyn Network> = if self.in_namespaces {
            Box::new(Namespaces::enter()?)
        } else {
            Box::new(Relay::new()?)
        };
        // A short log makes flushes and snapshots common; a long one makes replay long.
        let retention =
            if rng.u8(..3) > 0 { "--log-retention=16KiB" } else { "--log-retention=64MiB" };
        // Shorter than many faults, so that clients also meet TRYAGAIN and TIMEOUT.
        let mut flags = vec![(Role::Node, retention), (Role::Proxy, "--command-timeout=1500ms")];
        // Room for a few dozen records, so that the node's cache is always evicting and filling.
        flags.extend(rng.bool().then_some((Role::Node, "--cache-size=32KiB")));
        let repairs = rng.u8(..3) == 0 && self.scenario != Scenario::Steps;
        flags.extend(repairs.then_some((Role::Meta, "--dead-after=2500ms")));
        // Damage must be found before the run ends.
        flags.push((Role::Node, "--scrub-interval=3s"));
        // Off loopback, members refuse to run without it.
        let has_tls = self.in_namespaces || self.seed.is_multiple_of(2) && !is_simulated();
        let nodes = self.scenario.nodes();
        let cluster = Cluster::start_with(&self.binary, dir, network, &flags, nodes, has_tls)?;
        let rare_branch = [Some("checkpoint-at-once"), Some("turn-log-over,small-files"), None]
            [(self.seed % 3) as usize];
        if let Some(switch) = self.planted_bug.map(|bug| bug.name).or(rare_branch) {
            cluster.plant(&cluster.select(|member| member.role() == Role::Node), switch)?;
            cluster.settle()?;
        }
        cluster.create_tenant(SINGLE_TENANT, None)?;
        cluster.create_tenant(SHARDED_TENANT, Some(3))?;
        cluster.create_tenant(IMPORTED_TENANT, Some(2))?;
        let follower_reads = rng.bool() || self.planted_bug.is_some();
        for (tenant, settings) in [
            (CACHED_TENANT, workloads::stale_reads(follower_reads)),
            (EVICTING_TENANT, workloads::little_storage()),
        ] {
            cluster.create_tenant(tenant, Some(1))?;
            cluster
                .admin(0)
                .change_tenant(tenant, &TenantChange { settings, ..TenantChange::default() })?;
        }
        Ok(cluster)
    }
}

impl Stage<'_> {
    fn client(&self, name: &str, tenant: &str, index: usize) -> Client<'_> {
        Client::new(
            format!("{name}-{index}"),
            self.cluster.proxy(index % ZONES),
            tenant,
            PASSWORD,
            self.history,
        )
    }

    fn work(
        &self,
        workload: &dyn Workload,
        tenant: &str,
        index: usize,
        mut rng: Rng,
    ) -> Result<()> {
        let mut client = self.client(workload.name(), tenant, index);
        while !self.is_over.load(Ordering::Relaxed) {
            workload.step(index, &mut client, &mut rng).with_context(|| broken(workload.name()))?;
            self.pipelines.fetch_add(1, Ordering::Relaxed);
            sleep(Duration::from_millis(rng.u64(..self.max_think_ms)));
        }
        Ok(())
    }

    fn inject(&self, steps: &[Step], mut rng: Rng) -> Result<()> {
        for Step { calm_before, fault, duration } in steps {
            sleep(*calm_before);
            self.timeline.note(format_args!("begin, for {duration:?}: {fault:?}"));
            Injector {
                cluster: self.cluster,
                timeline: self.timeline,
                duration: *duration,
                rng: rng.fork(),
                operations: &self.operations,
            }
            .perform(fault)?;
            self.timeline.note(format_args!("end: {fault:?}"));
            self.faults.fetch_add(1, Ordering::Relaxed);
        }
        Ok(())
    }

    /// Writes to every partition through every proxy. That also ends the chance of any write that
    /// timed out there, so the final reads see a state that no longer changes.
    fn expect_progress(&self, tenant: &str) -> Result<()> {
        let writes: Vec<_> = (0..30).map(|key| format!("SET progress:{key} made")).collect();
        (0..ZONES)
            .try_for_each(|zone| self.client("progress", tenant, zone).insist(&writes).map(drop))
    }

    /// Splits divide the counts, so these must still be those of the keys. Keys may be expiring.
    fn expect_exact_count(&self, tenant: &str) -> Result<()> {
        let mut client = self.client("count", tenant, 0);
        eventually("DBSIZE equals the number of keys", || {
            let keys: Vec<String> = client.read("KEYS *".into())?;
            let count: usize = client.read("DBSIZE".into())?;
            ensure!(count == keys.len(), "{tenant} counts {count} and has {}", keys.len());
            Ok(())
        })
    }
}

fn join<T>(thread: ScopedJoinHandle<Result<T>>) -> Result<T> {
    thread.join().unwrap_or_else(|_| Err(anyhow!("the harness panicked")))
}

/// Waits for all, and returns the first failure.
fn join_all(threads: Vec<ScopedJoinHandle<Result<()>>>) -> Result<()> {
    threads.into_iter().map(join).collect::<Vec<_>>().into_iter().collect()
}

fn broken(workload: &str) -> String {
    format!("the {workload} workload failed its check")
}
