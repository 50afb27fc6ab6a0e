//! What one tenant is doing on this proxy: its clients, counters, slow log and monitors.

use std::collections::{BTreeMap, VecDeque};
use std::fmt::Write;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use parking_lot::{Mutex, RwLock};
use roost_redis::Reply;
use roost_redis::table::Command;

use crate::client::Client;

pub const SLOW: Duration = Duration::from_millis(10);
pub const SLOW_LOG_ENTRIES: usize = 128;
const SLOW_LOG_ARGUMENTS: usize = 32;
const SLOW_LOG_ARGUMENT_BYTES: usize = 128;

#[derive(Default)]
pub struct Activity {
    pub clients: Mutex<BTreeMap<i64, Arc<Client>>>,
    pub monitors: RwLock<Vec<Arc<Client>>>,
    pub connections: AtomicU64,
    pub commands: AtomicU64,
    pub request_units: AtomicU64,
    /// Newest first, as SLOWLOG GET gives them.
    pub slow_log: Mutex<VecDeque<Reply>>,
    slow_entries: AtomicU64,
}

pub fn unix_time() -> Duration {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()
}

impl Activity {
    /// Counts a command, and shows it to monitors.
    pub fn note(&self, client: &Client, table: u8, command: &Command) {
        self.commands.fetch_add(1, Ordering::Relaxed);
        let monitors = self.monitors.read();
        if monitors.is_empty() {
            return;
        }
        let now = unix_time();
        let mut line =
            format!("+{}.{:06} [{table} {}]", now.as_secs(), now.subsec_micros(), client.address);
        let has_password = ["auth", "hello"].contains(&command.spec.name);
        for (position, arg) in command.args.iter().enumerate() {
            let arg = if has_password && position > 0 { &b"(redacted)"[..] } else { arg };
            let _ = write!(line, " \"{}\"", arg.escape_ascii().to_string().replace("\\'", "'"));
        }
        line += "\r\n";
        monitors.iter().for_each(|monitor| monitor.post(line.as_bytes()));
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
