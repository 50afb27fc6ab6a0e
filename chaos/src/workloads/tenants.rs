//! Creates, changes and deletes tenants, using each name again and again.
//!
//! A tenant must never show a key of an earlier one of its name, or of any other, and the last
//! acknowledged change must be in force on every proxy in the end: a replaced password has
//! then lost its connections too.

use std::time::Duration;

use anyhow::{Result, ensure};
use fastrand::Rng;
use parking_lot::Mutex;
use roost_api::{ErrorKind, NewTenant, TenantChange};

use super::Workload;
use crate::Journal;
use crate::client::{self, Client, Outcome};
use crate::cluster::{Cluster, ZONES};

/// Each change hashes a password, which would otherwise take a whole core.
const PAUSE: Duration = Duration::from_millis(700);
const ADMIN_TIMEOUT: Duration = Duration::from_secs(4);

/// What is certain about one tenant.
#[derive(Default)]
struct Known {
    /// `None` if it does not exist.
    password: Option<String>,
    old_passwords: Vec<String>,
    /// Made with old passwords.
    old_connections: Vec<redis::Connection>,
    /// The keys that may have been written since it was made, and whether each certainly was.
    keys: Vec<(String, bool)>,
}

pub struct Tenants<'a> {
    cluster: &'a Cluster,
    history: &'a Journal,
    /// After a change whose outcome is unknown, its name is given up for the next.
    current: Mutex<(u32, Known)>,
}

impl<'a> Tenants<'a> {
    pub fn new(cluster: &'a Cluster, history: &'a Journal) -> Self {
        Self { cluster, history, current: Mutex::default() }
    }

    fn client(&self, name: &str, password: &str, zone: usize) -> Client<'a> {
        Client::new(name.into(), self.cluster.proxy(zone), name, password, self.history)
    }
}

fn check_keys(name: &str, known: &Known, found: &[String]) -> Result<()> {
    for key in found {
        ensure!(
            known.keys.iter().any(|(ours, _)| ours == key),
            "tenant {name} sees {key}, which is not its own"
        );
    }
    for (key, _) in known.keys.iter().filter(|(_, is_certain)| *is_certain) {
        ensure!(found.contains(key), "tenant {name} has lost {key}");
    }
    Ok(())
}

impl Workload for Tenants<'_> {
    fn name(&self) -> &'static str {
        "tenants"
    }

    fn clients(&self) -> usize {
        1
    }

    fn step(&self, _: usize, tokens: &mut Client, rng: &mut Rng) -> Result<()> {
        std::thread::sleep(PAUSE);
        let (generation, known) = &mut *self.current.lock();
        let name = format!("churn-{generation}");
        let new_password = tokens.token().replace(':', "-");
        let admin = self.cluster.admin(rng.usize(..ZONES)).with_timeout(Some(ADMIN_TIMEOUT));
        let (result, password) = if known.password.is_none() {
            let partitions = rng.bool().then_some(2);
            let tenant = NewTenant {
                name: name.clone(),
                password: new_password.clone(),
                partitions,
                ..NewTenant::default()
            };
            (admin.create_tenant(&tenant).map(drop), Some(new_password))
        } else if rng.bool() {
            let change =
                TenantChange { password: Some(new_password.clone()), ..TenantChange::default() };
            let proxy = self.cluster.proxy(rng.usize(..ZONES));
            let old = known.password.as_ref().and_then(|it| client::connect(proxy, &name, it).ok());
            let result = admin.change_tenant(&name, &change).map(drop);
            known.old_connections.extend(old.filter(|_| result.is_ok()));
            (result, Some(new_password))
        } else {
            (admin.delete_tenant(&name).map(drop), None)
        };
        self.history.note(format_args!("tenants {name} gets password {password:?} -> {result:?}"));
        match result {
            Ok(()) => known.old_passwords.extend(std::mem::replace(&mut known.password, password)),
            Err(error) if error.kind == ErrorKind::Undecided => {
                (*generation, *known) = (*generation + 1, Known::default())
            }
            // Too few nodes are live for a new tenant.
            Err(error) if error.error.contains("start more nodes") => {}
            Err(error) => ensure!(error.kind == ErrorKind::Unavailable, "changing {name}: {error}"),
        }
        let Some(password) = &known.password else {
            known.keys.clear();
            return Ok(());
        };
        let key = tokens.token();
        let calls = self
            .client(&name, password, rng.usize(..ZONES))
            .run(&[format!("SET {key} value"), "KEYS *".into()])?;
        if calls[0].outcome != Outcome::DidNotRun {
            known.keys.push((key, calls[0].outcome != Outcome::MayHaveRun));
        }
        calls[1].reply::<Vec<String>>()?.map_or(Ok(()), |found| check_keys(&name, known, &found))
    }

    fn verify(&self, _: &mut Client) -> Result<()> {
        let (generation, known) = &mut *self.current.lock();
        let name = format!("churn-{generation}");
        for zone in 0..ZONES {
            if let Some(password) = &known.password {
                check_keys(
                    &name,
                    known,
                    &self.client(&name, password, zone).read::<Vec<_>>("KEYS *".into())?,
                )?;
            }
            if let Some(old) = known.old_passwords.last() {
                ensure!(
                    client::connect(self.cluster.proxy(zone), &name, old).is_err(),
                    "{name} takes an old password"
                );
            }
        }
        for old in &mut known.old_connections {
            ensure!(redis::cmd("PING").exec(old).is_err(), "{name} keeps a revoked connection");
        }
        Ok(())
    }
}
