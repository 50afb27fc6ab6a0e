//! What tenants cost while nobody uses them, and how soon they wake.

use std::io::{BufRead, BufReader, Write};
use std::net::TcpStream;
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};

use super::{BEDTIME, ROLES};
use crate::run::Run;
use crate::servers::Server;
use crate::tenant::Tenant;
use crate::{median, system};

const REPLICAS: usize = 3;
const CREATORS: usize = 8;

/// Between first requests, so that each finds the cluster at rest.
const PAUSE: Duration = Duration::from_millis(20);

/// Commands, with the first line of their replies.
const READ: (&str, &str) = ("GET key\r\n", "$5\r\n");
const WRITE: (&str, &str) = ("SET key value\r\n", "+OK\r\n");

/// Names, commands, and whether connecting and logging in are timed too.
const FIRST_REQUESTS: [(&str, (&str, &str), bool); 3] = [
    ("first read", READ, false),
    ("first write", WRITE, false),
    ("login and first read", READ, true),
];

pub fn run(run: &Run) -> Result<()> {
    let (count, sample, watched) =
        (run.scaled(2000, 12), run.scaled(40, 4), run.seconds(10.0, 1.0));
    run.table(
        &format!(
            "{count} tenants on a playground, each written once and then left for {BEDTIME:?}. CPU is that of all \
             its processes over {watched:?}, and memory is what they have gained since it had no tenants. Each \
             kind of first request goes to {sample} tenants, whose passwords the proxy has seen before."
        ),
        Run::CHECKS,
    );
    let server = Server::playground(1, "")?;
    let empty_cores = server.busy_cores(watched / 5)?;
    let by_role = |measure: fn(u32) -> Result<f64>| -> Result<Vec<f64>> {
        ROLES.iter().map(|role| server.sum_over(role, measure)).collect()
    };
    let memory = || by_role(|pid| system::memory_mib(pid, "VmRSS"));
    let cpu = || by_role(|pid| Ok(system::cpu_time(pid)?.as_secs_f64()));
    let empty_memory = memory()?;

    let started = Instant::now();
    let mut tenants = create(server.admin_port(), count)?;
    run.note(format!(
        "Creating and writing them took {:.0} s. With no tenants, the playground used {:.1}% of a core and {:.0} MiB.",
        started.elapsed().as_secs_f64(),
        100.0 * empty_cores,
        empty_memory.iter().sum::<f64>()
    ));
    fastrand::shuffle(&mut tenants);
    let sampled = &tenants[..sample * FIRST_REQUESTS.len()];
    let sockets =
        sampled.iter().map(|tenant| tenant.endpoint().socket()).collect::<Result<Vec<_>>>()?;
    sleep(BEDTIME);

    let cpu_before = cpu()?;
    let percent = 100.0 * server.busy_cores(watched)?;
    let parts = gains(&cpu_before, &cpu()?, 100.0 / watched.as_secs_f64()).1;
    run.check("CPU, % of a core", format!("{percent:.1} ({parts})"), "under 10", percent < 10.0);
    let (kib, parts) = gains(&empty_memory, &memory()?, 1024.0 / (count * REPLICAS) as f64);
    run.check("KiB per replica", format!("{kib:.0} ({parts})"), "under 200", kib < 200.0);

    let samples = sampled.chunks(sample).zip(sockets.chunks(sample));
    for ((name, exchange, logs_in), (tenants, sockets)) in FIRST_REQUESTS.into_iter().zip(samples) {
        run.row(&format!("{name}, ms"), || {
            let mut times = Vec::new();
            for (tenant, socket) in tenants.iter().zip(sockets) {
                sleep(PAUSE);
                let started = Instant::now();
                let fresh = logs_in.then(|| tenant.endpoint().socket()).transpose()?;
                ask(fresh.as_ref().unwrap_or(socket), exchange)?;
                times.push(started.elapsed().as_secs_f64() * 1000.0);
            }
            let longest = times.iter().copied().fold(0.0, f64::max);
            let met = run.verdict(longest < 50.0);
            Ok(format!("median {:.1}, longest {longest:.1} | under 50 | {met}", median(times)))
        });
    }
    Ok(())
}

pub fn create(admin_port: u16, count: usize) -> Result<Vec<Tenant>> {
    let create_one = |number| {
        let tenant =
            Tenant::create(admin_port, &format!("idle-{number}"), None, Default::default())?;
        ask(&tenant.endpoint().socket()?, WRITE)?;
        if number % 250 == 249 {
            eprintln!("created {} of {count} tenants", number + 1);
        }
        Ok(tenant)
    };
    std::thread::scope(|scope| {
        let create_some =
            |first| (first..count).step_by(CREATORS).map(create_one).collect::<Result<Vec<_>>>();
        let creators: Vec<_> =
            (0..CREATORS).map(|first| scope.spawn(move || create_some(first))).collect();
        let mut tenants = Vec::new();
        for creator in creators {
            tenants.extend(creator.join().expect("creating does not panic")?);
        }
        Ok(tenants)
    })
}

/// For a socket's only command, since the rest of the reply is dropped.
fn ask(mut socket: &TcpStream, (command, expected): (&str, &str)) -> Result<()> {
    socket.write_all(command.as_bytes())?;
    let mut reply = String::new();
    BufReader::new(socket).read_line(&mut reply)?;
    ensure!(reply == expected, "{} got {reply:?}", command.trim());
    Ok(())
}

/// The scaled gain of all [`ROLES`], and that of each as text.
fn gains(before: &[f64], after: &[f64], scale: f64) -> (f64, String) {
    let gains: Vec<_> =
        before.iter().zip(after).map(|(before, after)| (after - before) * scale).collect();
    let parts: Vec<_> =
        ROLES.iter().zip(&gains).map(|(role, gain)| format!("{role} {gain:.1}")).collect();
    (gains.iter().sum(), parts.join(", "))
}
