//! What clients notice of a split from 2 to 8 partitions.

use std::collections::HashSet;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use redis::{Cmd, Connection, FromRedisValue};
use roost_api::TenantChange;
use roost_chaos::wait_until;

use crate::load::{Data, Load};
use crate::run::Run;
use crate::servers::Server;
use crate::tenant::Tenant;

const PARTITIONS: [u32; 2] = [2, 8];
const CONNECTIONS: usize = 16;
const WITNESS_INTERVAL: Duration = Duration::from_millis(10);

/// The witness scans at a pace that would take this many steps, so the split overtakes it.
const SCAN_STEPS: usize = 2000;

/// The only client that adds keys, so it knows what DBSIZE must be. It also scans.
struct Witness {
    connection: Connection,
    keys: usize,
    counts: usize,
    wrong_counts: usize,
    /// `None` once the scan is over.
    cursor: Option<u64>,
    scanned: HashSet<String>,
    longest_wait: Duration,
}

impl Witness {
    fn ask<T: FromRedisValue>(&mut self, command: &Cmd) -> Result<T> {
        let sent = Instant::now();
        let reply = command.query(&mut self.connection).context("a client got an error")?;
        self.longest_wait = self.longest_wait.max(sent.elapsed());
        Ok(reply)
    }

    fn count(&mut self) -> Result<()> {
        self.ask::<()>(redis::cmd("SET").arg(format!("added:{}", self.keys)).arg("value"))?;
        self.keys += 1;
        self.counts += 1;
        self.wrong_counts += usize::from(self.ask::<usize>(&redis::cmd("DBSIZE"))? != self.keys);
        Ok(())
    }

    fn scan(&mut self, count: usize) -> Result<()> {
        if let Some(cursor) = self.cursor {
            let (next, keys): (u64, Vec<String>) =
                self.ask(redis::cmd("SCAN").arg(cursor).arg("COUNT").arg(count))?;
            self.cursor = Some(next).filter(|&next| next != 0);
            self.scanned.extend(keys);
        }
        Ok(())
    }
}

pub fn run(run: &Run) -> Result<()> {
    let data = Data::new("key", run.scaled(500_000, 4000), 100);
    let margin = run.seconds(2.0, 0.5);
    let [from, to] = PARTITIONS;
    run.table(
        &format!(
            "On a playground, a tenant with {} keys splits from {from} to {to} partitions, while {CONNECTIONS} \
             connections send GET and SET in a closed loop, and another adds keys, counts them and scans.",
            data.keys
        ),
        Run::CHECKS,
    );
    let server = Server::playground(1, "")?;
    let tenant = Tenant::create(server.admin_port(), "growing", Some(from), Default::default())?;
    data.fill(tenant.endpoint())?;
    server.rest(run.seconds(5.0, 0.0))?;
    let mut witness = Witness {
        connection: tenant.endpoint().connect()?,
        keys: data.keys,
        counts: 0,
        wrong_counts: 0,
        cursor: Some(0),
        scanned: HashSet::with_capacity(data.keys),
        longest_wait: Duration::ZERO,
    };
    let step = data.keys / SCAN_STEPS;
    witness.scan(step)?;
    let running = Load::new(tenant.endpoint(), data.mix(0.5), CONNECTIONS, 1).start()?;

    let is_over = AtomicBool::new(false);
    let (mut tally, during) = std::thread::scope(|scope| {
        let watching = scope.spawn(|| {
            while !is_over.load(Ordering::Relaxed) {
                witness.count()?;
                // The second half is left for after the split, however long that takes.
                if witness.scanned.len() < data.keys / 2 {
                    witness.scan(step)?;
                }
                sleep(WITNESS_INTERVAL);
            }
            anyhow::Ok(())
        });
        sleep(margin);
        let before = running.take();
        let during = split(&server, &tenant, to).map(|()| running.take());
        sleep(margin);
        is_over.store(true, Ordering::Relaxed);
        watching.join().expect("the witness does not panic")?;
        anyhow::Ok((before, during?))
    })?;
    let after = running.stop()?;
    run.note(format!(
        "The split took {:.1} s. Commands per second: {:.0} before, {:.0} during and {:.0} after.",
        during.period.as_secs_f64(),
        tally.rate(),
        during.rate(),
        after.rate()
    ));
    tally.add(&during);
    tally.add(&after);
    if let Some(error) = &tally.first_error {
        run.note(format!("A client got: {error}"));
    }
    ensure!(witness.cursor.is_some(), "the scan ended before the split did");
    while witness.cursor.is_some() {
        witness.scan(1000)?;
    }

    let errors = tally.errors();
    run.check("errors", format!("{errors} in {}", tally.succeeded + errors), "none", errors == 0);
    let pause_ms = tally.latency_ms(1.0).max(witness.longest_wait.as_secs_f64() * 1000.0);
    run.check("longest pause", format!("{pause_ms:.0} ms"), "at most 1 s", pause_ms <= 1000.0);
    let Witness { counts, wrong_counts, scanned, .. } = witness;
    run.check("wrong DBSIZE", format!("{wrong_counts} in {counts}"), "none", wrong_counts == 0);
    let missed = (0..data.keys).filter(|&key| !scanned.contains(&data.key(key))).count();
    run.check("keys that SCAN missed", format!("{missed} of {}", data.keys), "none", missed == 0);
    Ok(())
}

fn split(server: &Server, tenant: &Tenant, partitions: u32) -> Result<()> {
    tenant.change(&TenantChange { partitions: Some(partitions), ..Default::default() })?;
    wait_until("the new partitions are healthy and spread", || {
        Ok(tenant.status()?.partitions.len() == partitions as usize
            && server.admin().status()?.is_settled())
    })
}
