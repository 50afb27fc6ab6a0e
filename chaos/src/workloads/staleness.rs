//! Counters that are read from proxies' caches and from followers.
//!
//! A read must show every increment that was acknowledged more than the bound before it was sent, and
//! its own connection's.

use anyhow::{Result, ensure};
use fastrand::Rng;
use parking_lot::Mutex;
use roost_api::SettingsChange;

use super::Workload;
use crate::client::Client;
use crate::cluster::ZONES;
use crate::tenants::CACHED_TENANT;

const BOUND_MS: u64 = 400;
const KEYS: usize = 4;

pub fn stale_reads(follower_reads: bool) -> SettingsChange {
    SettingsChange {
        cache_ttl_ms: Some(Some(BOUND_MS)),
        follower_reads: Some(follower_reads),
        ..SettingsChange::default()
    }
}

#[derive(Default)]
pub struct Staleness {
    /// By key: when each increment was acknowledged, and the value that it gave.
    acknowledged: Mutex<[Vec<(i64, i64)>; KEYS]>,
}

impl Workload for Staleness {
    fn name(&self) -> &'static str {
        "staleness"
    }

    fn tenant(&self) -> Option<&'static str> {
        Some(CACHED_TENANT)
    }

    /// Each proxy has a writer, and a reader that a cut-off writer does not hold up.
    fn clients(&self) -> usize {
        2 * ZONES
    }

    fn step(&self, index: usize, client: &mut Client, rng: &mut Rng) -> Result<()> {
        let key = rng.usize(..KEYS);
        let verbs = if index < ZONES { &["GET", "INCR", "GET"][..] } else { &["GET"] };
        let calls = client
            .run(&verbs.iter().map(|verb| format!("{verb} stale:{key}")).collect::<Vec<_>>())?;
        let acknowledged = &mut self.acknowledged.lock()[key];
        let mut own = 0;
        for (&verb, call) in verbs.iter().zip(calls) {
            let Some(value) = call.reply::<Option<i64>>()?.map(Option::unwrap_or_default) else {
                continue;
            };
            if verb == "INCR" {
                own = value;
                acknowledged.push((call.answered_ns, value));
                continue;
            }
            let is_old =
                |&&(at_ns, _): &&(i64, i64)| at_ns + BOUND_MS as i64 * 1_000_000 < call.sent_ns;
            let due = acknowledged.iter().filter(is_old).map(|it| it.1).max().unwrap_or(0);
            ensure!(value >= due, "stale:{key} was read as {value}, long after it became {due}");
            ensure!(
                value >= own,
                "stale:{key} was read as {value} by the client that made it {own}"
            );
        }
        Ok(())
    }

    fn verify(&self, client: &mut Client) -> Result<()> {
        for (key, acknowledged) in self.acknowledged.lock().iter().enumerate() {
            let value: i64 = client.read(format!("INCRBY stale:{key} 0"))?;
            ensure!(
                acknowledged.iter().all(|it| it.1 <= value),
                "stale:{key} has gone back to {value}"
            );
        }
        Ok(())
    }
}
