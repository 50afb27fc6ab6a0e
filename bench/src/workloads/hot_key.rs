//! One key that is read far past its tenant's quota, while another proxy rewrites it.
//!
//! Its value is a version number. A read is as stale as the time from the acknowledgement of the
//! next version until the read was sent. Every read is checked.

use std::io::{BufRead, BufReader, Write};
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use roost_api::SettingsChange;

use crate::run::Run;
use crate::servers::Server;
use crate::tenant::{Endpoint, quota};

const KEY: &str = "hot";
const TTL: Duration = Duration::from_secs(1);
const WRITE_INTERVAL: Duration = Duration::from_millis(100);
const READERS: usize = 4;
const DEPTH: usize = 16;

#[derive(Default)]
struct Reads {
    served: u64,
    errors: u64,
    first_error: Option<String>,
    /// By version, when the last read that returned it was sent.
    last_sent: Vec<Option<Instant>>,
}

pub fn run(run: &Run) -> Result<()> {
    let (limit, period) = (run.scaled(1000, 100), run.seconds(15.0, 3.0));
    run.table(
        &format!(
            "On a playground, a tenant with {limit} RU/s and `--cache-ttl {TTL:?}` reads one key for {period:?}, on \
             {READERS} connections with pipelines of {DEPTH}. Another proxy rewrites it every {WRITE_INTERVAL:?}."
        ),
        Run::CHECKS,
    );
    let server = Server::playground(2, "")?;
    let settings =
        SettingsChange { cache_ttl_ms: Some(Some(TTL.as_millis() as u64)), ..quota(limit) };
    let tenant = server.tenant("hot", settings)?;
    let mut writer = tenant.endpoints[1].connect()?;
    let mut write = |version: usize| {
        redis::cmd("SET")
            .arg(KEY)
            .arg(format!("{version:0100}"))
            .exec(&mut writer)
            .context("rewriting")?;
        anyhow::Ok(Instant::now())
    };
    let mut acknowledged = vec![write(0)?];
    let before = tenant.counters()?;
    let started = Instant::now();
    let readers = std::thread::scope(|scope| {
        let readers =
            [(); READERS].map(|()| scope.spawn(|| read(tenant.endpoint(), started + period)));
        while started.elapsed() < period {
            let due = started + WRITE_INTERVAL * acknowledged.len() as u32;
            sleep(due.saturating_duration_since(Instant::now()));
            acknowledged.push(write(acknowledged.len())?);
        }
        readers
            .into_iter()
            .map(|reader| reader.join().expect("reading does not panic"))
            .collect::<Result<Vec<_>>>()
    })?;
    let seconds = started.elapsed().as_secs_f64();
    let counters = tenant.counters()?.since(before);

    let hits = counters.proxy_hit_percent();
    run.check("hits in the proxy's cache", format!("{hits:.4}%"), "over 99.9%", hits > 99.9);
    let rate = readers.iter().map(|reads| reads.served).sum::<u64>() as f64 / seconds;
    let times = rate / limit as f64;
    run.check(
        "reads per second",
        format!("{rate:.0}, {times:.0} times the quota"),
        "40 times",
        times >= 40.0,
    );
    let staleness = readers.iter().map(|reads| reads.greatest_staleness(&acknowledged)).max();
    let staleness = staleness.unwrap_or_default();
    run.check(
        "greatest staleness",
        format!("{} ms", staleness.as_millis()),
        "at most 1 s",
        staleness <= TTL,
    );
    let errors: u64 = readers.iter().map(|reads| reads.errors).sum();
    run.check("errors", errors.to_string(), "none", errors == 0);
    let writes = acknowledged.len() - 1;
    let units = counters.request_units() / seconds;
    run.note(format!(
        "It was rewritten {writes} times, and the tenant used {units:.0} RU/s in all."
    ));
    if let Some(error) = readers.into_iter().find_map(|reads| reads.first_error) {
        run.note(format!("A read got: {error}"));
    }
    Ok(())
}

fn read(endpoint: &Endpoint, until: Instant) -> Result<Reads> {
    let socket = endpoint.socket()?;
    let requests = redis::cmd("GET").arg(KEY).get_packed_command().repeat(DEPTH);
    let mut replies = BufReader::new(&socket);
    let mut line = String::new();
    let mut reads = Reads::default();
    while Instant::now() < until {
        let sent = Instant::now();
        (&socket).write_all(&requests)?;
        for _ in 0..DEPTH {
            line.clear();
            replies.read_line(&mut line)?;
            if line.starts_with('-') {
                reads.errors += 1;
                reads.first_error.get_or_insert_with(|| line.trim().into());
                continue;
            }
            anyhow::ensure!(line == "$100\r\n", "a read got {line:?}");
            line.clear();
            replies.read_line(&mut line)?;
            let version: usize = line.trim_end().parse()?;
            reads.last_sent.resize(reads.last_sent.len().max(version + 1), None);
            reads.last_sent[version] = Some(sent);
            reads.served += 1;
        }
    }
    Ok(reads)
}

impl Reads {
    fn greatest_staleness(&self, acknowledged: &[Instant]) -> Duration {
        let replaced = self.last_sent.iter().zip(&acknowledged[1..]);
        let ages =
            replaced.filter_map(|(sent, &at)| Some(sent.as_ref()?.saturating_duration_since(at)));
        ages.max().unwrap_or_default()
    }
}
