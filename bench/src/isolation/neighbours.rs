//! A quiet tenant's latency alone, and beside a neighbour that floods far past its quota.

use std::thread::sleep;
use std::time::Duration;

use anyhow::{Result, ensure};
use roost_api::SettingsChange;

use super::{small_values, spin};
use crate::load::{Data, FLOOD_CAVEAT, Load, Tally, repeat};
use crate::run::Run;
use crate::servers::Server;
use crate::tenant::{Endpoint, Tenant, quota};
use crate::{KIB, MIB, median, pipeline};

const QUIET_CONNECTIONS: usize = 16;
const QUIET_QUOTA: u64 = 10_000;
const FLOOD_CONNECTIONS: usize = 32;
const CACHE_BYTES: usize = 64 * MIB;
const COLD_BYTES: usize = 6 * CACHE_BYTES;
const REST: Duration = Duration::from_secs(2);

#[derive(Clone, Copy, PartialEq)]
enum Flood {
    SmallWrites,
    LargeWrites,
    LongRanges,
    BusyScripts,
    ColdReads,
    /// The proxy remembers the right one, so it refuses cheaply, and very many come.
    WrongPasswords,
    /// The proxy has not seen the right one, so it has to hash.
    HashedPasswords,
}

const FLOODS: [(&str, Flood); 7] = [
    ("pipelined small writes", Flood::SmallWrites),
    ("512 KiB writes", Flood::LargeWrites),
    ("LRANGE of 50,000", Flood::LongRanges),
    ("busy scripts", Flood::BusyScripts),
    ("cold reads", Flood::ColdReads),
    ("wrong passwords", Flood::WrongPasswords),
    ("wrong passwords, before any login", Flood::HashedPasswords),
];

impl Flood {
    fn is_of_logins(self) -> bool {
        matches!(self, Self::WrongPasswords | Self::HashedPasswords)
    }

    /// Writes what it will read. Each keeps about a second's quota or more in flight.
    fn prepare(self, run: &Run, tenant: &Tenant) -> Result<Load> {
        let flood =
            |requests, depth| Load::new(tenant.endpoint(), requests, FLOOD_CONNECTIONS, depth);
        let logins = |connections| {
            let anonymous = Endpoint { tenant: None, ..tenant.endpoint().clone() };
            Load::new(&anonymous, repeat(&["AUTH", &tenant.name, "wrong"]), connections, 1)
                .reconnecting()
        };
        let deep = run.scaled(512, 32);
        Ok(match self {
            Self::SmallWrites => flood(small_values(100_000).writes(), deep),
            Self::LargeWrites => {
                flood(Data::new("large", 200, 512 * KIB).writes(), run.scaled(2, 1))
            }
            Self::LongRanges => {
                let elements = |first| (first..first + 500).map(|n| format!(" {n:016}"));
                let push = |first| format!("RPUSH list{}", String::from_iter(elements(first)));
                let firsts = (0..run.scaled(50_000, 5000)).step_by(500);
                pipeline(&mut tenant.endpoint().connect()?, firsts.map(push))?;
                flood(repeat(&["LRANGE", "list", "0", "-1"]), 1)
            }
            Self::BusyScripts => flood(spin(run.scaled(500_000, 50_000)), 2),
            Self::ColdReads => {
                let data = Data::new("cold", run.scaled(COLD_BYTES / KIB, 4000), KIB);
                data.fill(tenant.endpoint())?;
                flood(data.reads(), deep)
            }
            Self::WrongPasswords => {
                tenant.endpoint().socket()?;
                logins(run.scaled(200, 20))
            }
            Self::HashedPasswords => logins(8),
        })
    }
}

struct Plan {
    quiet_rate: f64,
    flood_quota: u64,
    rounds: usize,
    phase: Duration,
}

