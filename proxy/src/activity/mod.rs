//! What one tenant is doing on this proxy. It outlives changes to the tenant.

mod buffers;
mod byte_budget;
mod hot_keys;

use std::collections::{BTreeMap, VecDeque};
use std::io::Write;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use bytes::Bytes;
use parking_lot::{Mutex, RwLock};
use roost_proto::RequestUnits;
use roost_proto::common::Limit;
use roost_proto::meta::{Refusals, Traffic};
use roost_redis::Reply;
use roost_redis::table::Command;
use roost_runtime::clock::unix_time;
use roost_runtime::rate::Pacer;
use roost_runtime::time::Instant;
use roost_telemetry::{Histogram, WaitTotals};
use tokio::sync::Notify;

use self::buffers::Buffers;
pub use self::buffers::{STALL, STEP_BYTES};
pub use self::byte_budget::BULK_BYTES;
use self::byte_budget::ByteBudget;
use self::hot_keys::HotKeys;
use crate::client::Client;
use crate::quota::{Estimates, Quota};

pub const SLOW: Duration = Duration::from_millis(10);
pub const SLOW_LOG_ENTRIES: usize = 128;
const SLOW_LOG_ARGUMENTS: usize = 32;
const SLOW_LOG_ARGUMENT_BYTES: usize = 128;

pub const MAX_MONITORS: usize = 16;

/// A monitor is shown about this much of a command.
const MONITORED_BYTES: usize = 4 << 10;

/// The proxy's own answers are priced as cached reads, but not charged. A capped tenant gets them at
/// twice its quota, or at this many RU per second if that is more.
const MIN_ANSWERS_RU: u64 = 2500;

/// Work that costs a tenant no request units gets one part in this many of a core.
const CPU_PARTS: f64 = 10.0;

/// Slows down work that costs the proxy time but no request units. Each connection pauses after its
/// work, so one that does little gets its reply at once even while others flood.
pub fn time_pacer(grace: Duration) -> Pacer {
    Pacer::for_time(grace, Duration::from_secs(5))
}

#[derive(Default)]
pub struct Lookups {
    pub hits: AtomicU64,
    pub misses: AtomicU64,
}

impl Lookups {
    pub fn add(&self, hits: u64, misses: u64) {
        for (counter, count) in [(&self.hits, hits), (&self.misses, misses)] {
            if count > 0 {
                counter.fetch_add(count, Ordering::Relaxed);
            }
        }
    }
}

/// How the tenant's commands have fared since the proxy started.
#[derive(Default)]
pub struct Outcomes {
    pub latency: Histogram,
    pub waits: WaitTotals,
    /// What is left of the latency: the network, retries, and the proxy itself.
    pub other_us: AtomicU64,
    pub errors: AtomicU64,
    /// The errors that are `TRYAGAIN` or `TIMEOUT`.
    pub failures: AtomicU64,
}

#[derive(Default)]
pub struct Activity {
    pub quota: Quota,
    pub estimates: Estimates,
    pub buffers: Buffers,
    pub bulk_budget: ByteBudget,
    /// How many each limit has refused, and when it last did.
    refusals: Mutex<BTreeMap<Limit, (u64, Instant)>>,
    pub hot_keys: HotKeys,
    work_pacer: Pacer,
    pub refusal_pacer: Pacer,
    pub clients: Mutex<BTreeMap<i64, Arc<Client>>>,
    pub monitors: RwLock<Vec<Arc<Client>>>,
    pub connections: AtomicU64,
    pub commands: AtomicU64,
    pub throttled: AtomicU64,
    pub follower_reads: AtomicU64,
    pub panics: AtomicU64,
    pub proxy_cache: Lookups,
    pub node_cache: Lookups,
    pub outcomes: Outcomes,
    /// Newest first, as SLOWLOG GET gives them.
    pub slow_log: Mutex<VecDeque<Reply>>,
    slow_entries: AtomicU64,
}

