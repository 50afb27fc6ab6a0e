//! How long a dead node's replicas take to rebuild, on four surviving nodes of its zone and on one.
//!
//! The zone holds more partitions when it has more nodes, so that the dead node's share is the same.

use std::net::{IpAddr, Ipv4Addr};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use roost_api::{PartitionStatus, State};
use roost_chaos::{eventually, wait_until};
use roost_launcher::{Addresses, Layout, Process, Role, free_ports};

use crate::load::Data;
use crate::run::Run;
use crate::servers::{roost_binary, scratch_dir};
use crate::tenant::{Tenant, admin};
use crate::{KIB, MIB};

const LOOPBACK: IpAddr = IpAddr::V4(Ipv4Addr::LOCALHOST);
const ZONES: usize = 3;
const VICTIM: &str = "node-1";
const VALUE_BYTES: usize = 8 * KIB;

struct Plan {
    /// On the node that dies.
    replicas: usize,
    replica_bytes: usize,
    copy_rate: usize,
    /// In each other zone: enough that their own caps are not the limit.
    senders: usize,
    dead_after: Duration,
}

pub fn run(run: &Run) -> Result<()> {
    let plan = Plan {
        replicas: run.scaled(24, 4),
        replica_bytes: run.scaled(2 * MIB, 256 * KIB),
        copy_rate: run.scaled(2 * MIB, 256 * KIB),
        senders: run.scaled(4, 2),
        dead_after: run.seconds(5.0, 8.0),
    };
    run.table(
        &format!(
            "A node is killed, in a cluster with `--copy-rate {}KiB` and {} nodes in each other zone. Seconds from \
             when it counts as dead until every partition is healthy without it. Target: 2.5 times as fast on four.",
            plan.copy_rate / KIB,
            plan.senders
        ),
        "survivors in its zone | replicas | MiB | seconds | MiB/s | speed-up | met",
    );
    let mut rate_on_one = None;
    for survivors in [1, 4] {
        run.row(&survivors.to_string(), || {
            let (replicas, mib, seconds) = measure(&plan, survivors)?;
            let rate = mib / seconds;
            let comparison = match rate_on_one {
                Some(one) => format!("{:.2} | {}", rate / one, run.verdict(rate / one >= 2.5)),
                None => " | ".into(),
            };
            rate_on_one = Some(rate);
            Ok(format!("{replicas} | {mib:.1} | {seconds:.1} | {rate:.2} | {comparison}"))
        });
    }
    Ok(())
}

/// The replicas that were lost, their MiB, and the seconds that rebuilding took.
fn measure(plan: &Plan, survivors: usize) -> Result<(usize, f64, f64)> {
    let dir = scratch_dir()?;
    let mut processes = start(plan, survivors, dir.path())?;
    let admin_port = processes[0].addresses.port;
    let admin = admin(admin_port);
    wait_until("every member has joined", || {
        let status = admin.status()?;
        let members = status.metas.len() + status.nodes.len() + status.proxies.len();
        Ok(members == processes.len() && status.is_settled())
    })?;
    let partitions = plan.replicas * (survivors + 1);
    let tenant =
        Tenant::create(admin_port, "rebuilt", Some(partitions as u32), Default::default())?;
    let data = Data::new("key", partitions * plan.replica_bytes / VALUE_BYTES, VALUE_BYTES);
    data.fill(tenant.endpoint())?;
    let is_on_victim =
        |partition: &PartitionStatus| partition.replicas.iter().any(|node| node == VICTIM);
    let lost = eventually("the data is replicated and counted", || {
        let status = tenant.status()?;
        ensure!(
            status.keys == data.keys as u64 && admin.status()?.is_settled(),
            "it is not so yet"
        );
        Ok(status.partitions.into_iter().filter(is_on_victim).collect::<Vec<_>>())
    })?;

    let victim = processes.iter_mut().find(|process| process.position.name() == VICTIM);
    victim.context("there is no such node")?.kill();
    wait_until("the node counts as dead", || {
        Ok(admin
            .status()?
            .nodes
            .iter()
            .all(|node| node.name != VICTIM || node.state == State::Dead))
    })?;
    let died = Instant::now();
    wait_until("its replicas are rebuilt", || {
        // Asking is not free, and the cores are shared.
        std::thread::sleep(Duration::from_millis(75));
        Ok(tenant.status()?.partitions.iter().all(|it| it.healthy && !is_on_victim(it)))
    })?;
    let seconds = died.elapsed().as_secs_f64();
    ensure!(admin.check(&tenant.name)?.consistent, "the rebuilt replicas differ from the others");
    let keys: u64 = lost.iter().map(|partition| partition.keys).sum();
    Ok((lost.len(), keys as f64 * VALUE_BYTES as f64 / MIB as f64, seconds))
}

fn start(plan: &Plan, survivors: usize, dir: &std::path::Path) -> Result<Vec<Process>> {
    let nodes_in = |zone| if zone == 0 { survivors + 1 } else { plan.senders };
    let layout = Layout {
        binary: roost_binary()?,
        dir: dir.into(),
        zones: ZONES,
        nodes: ZONES * nodes_in(0).max(plan.senders),
        proxies: 1,
        flags: vec![
            (Role::Meta, format!("--dead-after={}ms", plan.dead_after.as_millis())),
            (Role::Node, format!("--copy-rate={}B", plan.copy_rate)),
        ],
    };
    let positions = layout.positions().len() as u16;
    let first_port = free_ports(LOOPBACK, 2 * positions)?;
    let at =
        |port| Addresses { ip: LOOPBACK, port, peer_port: port + 1, advertised_port: port + 1 };
    let addresses: Vec<_> = (0..positions).map(|position| at(first_port + 2 * position)).collect();
    let mut processes = layout.processes(&addresses);
    processes.retain(|it| {
        it.position.role != Role::Node || it.position.ordinal / ZONES < nodes_in(it.position.zone)
    });
    processes.iter_mut().try_for_each(Process::start)?;
    Ok(processes)
}