pub fn run(run: &Run) -> Result<()> {
    let plan = Plan {
        quiet_rate: run.scaled(1000.0, 100.0),
        flood_quota: run.scaled(10_000, 1000),
        rounds: run.scaled(5, 1),
        phase: run.seconds(1.5, 1.0),
    };
    let Plan { quiet_rate, flood_quota, rounds, phase } = plan;
    let place = if run.options.playground { "a playground" } else { "`roost serve`" };
    run.table(
        &format!(
            "On {place} with a cache of {} MiB, a quiet tenant sends {quiet_rate} commands a second, half GET \
             and half SET, beside a neighbour with {flood_quota} RU/s. Milliseconds from when a command was due, \
             as medians of {rounds} alternating phases of {phase:?}. Cold reads are of {} MiB, dropped from the \
             page cache before each phase. Target: no error, and a p99 within twice that alone, or 2 ms more. \
             {FLOOD_CAVEAT}",
            CACHE_BYTES / MIB,
            COLD_BYTES / MIB,
        ),
        "flood | its RU/s | served/s | refused/s | p50 alone | p50 beside | p99 alone | p99 beside | \
         worst phase | limit | errors | met",
    );
    for (name, flood) in FLOODS {
        run.row_if_wanted(name, || measure(run, &plan, name, flood));
    }
    Ok(())
}

fn measure(run: &Run, plan: &Plan, name: &str, kind: Flood) -> Result<String> {
    let flags = format!("--cache-size {CACHE_BYTES}B");
    let server = if run.options.playground {
        Server::playground(1, &flags)?
    } else {
        Server::serve(&flags)?
    };
    let quiet = server.tenant("quiet", quota(QUIET_QUOTA))?;
    let data = small_values(1000);
    data.fill(quiet.endpoint())?;
    let quiet =
        Load::new(quiet.endpoint(), data.mix(0.5), QUIET_CONNECTIONS, 1).at_rate(plan.quiet_rate);
    let neighbour = server.tenant("neighbour", SettingsChange::default())?;
    let flood = kind.prepare(run, &neighbour)?.flooding();
    neighbour.set(quota(plan.flood_quota))?;
    server.rest(run.seconds(20.0, 0.0))?;

    let charged = || match kind.is_of_logins() {
        true => Ok(0.0),
        false => neighbour.counters().map(|counters| counters.request_units()),
    };
    let charged_before = charged()?;
    let mut alone = Vec::new();
    let mut beside = Vec::new();
    let mut flooded = Tally::default();
    for _ in 0..plan.rounds {
        server.rest(REST)?;
        alone.push(quiet.run_for(plan.phase)?);
        if kind == Flood::ColdReads {
            server.drop_page_cache()?;
        }
        // In this order, so that the quiet tenant also feels the quota that the flood has saved up.
        let (quiet, flood) = (quiet.start()?, flood.start()?);
        sleep(plan.phase);
        beside.push(quiet.stop()?);
        flooded.add(&flood.stop()?);
    }
    let units = (charged()? - charged_before) / flooded.period.as_secs_f64();

    let first_error = flooded.first_error.as_deref().unwrap_or("no error");
    if kind.is_of_logins() {
        ensure!(flooded.succeeded == 0 && flooded.errors() > 0, "wrong passwords were not refused");
    } else {
        ensure!(flooded.succeeded > 0, "nothing of the flood was served: {first_error}");
        if flooded.failed > 0 {
            run.note(format!(
                "{name}: {} of the flood's commands failed: {first_error}",
                flooded.failed
            ));
        }
    }
    let phases = || alone.iter().chain(&beside);
    let errors: u64 = phases().map(Tally::errors).sum();
    if let Some(error) = phases().find_map(|phase| phase.first_error.as_ref()) {
        run.note(format!("{name}: the quiet tenant got: {error}"));
    }
    let medians = |quantile| {
        [&alone, &beside]
            .map(|phases| median(phases.iter().map(|phase| phase.latency_ms(quantile)).collect()))
    };
    let ([p50_alone, p50_beside], [p99_alone, p99_beside]) = (medians(0.5), medians(0.99));
    let worst = beside.iter().map(Tally::p99_ms).fold(0.0, f64::max);
    let limit = (2.0 * p99_alone).max(p99_alone + 2.0);
    Ok(format!(
        "{units:.0} | {:.0} | {:.0} | {p50_alone:.2} | {p50_beside:.2} | {p99_alone:.2} | {p99_beside:.2} | \
         {worst:.2} | {limit:.2} | {errors} | {}",
        flooded.rate(),
        flooded.per_second(flooded.errors()),
        run.verdict(errors == 0 && p99_beside <= limit),
    ))
}
