//! Every family of commands, as applications use it, beside Valkey.

mod cases;

use std::io::Write;
use std::net::{Shutdown, TcpStream};
use std::time::Duration;

use anyhow::Result;
use cases::Case;

use crate::load::{Load, from_templates};
use crate::run::Run;
use crate::servers::Server;
use crate::{median, take_turns};

const CONNECTIONS: usize = 50;
const LEAST_RATIO: f64 = 0.5;
const LEAST_MEAN: f64 = 0.9;

/// What is left of flushes and compactions counts too.
const REST: Duration = Duration::from_secs(1);

pub fn run(run: &Run) -> Result<()> {
    let rounds = run.rounds(3);
    run.table(
        &format!(
            "`roost serve` and Valkey, with {CONNECTIONS} connections: commands per second, as \
             medians of {rounds} alternating runs. CPU time is Roost's and Valkey's, for one command."
        ),
        "load | Roost | Valkey | ratio | CPU µs | met",
    );
    let mut ratios = Vec::new();
    let cases = cases::all();
    for case in cases.iter().step_by(run.scaled(1, 9)) {
        run.row_if_wanted(&case.name, || {
            let [(roost, roost_us), (valkey, valkey_us)] = compare(run, case, rounds)?;
            let ratio = roost / valkey;
            ratios.push(ratio);
            let met = run.verdict(ratio >= LEAST_RATIO);
            Ok(format!(
                "{roost:.0} | {valkey:.0} | {ratio:.2} | {roost_us:.1} / {valkey_us:.1} | {met}"
            ))
        });
    }
    let mean = (ratios.iter().map(|ratio| ratio.ln()).sum::<f64>() / ratios.len() as f64).exp();
    run.row("geometric mean", || {
        Ok(format!("| | {mean:.2} | | {}", run.verdict(mean >= LEAST_MEAN)))
    });
    Ok(())
}

/// Each side's rate, and its CPU time for a command. The servers are fresh, so that no load pays for
/// another's data.
fn compare(run: &Run, case: &Case, rounds: usize) -> Result<[(f64, f64); 2]> {
    let servers = [Server::roost()?, Server::valkey(&run.options.peers)?];
    let loads = [prepare(run, case, &servers[0])?, prepare(run, case, &servers[1])?];
    if !case.data.is_empty() {
        // Roost writes what it was given to RocksDB within two seconds.
        std::thread::sleep(run.seconds(2.0, 0.0));
        servers[0].rest(run.seconds(3.0, 0.0))?;
    }
    let mut cpu_us = [Vec::new(), Vec::new()];
    let rates = take_turns(rounds, |side| {
        let server = &servers[side];
        let _subscriber =
            case.channel.map(|channel| Subscriber::start(server, channel)).transpose()?;
        let before = server.cpu_time()?;
        let tally = loads[side].run_for(run.seconds(0.4, 0.05))?.without_error_replies()?;
        server.rest(REST)?;
        let cpu_time = server.cpu_time()? - before;
        cpu_us[side].push(cpu_time.as_secs_f64() * 1e6 / tally.succeeded as f64);
        Ok(tally.rate())
    })?;
    Ok([0, 1].map(|side| (median(rates[side].clone()), median(cpu_us[side].clone()))))
}

fn prepare(run: &Run, case: &Case, server: &Server) -> Result<Load> {
    let endpoint = server.endpoint();
    for (template, count) in &case.data {
        let load = Load::new(&endpoint, from_templates(&[template]), 4, 200);
        load.run_to(run.scaled(*count, (*count).min(200)))?.without_error_replies()?;
    }
    let mut commands = case.commands.clone();
    if let Some(script) = case.script {
        let digest: String =
            redis::cmd("SCRIPT").arg("LOAD").arg(script).query(&mut server.connect()?)?;
        commands.iter_mut().for_each(|line| *line = line.replace("SCRIPT", &digest));
    }
    Ok(Load::new(&endpoint, from_templates(&commands), CONNECTIONS, case.depth))
}

/// Reads and discards a channel's messages until it is dropped.
struct Subscriber(TcpStream);

impl Subscriber {
    fn start(server: &Server, channel: &str) -> Result<Self> {
        let mut socket = server.endpoint().socket()?;
        socket.write_all(&redis::cmd("SUBSCRIBE").arg(channel).get_packed_command())?;
        let mut reader = socket.try_clone()?;
        std::thread::spawn(move || std::io::copy(&mut reader, &mut std::io::sink()));
        Ok(Self(socket))
    }
}

impl Drop for Subscriber {
    fn drop(&mut self) {
        let _ = self.0.shutdown(Shutdown::Both);
    }
}
