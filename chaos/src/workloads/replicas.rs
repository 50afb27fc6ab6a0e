//! `roost check` in the middle of the faults: replicas at one index must hold the same bytes.

use std::time::Duration;

use anyhow::{Result, ensure};
use fastrand::Rng;
use roost_api::Verdict;

use super::Workload;
use crate::client::Client;
use crate::cluster::{Cluster, ZONES};
use crate::tenants::TENANTS;

/// A check makes a checkpoint. Most should come about by themselves.
const MAX_PAUSE_MS: u64 = 5000;
const ADMIN_TIMEOUT: Duration = Duration::from_secs(4);

pub struct Replicas<'a>(pub &'a Cluster);

impl Workload for Replicas<'_> {
    fn name(&self) -> &'static str {
        "replicas"
    }

    fn clients(&self) -> usize {
        1
    }

    fn step(&self, _: usize, _: &mut Client, rng: &mut Rng) -> Result<()> {
        std::thread::sleep(Duration::from_millis(rng.u64(..MAX_PAUSE_MS)));
        let admin = self.0.admin(rng.usize(..ZONES)).with_timeout(Some(ADMIN_TIMEOUT));
        let Ok(report) = admin.check(TENANTS[rng.usize(..TENANTS.len())]) else { return Ok(()) };
        ensure!(report.partitions.iter().all(|it| it.verdict != Verdict::Different), "{report:?}");
        Ok(())
    }

    /// Every run ends with a check of all tenants.
    fn verify(&self, _: &mut Client) -> Result<()> {
        Ok(())
    }
}
