//! Takes backups while counters rise, and restores the last ones in the end.
//!
//! A counter and its list change together, so a backup must show the two alike. It must hold every
//! step that was acknowledged before it began, and none that was sent after it ended.

use std::sync::atomic::{AtomicU64, Ordering};
use std::thread::sleep;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use fastrand::Rng;
use parking_lot::Mutex;
use roost_api::TenantChange;

use super::{Workload, attempt, script};
use crate::client::Client;
use crate::cluster::{Cluster, PASSWORD, ZONES};
use crate::tenants::SHARDED_TENANT;
use crate::{Journal, PATIENCE, eventually, wait_until};

const COUNTERS: usize = 6;
const RESTORED_BACKUPS: usize = 2;
const PAUSE: Duration = Duration::from_millis(1500);

/// One that takes longer under faults is killed, and stays behind incomplete.
const BACKUP_TIMEOUT: Duration = Duration::from_secs(8);

const STEP: &str = "
    local count = redis.call('incr', KEYS[1])
    redis.call('rpush', KEYS[2], count)
    return count";

struct Taken {
    location: String,
    least: [u64; COUNTERS],
    most: [u64; COUNTERS],
}

pub struct Backups<'a> {
    cluster: &'a Cluster,
    history: &'a Journal,
    sent: [AtomicU64; COUNTERS],
    acknowledged: [AtomicU64; COUNTERS],
    taken: Mutex<Vec<Taken>>,
}

fn keys(counter: usize) -> [String; 2] {
    ["count", "steps"].map(|name| format!("{{backups-{counter}}}:{name}"))
}

fn read(counters: &[AtomicU64; COUNTERS]) -> [u64; COUNTERS] {
    counters.each_ref().map(|counter| counter.load(Ordering::SeqCst))
}

impl<'a> Backups<'a> {
    pub fn new(cluster: &'a Cluster, history: &'a Journal) -> Self {
        let (sent, acknowledged, taken) = Default::default();
        Self { cluster, history, sent, acknowledged, taken }
    }

    fn count(&self, client: &mut Client, counter: usize) -> Result<()> {
        self.sent[counter].fetch_add(1, Ordering::SeqCst);
        let call = client.run_one(format!("{} 2 {}", script(STEP), keys(counter).join(" ")))?;
        self.acknowledged[counter].fetch_max(call.reply()?.unwrap_or(0), Ordering::SeqCst);
        Ok(())
    }

    /// Goes to the same place until one succeeds there, so a restore must pass over the others.
    fn back_up(&self, zone: usize, timeout: Duration) -> Result<()> {
        let number = self.taken.lock().len();
        let location = self.cluster.root.join(format!("backups/{number}")).display().to_string();
        let least = read(&self.acknowledged);
        let command = self.cluster.command(zone, &["backup", SHARDED_TENANT, "--to", &location]);
        if attempt(command, timeout, self.history)? {
            self.taken.lock().push(Taken { location, least, most: read(&self.sent) });
        }
        Ok(())
    }

    fn check(&self, tenant: &str, Taken { location, least, most }: &Taken) -> Result<()> {
        let arguments = ["restore", tenant, "--from", location, "--partitions=2", "--replace"];
        eventually("the backup is restored", || {
            let output = self.cluster.command(0, &arguments).output()?;
            let said = String::from_utf8_lossy(&output.stderr);
            // So it refuses to run again after a restore that lost only its last answer.
            ensure!(output.status.success() || said.contains("there is no backup of"), "{said}");
            Ok(())
        })?;
        let password = TenantChange { password: Some(PASSWORD.into()), ..TenantChange::default() };
        eventually("the copy has a password", || {
            Ok(self.cluster.admin(0).change_tenant(tenant, &password).map(drop)?)
        })?;
        let mut client =
            Client::new(tenant.into(), self.cluster.proxy(0), tenant, PASSWORD, self.history);
        for (counter, (&least, &most)) in least.iter().zip(most).enumerate() {
            let [count, steps] = keys(counter);
            let count = client.read::<Option<u64>>(format!("GET {count}"))?.unwrap_or(0);
            let steps: Vec<u64> = client.read(format!("LRANGE {steps} 0 -1"))?;
            ensure!((least..=most).contains(&count), "{count} is not within {least} to {most}");
            ensure!(steps.iter().copied().eq(1..=count), "the count {count} has {steps:?}");
        }
        Ok(())
    }
}

impl Workload for Backups<'_> {
    fn name(&self) -> &'static str {
        "backups"
    }

    fn tenant(&self) -> Option<&'static str> {
        Some(SHARDED_TENANT)
    }

    fn clients(&self) -> usize {
        2
    }

    fn step(&self, index: usize, client: &mut Client, rng: &mut Rng) -> Result<()> {
        if index > 0 {
            return self.count(client, rng.usize(..COUNTERS));
        }
        sleep(PAUSE);
        self.back_up(rng.usize(..ZONES), BACKUP_TIMEOUT)
    }

    fn verify(&self, _: &mut Client) -> Result<()> {
        if self.taken.lock().is_empty() {
            wait_until("the healed cluster is backed up", || {
                self.back_up(0, PATIENCE).map(|()| !self.taken.lock().is_empty())
            })?;
        }
        let taken = self.taken.lock();
        // Spread over the run, and the last among them.
        let chosen = taken.iter().enumerate().rev().step_by(taken.len().div_ceil(RESTORED_BACKUPS));
        for (number, taken) in chosen {
            self.check(&format!("restored-{number}"), taken)
                .with_context(|| format!("restoring {}", taken.location))?;
        }
        Ok(())
    }
}
