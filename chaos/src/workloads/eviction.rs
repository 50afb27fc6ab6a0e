//! Writes to a tenant that is always full.
//!
//! No write is refused, a key is gone or has its latest value, and the tenant ends within its quota.

use std::collections::HashMap;

use anyhow::{Result, ensure};
use fastrand::Rng;
use parking_lot::Mutex;
use roost_api::SettingsChange;

use super::Workload;
use crate::client::{Client, Outcome};
use crate::eventually;
use crate::tenants::EVICTING_TENANT;

const STORAGE_BYTES: usize = 32 << 10;
const VALUE_BYTES: usize = 1000;
const KEYS_PER_CLIENT: usize = 40;

pub fn little_storage() -> SettingsChange {
    SettingsChange {
        storage_bytes: Some(Some(STORAGE_BYTES as u64)),
        eviction: Some(Some("allkeys-lru".into())),
        ..SettingsChange::default()
    }
}

#[derive(Default)]
struct Known {
    latest: Option<String>,
    /// Values whose writes may have run, or may yet.
    uncertain: Vec<String>,
}

#[derive(Default)]
pub struct Eviction {
    /// By key. Each has one writer.
    values: Mutex<HashMap<String, Known>>,
}

impl Workload for Eviction {
    fn name(&self) -> &'static str {
        "eviction"
    }

    fn tenant(&self) -> Option<&'static str> {
        Some(EVICTING_TENANT)
    }

    fn step(&self, index: usize, client: &mut Client, rng: &mut Rng) -> Result<()> {
        let key = format!("cached:{index}:{}", rng.usize(..KEYS_PER_CLIENT));
        let new = client.token();
        let calls =
            client.run(&[format!("GET {key}"), format!("SET {key} {new:_<VALUE_BYTES$}")])?;
        let mut values = self.values.lock();
        let Known { latest, uncertain } = values.entry(key.clone()).or_default();
        match calls[0]
            .reply::<Option<String>>()?
            .map(|found| Some(found?.trim_end_matches('_').to_owned()))
        {
            Some(Some(found)) => ensure!(
                latest.as_ref() == Some(&found) || uncertain.contains(&found),
                "{key} is {found}, and not {latest:?}"
            ),
            // Once it is gone, it must not come back.
            Some(None) => *latest = None,
            None => {}
        }
        match calls[1].outcome {
            Outcome::Done(_) => *latest = Some(new),
            Outcome::MayHaveRun => uncertain.push(new),
            Outcome::DidNotRun => {}
        }
        Ok(())
    }

    fn verify(&self, client: &mut Client) -> Result<()> {
        eventually("the tenant is within its storage", || {
            let keys: Vec<String> = client.read("KEYS cached:*".into())?;
            ensure!(keys.len() * VALUE_BYTES <= STORAGE_BYTES, "it has {} keys", keys.len());
            Ok(())
        })
    }
}
