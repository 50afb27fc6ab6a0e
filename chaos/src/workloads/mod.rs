//! What clients do during a run, and what must hold of it afterwards.

mod append;
mod backups;
mod eviction;
mod expiry;
mod fan_out;
mod imports;
mod lock;
mod pool;
mod ranking;
mod registers;
mod replicas;
mod staleness;
mod stream;
mod tenants;
mod transfers;

use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
pub use eviction::little_storage;
use fastrand::Rng;
pub use staleness::stale_reads;

use crate::Journal;
use crate::checks::tokens::Tokens;
use crate::client::{Call, Client, script};
use crate::cluster::{Cluster, ZONES};

pub trait Workload: Sync {
    fn name(&self) -> &'static str;

    /// If it needs one with certain settings.
    fn tenant(&self) -> Option<&'static str> {
        None
    }

    /// They are dealt over the proxies.
    fn clients(&self) -> usize {
        ZONES
    }

    fn prepare(&self, _client: &mut Client) -> Result<()> {
        Ok(())
    }

    /// Sends one pipeline for the client numbered `index`.
    fn step(&self, index: usize, client: &mut Client, rng: &mut Rng) -> Result<()>;

    /// Runs once the cluster has healed and all clients have stopped.
    fn verify(&self, client: &mut Client) -> Result<()>;
}

pub fn all<'a>(cluster: &'a Cluster, history: &'a Journal) -> Vec<Box<dyn Workload + 'a>> {
    vec![
        Box::new(registers::Registers::with_compare_and_set()),
        Box::new(registers::Registers::counters()),
        Box::new(registers::Registers::read_from_afar()),
        Box::new(append::Append::default()),
        Box::new(expiry::Expiry::default()),
        Box::new(fan_out::FanOut::default()),
        Box::new(pool::Pool::new(&pool::QUEUE)),
        Box::new(pool::Pool::new(&pool::SET)),
        Box::new(pool::Pool::new(&pool::SORTED_SET)),
        Box::new(pool::Pool::new(&pool::BLOCKING_QUEUE)),
        Box::new(ranking::Ranking::default()),
        Box::new(transfers::Transfers::default()),
        Box::new(transfers::Transfers::by_script()),
        Box::new(lock::Lock::default()),
        Box::new(stream::StreamGroup::default()),
        Box::new(staleness::Staleness::default()),
        Box::new(eviction::Eviction::default()),
        Box::new(replicas::Replicas(cluster)),
        Box::new(tenants::Tenants::new(cluster, history)),
        Box::new(backups::Backups::new(cluster, history)),
        Box::new(imports::Imports::new(cluster, history)),
    ]
}

/// For one of many tenants that are busy at once.
pub fn of_a_crowd() -> Box<dyn Workload> {
    Box::new(append::Append::default())
}

/// Runs a `roost` command, and kills it at the timeout. Returns whether it succeeded.
fn attempt(mut command: Command, timeout: Duration, history: &Journal) -> Result<bool> {
    let started = Instant::now();
    let mut process = command.stdout(Stdio::null()).stderr(Stdio::piped()).spawn()?;
    while process.try_wait()?.is_none() && started.elapsed() < timeout {
        std::thread::sleep(Duration::from_millis(25));
    }
    process.kill()?;
    let output = process.wait_with_output()?;
    let said = String::from_utf8_lossy(&output.stderr);
    history.note(format_args!("{command:?} -> {}: {said}", output.status));
    ensure!(output.status.code().is_none_or(|code| code < 2), "{command:?} crashed: {said}");
    Ok(output.status.success())
}

/// One to four new tokens, each written by the command that `write` makes of it.
fn write_tokens(
    client: &mut Client,
    rng: &mut Rng,
    tokens: &Tokens,
    write: impl Fn(&str) -> String,
) -> Result<Vec<Call>> {
    let new: Vec<_> = (0..rng.usize(1..=4)).map(|_| client.token()).collect();
    let calls = client.run(&new.iter().map(|token| write(token)).collect::<Vec<_>>())?;
    new.into_iter().zip(&calls).for_each(|(token, call)| tokens.record(token, call));
    Ok(calls)
}
