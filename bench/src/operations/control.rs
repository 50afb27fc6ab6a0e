//! What heartbeats, pings and changes to the map cost each process, by nodes and by tenants.

use std::thread::sleep;
use std::time::Instant;

use anyhow::Result;

use super::{BEDTIME, ROLES};
use crate::run::Run;
use crate::servers::Server;
use crate::system;
use crate::tenant::{Tenant, quota};

const META_MEMBERS: usize = 3;

pub fn run(run: &Run) -> Result<()> {
    run.table(
        "Playgrounds whose groups all sleep. Each figure is for one process: the CPU time that it uses at rest, and \
         what one change of a quota adds to that.",
        "nodes | tenants | meta, ms/s | node, ms/s | proxy, ms/s | meta, ms/change | node, ms/change | \
         proxy, ms/change | map KiB",
    );
    for (nodes, most) in [(3, run.scaled(1000, 4)), run.scaled((24, 200), (6, 4))] {
        let server = Server::playground(1, &format!("--nodes {nodes}"))?;
        let mut tenants = Vec::new();
        for count in [1, most] {
            for number in tenants.len()..count {
                tenants.push(server.tenant(&format!("tenant-{number}"), Default::default())?);
            }
            sleep(BEDTIME);
            run.row(&nodes.to_string(), || {
                let figures = measure(run, &server, [META_MEMBERS, nodes, 1], &tenants[0])?;
                let figures = figures.as_flattened().iter().map(|ms| format!("{ms:.2} | "));
                let map_kib = server.stored_map_bytes()? as f64 / crate::KIB as f64;
                Ok(format!("{count} | {}{map_kib:.1}", String::from_iter(figures)))
            });
        }
    }
    Ok(())
}

/// Milliseconds for a process of each of the [`ROLES`]: per second at rest, and per change.
fn measure(
    run: &Run,
    server: &Server,
    processes: [usize; 3],
    tenant: &Tenant,
) -> Result<[[f64; 3]; 2]> {
    let spent_during = |work: &dyn Fn() -> Result<()>| -> Result<(Vec<f64>, f64)> {
        let cpu_ms = |pid| Ok(system::cpu_time(pid)?.as_secs_f64() * 1000.0);
        let totals = || ROLES.iter().map(|role| server.sum_over(role, cpu_ms)).collect();
        let (before, started): (Result<Vec<_>>, _) = (totals(), Instant::now());
        work()?;
        let before = before?;
        let after = totals()?;
        let each =
            (0..ROLES.len()).map(|role| (after[role] - before[role]) / processes[role] as f64);
        Ok((each.collect(), started.elapsed().as_secs_f64()))
    };
    let (resting, seconds) = spent_during(&|| {
        sleep(run.seconds(10.0, 1.0));
        Ok(())
    })?;
    let at_rest = std::array::from_fn(|role| resting[role] / seconds);

    let changes = run.scaled(40, 2);
    let (changing, seconds) =
        spent_during(&|| (1..=changes).try_for_each(|nth| tenant.set(quota(1000 + nth))))?;
    let per_change = |role: usize| (changing[role] - at_rest[role] * seconds) / changes as f64;
    Ok([at_rest, std::array::from_fn(per_change)])
}
