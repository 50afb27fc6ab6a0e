//! The paper's two experiments: one tenant bursts, and another goes on at a fixed rate.
//!
//! Mechanisms are turned off when a server starts, so each phase has a server of its own.

use std::thread::sleep;
use std::time::Duration;

use anyhow::Result;

use super::small_values;
use crate::load::{Data, FLOOD_CAVEAT, Load, Tally};
use crate::plot::Timeline;
use crate::run::Run;
use crate::servers::Server;
use crate::tenant::{Tenant, quota};

const SAMPLE: Duration = Duration::from_millis(250);
const TENANTS: [&str; 2] = ["bursting tenant", "victim"];
const HEADING: &str = "phase | burst served/s | refused/s | its p99, ms | victim served/s | errors | \
                       its p99, ms | its loss | met";

struct Phase {
    name: &'static str,
    flags: &'static str,
    bursts: bool,
    /// Whether the victim must lose under a tenth of its rate, and see no error.
    is_protected: bool,
}

impl Phase {
    const fn calm(flags: &'static str) -> Self {
        Self { name: "calm", flags, bursts: false, is_protected: false }
    }

    const fn burst(name: &'static str, flags: &'static str, is_protected: bool) -> Self {
        Self { name, flags, bursts: true, is_protected }
    }
}

pub fn on_a_tenant(run: &Run) -> Result<()> {
    const OFF: &str = "--proxy-without proxy-quota";
    let phases = [
        Phase::calm(OFF),
        Phase::burst("burst, no proxy quota", OFF, false),
        Phase::burst("burst, proxy quota", "", true),
    ];
    let (limit, victim_rate) = (run.scaled(10_000, 600), run.scaled(4000.0, 200.0));
    run.table(
        &format!(
            "Two tenants on `roost serve` have {limit} RU/s each. One bursts with pipelined SETs, and the victim \
             sends {victim_rate} commands a second, half GET and half SET. Target: with the proxy quota, the \
             victim sees no error and loses under 10%. {FLOOD_CAVEAT}"
        ),
        HEADING,
    );
    let data = small_values(run.scaled(10_000, 100));
    play(
        run,
        "proxy-quota",
        "A burst past a tenant's quota",
        &phases,
        victim_rate,
        |server, bursts| {
            let bursting = server.tenant("bursting", quota(limit))?;
            let victim = server.tenant("victim", quota(limit))?;
            data.fill(victim.endpoint())?;
            let writes = |connections, depth| {
                Load::new(bursting.endpoint(), data.writes(), connections, depth)
            };
            Ok([
                if bursts {
                    writes(128, run.scaled(256, 8)).flooding()
                } else {
                    writes(16, 1).at_rate(victim_rate / 2.0)
                },
                Load::new(victim.endpoint(), data.mix(0.5), 32, 1).at_rate(victim_rate),
            ])
        },
    )
}

pub fn on_a_partition(run: &Run) -> Result<()> {
    const NEITHER: &str = "--node-without partition-quota,fair-queues";
    let phases = [
        Phase::calm(NEITHER),
        Phase::burst("burst, no defence", NEITHER, false),
        Phase::burst("fair queues", "--node-without partition-quota", true),
        Phase::burst("and partition quota", "", true),
    ];
    let partitions = run.scaled(64, 32);
    let victim_load =
        |tenant: &Tenant| Load::new(tenant.endpoint(), small_values(100_000).writes(), 16, 16);
    let capacity = {
        let server = Server::roost()?;
        let tenant = server.tenant("victim", Default::default())?;
        victim_load(&tenant).measure(run.seconds(2.0, 1.0))?.flawless()?.rate()
    };
    // The burst stays within its tenant's quota, so only the node can stop it.
    let limit = 4 * capacity as u64;
    let victim_rate = capacity / 3.0;
    run.table(
        &format!(
            "Alone on `roost serve`, the victim can do {capacity:.0} pipelined SETs a second; it sends a third of \
             that. The other tenant bursts with SETs on one of its {partitions} partitions. Both have {limit} RU/s, \
             so the partition's quota is {} RU/s. Target: with the fair queues, the victim sees no error and \
             loses under 10%; the paper's lost 25%. {FLOOD_CAVEAT}",
            3 * limit / u64::from(partitions)
        ),
        HEADING,
    );
    let one_slot = Data::new("{hot}", 100_000, 100);
    play(
        run,
        "partition-quota",
        "A burst on one partition",
        &phases,
        victim_rate,
        |server, bursts| {
            let bursting =
                Tenant::create(server.admin_port(), "bursting", Some(partitions), quota(limit))?;
            let victim = server.tenant("victim", quota(limit))?;
            let writes = |connections, depth| {
                Load::new(bursting.endpoint(), one_slot.writes(), connections, depth)
            };
            Ok([
                if bursts {
                    writes(128, run.scaled(128, 8)).flooding()
                } else {
                    writes(16, 16).at_rate(capacity / 20.0)
                },
                victim_load(&victim).at_rate(victim_rate),
            ])
        },
    )
}

/// `prepare` is told whether the phase bursts, and gives the loads of [`TENANTS`].
fn play(
    run: &Run,
    file: &str,
    title: &str,
    phases: &[Phase],
    victim_rate: f64,
    prepare: impl Fn(&Server, bool) -> Result<[Load; 2]>,
) -> Result<()> {
    let mut timeline = Timeline::new(title, TENANTS);
    for phase in phases {
        run.row(phase.name, || {
            let server = Server::serve(phase.flags)?;
            let loads = prepare(&server, phase.bursts)?;
            // A first login is slow, and is no part of the experiment.
            loads.iter().try_for_each(|load| load.clone().run_to(1).map(drop))?;
            server.rest(run.seconds(3.0, 0.0))?;
            let victim = loads[1].start()?;
            let running = [loads[0].start()?, victim];
            let mut sums = [Tally::default(), Tally::default()];
            timeline.begin(phase.name);
            while sums[1].period < run.seconds(if phase.bursts { 6.0 } else { 3.0 }, 1.5) {
                sleep(SAMPLE);
                let tallies = running.each_ref().map(|load| load.take());
                timeline.add(&tallies);
                sums.iter_mut().zip(&tallies).for_each(|(sum, tally)| sum.add(tally));
            }
            running.into_iter().try_for_each(|load| load.abandon())?;
            Ok(describe(run, phase, &sums, victim_rate))
        });
    }
    if let Some(dir) = run.plots() {
        std::fs::create_dir_all(&dir)?;
        let path = dir.join(file).with_extension("svg");
        timeline.draw(&path)?;
        run.note(format!("Drawn in {}.", path.display()));
    }
    Ok(())
}

fn describe(run: &Run, phase: &Phase, [burst, victim]: &[Tally; 2], victim_rate: f64) -> String {
    for (tenant, tally) in TENANTS.iter().zip([burst, victim]) {
        if let Some(error) = tally.first_error.as_ref().filter(|_| tally.failed > 0) {
            run.note(format!("{}: the {tenant} got: {error}", phase.name));
        }
    }
    let loss = (100.0 * (1.0 - victim.rate() / victim_rate)).max(0.0);
    format!(
        "{:.0} | {:.0} | {:.1} | {:.0} | {} | {:.1} | {loss:.1}% | {}",
        burst.rate(),
        burst.per_second(burst.errors()),
        burst.p99_ms(),
        victim.rate(),
        victim.errors(),
        victim.p99_ms(),
        if phase.is_protected { run.verdict(loss < 10.0 && victim.errors() == 0) } else { "" },
    )
}