impl Activity {
    pub fn new(timer: Arc<Notify>) -> Self {
        Self {
            quota: Quota::new(timer),
            work_pacer: time_pacer(Duration::from_secs(1)),
            refusal_pacer: time_pacer(Duration::from_millis(5)),
            ..Self::default()
        }
    }

    /// Counts commands and their keys, and shows them to monitors.
    pub fn note<'a>(
        &self,
        client: &Client,
        table: u8,
        commands: impl Iterator<Item = &'a Command> + Clone,
        now: Instant,
    ) {
        self.commands.fetch_add(commands.clone().count() as u64, Ordering::Relaxed);
        self.hot_keys.note(table, commands.clone(), now);
        let monitors = self.monitors.read();
        if !monitors.is_empty() {
            let time = unix_time();
            let mut lines = Vec::new();
            let (seconds, micros) = (time.as_secs(), time.subsec_micros());
            let prefix = format!("+{seconds}.{micros:06} [{table} {}]", client.address);
            commands.for_each(|command| show(&prefix, command, &mut lines));
            let lines = Bytes::from(lines);
            monitors.iter().for_each(|monitor| self.push(monitor, &lines));
        }
    }

    /// Queues a push message. Its sender cannot be slowed down, so too many close connections at once.
    pub fn push(&self, client: &Client, encoded: &Bytes) {
        // Counted first, since its reader may take it at once.
        self.buffers.change(0, encoded.len());
        if !client.push(encoded) {
            self.buffers.change(encoded.len(), 0);
            if !client.close.requested.is_cancelled() {
                self.count_refusals(Limit::Buffers, 1);
                client.close.requested.cancel();
            }
        } else if self.buffers.is_over() {
            self.close_worst_holders();
        }
    }

    pub fn note_panic(&self) {
        self.panics.fetch_add(1, Ordering::Relaxed);
    }

    pub fn take_pushes(&self, client: &Client) -> Vec<Bytes> {
        let pushes = client.take_pushes();
        self.buffers.change(pushes.size_bytes, 0);
        pushes.messages
    }

    /// The clients that are not being closed yet, each with the bytes that it holds. Smallest first.
    pub fn clients_by_size(&self, bytes_of: fn(&Client) -> usize) -> Vec<(usize, Arc<Client>)> {
        let mut clients = Vec::from_iter(self.clients.lock().values().cloned());
        clients.retain(|client| !client.close.forced.is_cancelled());
        let mut sized = Vec::from_iter(clients.into_iter().map(|it| (bytes_of(&it), it)));
        sized.sort_unstable_by_key(|(bytes, _)| *bytes);
        sized
    }

    /// Closes the fewest clients without which the tenant is within its limit. Commands that are
    /// running free their memory by themselves, so they count against nobody.
    pub fn close_worst_holders(&self) {
        if !self.buffers.may_search() {
            return;
        }
        let mut total_bytes = 0;
        for (bytes, client) in self.clients_by_size(Client::stuck_bytes) {
            total_bytes += bytes;
            if total_bytes > self.buffers.limit_bytes() {
                tracing::warn!("closing {}: its tenant is over --max-buffered", client.address);
                self.count_refusals(Limit::Buffers, 1);
                client.close.force();
            }
        }
    }

    pub fn count_refusals(&self, limit: Limit, count: u64) {
        let mut refusals = self.refusals.lock();
        let total = refusals.get(&limit).map_or(0, |(total, _)| *total);
        refusals.insert(limit, (total + count, Instant::now()));
    }

    pub fn refusals(&self, now: Instant) -> Vec<Refusals> {
        let report = |(&limit, &(count, latest)): (&Limit, &(u64, Instant))| Refusals {
            limit: limit.into(),
            count,
            latest_ms_ago: (now - latest).as_millis() as u64,
        };
        self.refusals.lock().iter().map(report).collect()
    }

    pub fn traffic(&self) -> Traffic {
        let outcomes = &self.outcomes;
        Traffic {
            commands: self.commands.load(Ordering::Relaxed),
            errors: outcomes.errors.load(Ordering::Relaxed),
            failures: outcomes.failures.load(Ordering::Relaxed),
            charged: self.quota.charged().0,
            proxy_cache_hits: self.proxy_cache.hits.load(Ordering::Relaxed),
            proxy_cache_misses: self.proxy_cache.misses.load(Ordering::Relaxed),
            node_cache_hits: self.node_cache.hits.load(Ordering::Relaxed),
            node_cache_misses: self.node_cache.misses.load(Ordering::Relaxed),
            latency_counts: outcomes.latency.counts().collect(),
            latency_us: outcomes.latency.sum_us(),
            waits: outcomes.waits.get(),
        }
    }

    /// For commands that reach no node, and so no quota.
    pub fn pace_answers(&self, client: &Client, commands: usize, size_bytes: usize) {
        let Some(cap_ru) = self.quota.cap_ru() else { return };
        let units = RequestUnits::for_read(size_bytes / commands, 0).as_f64() * commands as f64;
        let seconds = units / cap_ru.saturating_mul(2).max(MIN_ANSWERS_RU) as f64;
        client.pause(self.work_pacer.book(seconds, Instant::now()));
    }

    /// Returns how long to pause after keeping a thread busy for `time`.
    pub fn book_cpu(&self, time: Duration) -> Duration {
        self.work_pacer.book(time.as_secs_f64() * CPU_PARTS, Instant::now())
    }

    pub fn note_slow(&self, client: &Client, command: &Command, took: Duration) {
        // Copies, so that the log pins no input buffer.
        let clip = |arg: &Bytes| match arg.len().checked_sub(SLOW_LOG_ARGUMENT_BYTES) {
            Some(more @ 1..) => {
                [&arg[..SLOW_LOG_ARGUMENT_BYTES], format!("... ({more} more bytes)").as_bytes()]
                    .concat()
            }
            _ => arg.to_vec(),
        };
        let mut args: Vec<_> = command.args.iter().take(SLOW_LOG_ARGUMENTS).map(clip).collect();
        if let Some(more @ 1..) = command.args.len().checked_sub(SLOW_LOG_ARGUMENTS) {
            args[SLOW_LOG_ARGUMENTS - 1] = format!("... ({} more arguments)", more + 1).into();
        }
        let entry = vec![
            Reply::count(self.slow_entries.fetch_add(1, Ordering::Relaxed)),
            Reply::count(unix_time().as_secs()),
            Reply::count(took.as_micros()),
            Reply::bulks(args.into_iter().map(Bytes::from)),
            Reply::bulk(client.address.to_string()),
            Reply::Bulk(client.profile.lock().name.clone().unwrap_or_default()),
        ];
        let mut log = self.slow_log.lock();
        log.push_front(Reply::Array(entry));
        log.truncate(SLOW_LOG_ENTRIES);
    }
}

/// Adds a command's line, as MONITOR gives it.
fn show(prefix: &str, command: &Command, lines: &mut Vec<u8>) {
    let has_password = ["auth", "hello"].contains(&command.spec.name);
    lines.extend_from_slice(prefix.as_bytes());
    let end = lines.len() + MONITORED_BYTES;
    for (position, arg) in command.args.iter().enumerate() {
        let Some(room) = end.checked_sub(lines.len()) else {
            let _ = write!(lines, " \"... ({} more arguments)\"", command.args.len() - position);
            break;
        };
        let arg = if has_password && position > 0 { &b"(redacted)"[..] } else { arg };
        let (shown, more) = arg.split_at(arg.len().min(room));
        lines.extend_from_slice(b" \"");
        for &byte in shown {
            if byte == b'\'' { lines.push(byte) } else { lines.extend(byte.escape_ascii()) }
        }
        if !more.is_empty() {
            let _ = write!(lines, "... ({} more bytes)", more.len());
        }
        lines.push(b'"');
    }
    lines.extend_from_slice(b"\r\n");
}
