//! A node's fair queues, and the task in each cycle that serves them.
//!
//! Every few cycles share one set of queues, with its lock and its threads. So weights decide among
//! the partitions of one **shard**, and nothing that a time slice needs is shared by all cores.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;

use roost_proto::{GroupId, TenantId};
use roost_raft::Cycle;
use roost_runtime::time::Instant;
use roost_telemetry::MetricsSnapshot;
use tokio::sync::Notify;

use super::queue::Load;
use super::workers::Workers;
use super::{Demand, Job, Owner};

/// With fewer, two busy partitions would often wait for each other while other cores are idle.
const CYCLES_PER_SHARD: usize = 4;

pub struct FairQueues {
    shards: Vec<Arc<Workers>>,
    /// By cycle.
    drivers: Vec<Arc<Driver>>,
}

/// Runs time slices in one cycle, whenever one of that cycle's partitions wants one.
pub struct Driver {
    pub cycle: Cycle,
    workers: Arc<Workers>,
    wanted: Notify,
}

impl Driver {
    /// Works from any thread.
    pub fn want(&self, id: GroupId, job: Arc<dyn Job>, owner: Owner, demand: Demand) {
        self.workers.want(id, job, owner, demand);
        self.wanted.notify_one();
    }

    async fn run(self: Arc<Self>) {
        loop {
            self.wanted.notified().await;
            self.workers.run_brief_slices();
            // Requests from other threads must not keep the cycle's other tasks from running.
            roost_raft::let_others_run().await;
        }
    }
}

impl FairQueues {
    /// `concurrency` is the time slices that each queue runs at once, in all shards together.
    pub fn start(cycles: &[Cycle], concurrency: Option<usize>, is_fair: bool) -> io::Result<Self> {
        let cores = roost_runtime::thread::cores();
        // The other half is for the network, the log and RocksDB's own threads.
        let concurrency = concurrency.unwrap_or(cores.div_ceil(2));
        let count = cycles.len().div_ceil(CYCLES_PER_SHARD).min(concurrency);
        let start = |_| Workers::start(cores.div_ceil(count), concurrency.div_ceil(count), is_fair);
        let shards = (0..count).map(start).collect::<io::Result<Vec<_>>>()?;
        let drivers = cycles.iter().map(|cycle| {
            let workers = shards[cycle.index % count].clone();
            let driver = Arc::new(Driver { cycle: cycle.clone(), workers, wanted: Notify::new() });
            cycle.spawn(driver.clone().run());
            driver
        });
        Ok(Self { drivers: drivers.collect(), shards })
    }

    pub fn driver_of(&self, cycle: &Cycle) -> Arc<Driver> {
        self.drivers[cycle.index].clone()
    }

    /// Returns whether anything is being written or held back.
    pub fn adjust_write_limit(&self, pressure: f64) -> bool {
        let adjust =
            |shard: &Workers| shard.scheduler().write_limit.adjust(pressure, Instant::now());
        self.shards.iter().filter(|shard| adjust(shard)).count() > 0
    }

    /// For a tenant that has left the node.
    pub fn forget(&self, tenant: TenantId) {
        self.shards.iter().for_each(|shard| shard.scheduler().forget(tenant));
    }

    pub fn measure(&self, metrics: &mut MetricsSnapshot) {
        let mut totals = BTreeMap::<_, Load>::new();
        for (queue, layer, load) in self.shards.iter().flat_map(|shard| shard.scheduler().loads()) {
            let total = totals.entry([("queue", queue), ("layer", layer)]).or_default();
            total.waiting += load.waiting;
            total.running += load.running;
        }
        for (labels, Load { waiting, running }) in totals {
            let help = "Partitions that wait for a time slice in a fair queue.";
            metrics.gauge("roost_node_waiting_turns", help, &labels, waiting as f64);
            let help = "Time slices under way.";
            metrics.gauge("roost_node_running_turns", help, &labels, running as f64);
        }
    }
}
