//! Replaces a tenant's keys with one dump after another, and kills the imports that take too long.
//!
//! After an import that succeeded, the tenant has exactly its dump: no piece twice, and nothing of an
//! earlier import, however late that arrives.

use std::sync::atomic::{AtomicU32, Ordering};
use std::thread::sleep;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use fastrand::Rng;

use super::{Workload, attempt};
use crate::client::{Call, Client};
use crate::cluster::{Cluster, ZONES};
use crate::tenants::IMPORTED_TENANT;
use crate::{Journal, PATIENCE, eventually};

const PAUSE: Duration = Duration::from_secs(2);
const IMPORT_TIMEOUT: Duration = Duration::from_secs(6);

const STRINGS: usize = 20;

/// Together too large to be sent as one value.
const ELEMENTS: usize = 1100;
const ELEMENT_BYTES: usize = 1000;
const ELEMENTS_PER_SAMPLE: usize = 250;

pub struct Imports<'a> {
    cluster: &'a Cluster,
    history: &'a Journal,
    dumps: AtomicU32,
}

/// Its number is in each of its keys.
#[derive(Clone, Copy)]
struct Dump(u32);

impl Dump {
    fn list(self) -> String {
        format!("dump-{}:list", self.0)
    }

    fn strings(self) -> impl Iterator<Item = String> {
        (0..STRINGS).map(move |index| format!("dump-{}:{index:02}", self.0))
    }

    fn element(index: usize) -> String {
        format!("{index:.<ELEMENT_BYTES$}")
    }

    /// An RDB file of version 9, without a checksum.
    fn encode(self) -> Vec<u8> {
        let length = |length: usize| (0x4000 | length as u16).to_be_bytes().to_vec();
        let string = |text: String| [length(text.len()), text.into()].concat();
        let mut parts = vec![b"REDIS0009".to_vec(), vec![1], string(self.list()), length(ELEMENTS)];
        parts.extend((0..ELEMENTS).map(Self::element).map(string));
        parts.extend(self.strings().flat_map(|key| [vec![0], string(key), string("value".into())]));
        parts.extend([vec![0xff], vec![0; 8]]);
        parts.concat()
    }

    fn questions(self) -> Vec<String> {
        let sample = |index| format!("LINDEX {} {index}", self.list());
        let samples = (0..ELEMENTS).step_by(ELEMENTS_PER_SAMPLE).map(sample);
        ["KEYS dump-*".into(), format!("LLEN {}", self.list())].into_iter().chain(samples).collect()
    }

    /// Of the answers to its questions, those that came.
    fn check(self, calls: &[Call]) -> Result<()> {
        if let Some(mut keys) = calls[0].reply::<Vec<String>>()? {
            keys.sort();
            let expected = Vec::from_iter(self.strings().chain([self.list()]));
            ensure!(keys == expected, "after dump {} the keys are {keys:?}", self.0);
        }
        let length = calls[1].reply::<usize>()?;
        ensure!(length.is_none_or(|it| it == ELEMENTS), "{} has {length:?} elements", self.list());
        for (call, index) in calls[2..].iter().zip((0..).step_by(ELEMENTS_PER_SAMPLE)) {
            let is_right = call.reply::<String>()?.is_none_or(|it| it == Self::element(index));
            ensure!(is_right, "{} has another element at {index}", self.list());
        }
        Ok(())
    }
}

impl<'a> Imports<'a> {
    pub fn new(cluster: &'a Cluster, history: &'a Journal) -> Self {
        Self { cluster, history, dumps: AtomicU32::new(0) }
    }

    /// `None` if it failed, or was killed.
    fn import(&self, zone: usize, timeout: Duration) -> Result<Option<Dump>> {
        let dump = Dump(self.dumps.fetch_add(1, Ordering::Relaxed));
        let path = self.cluster.root.join("dump.rdb").display().to_string();
        std::fs::write(&path, dump.encode())?;
        let arguments = ["import", IMPORTED_TENANT, &path, "--replace", "--yes"];
        let command = self.cluster.command(zone, &arguments);
        Ok(attempt(command, timeout, self.history)?.then_some(dump))
    }
}

impl Workload for Imports<'_> {
    fn name(&self) -> &'static str {
        "imports"
    }

    fn tenant(&self) -> Option<&'static str> {
        Some(IMPORTED_TENANT)
    }

    fn clients(&self) -> usize {
        1
    }

    fn step(&self, _: usize, client: &mut Client, rng: &mut Rng) -> Result<()> {
        let imported = self.import(rng.usize(..ZONES), IMPORT_TIMEOUT)?;
        // Also the time for late requests to arrive.
        sleep(PAUSE);
        imported.map_or(Ok(()), |dump| dump.check(&client.run(&dump.questions())?))
    }

    fn verify(&self, client: &mut Client) -> Result<()> {
        let admin = self.cluster.admin(0);
        let dump = eventually("the healed cluster takes an import", || {
            // Killed imports leave their credentials behind, and a tenant has room for only so many.
            let credentials = admin.tenant(IMPORTED_TENANT)?.credentials;
            for loan in credentials.iter().filter(|it| it.expires_ms.is_some()) {
                admin.revoke_credential(IMPORTED_TENANT, &loan.name)?;
            }
            self.import(0, PATIENCE)?.context("it failed")
        })?;
        dump.check(&client.insist(&dump.questions())?)
    }
}
