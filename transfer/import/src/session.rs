//! One import into one tenant: it begins and ends on every partition, and retries each request.

use std::collections::HashSet;
use std::io;
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use bytes::Bytes;
use parking_lot::Mutex;
use roost_engine::import::{Action, RequestId};
use roost_redis::limits::MAX_STRING_BYTES;
use rustls::ClientConfig;

use crate::batch::Batch;
use crate::connection::{self, Connection};
use crate::{Error, Result};

/// A proxy that is silent for this long is given up for the next.
const REPLY_TIMEOUT: Duration = Duration::from_secs(45);

/// How long a request is repeated. After five minutes, partitions forget the import anyway.
const RETRY_TIMEOUT: Duration = Duration::from_secs(240);
const FINAL_TIMEOUT: Duration = Duration::from_secs(10);
const MAX_PAUSE: Duration = Duration::from_millis(500);
const RENEWAL_INTERVAL: Duration = Duration::from_secs(20);

#[derive(Clone)]
pub struct Target {
    pub tenant: String,
    pub password: String,
    /// The `HOST:PORT` of each proxy.
    pub endpoints: Vec<String>,
    pub tls: Option<Arc<ClientConfig>>,
}

/// What becomes of the keys that a tenant has already.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Existing {
    #[default]
    Refuse,
    /// The caller removes them with [`Session::clear`], once it has checked what replaces them.
    Replace,
    Merge,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Options {
    pub existing: Existing,
    /// No key of the tenant expires while the session lasts, and expired ones are loaded too.
    pub holds_expiry: bool,
    pub skips_unsupported: bool,
}

/// Once it is dropped, no request of it takes effect, however late that arrives.
pub struct Session {
    id: u64,
    target: Arc<Target>,
    pub(crate) options: Options,
    pub(crate) max_value_bytes: usize,
    /// The large keys, by table and name, that a check has found will be skipped.
    pub(crate) skipped: Mutex<HashSet<(u8, Bytes)>>,
    /// With the number of the latest request.
    in_order: Mutex<(Link, u64)>,
    _stops_renewals: mpsc::Sender<()>,
}

impl Session {
    /// Changes no data.
    pub fn begin(target: &Target, options: Options) -> Result<Self> {
        let id = fastrand::u64(..);
        let target = Arc::new(target.clone());
        let mut link = Link::new(&target);
        link.connect_to_any()?;
        let (stops_renewals, stopped) = mpsc::channel();
        let mut session = Self {
            id,
            target,
            options,
            max_value_bytes: MAX_STRING_BYTES,
            skipped: Mutex::default(),
            in_order: Mutex::new((link, 0)),
            _stops_renewals: stops_renewals,
        };
        let limits = session.broadcast(Action::Begin { holds_expiry: options.holds_expiry })?;
        session.max_value_bytes = limits.into_iter().fold(MAX_STRING_BYTES, usize::min);
        if options.existing == Existing::Refuse {
            session.broadcast(Action::ExpectEmpty)?;
        }
        let mut link = session.link();
        let renewal = session.unnumbered(Batch::broadcast(0, Action::Renew));
        std::thread::spawn(move || {
            while stopped.recv_timeout(RENEWAL_INTERVAL) == Err(mpsc::RecvTimeoutError::Timeout) {
                // If the import has lapsed, its next request says so.
                let _ = link.send(&renewal, RENEWAL_INTERVAL);
            }
        });
        Ok(session)
    }

    /// The tenant's keys and bytes at this moment. The meta group's figures lag behind its writes.
    pub fn count(&self) -> Result<(u64, u64)> {
        let request = connection::command(&["INFO", "memory", "keyspace"]);
        let started = Instant::now();
        loop {
            let lines = self.in_order.lock().0.ask(&request, RETRY_TIMEOUT)?;
            let number = |text: &str| text.split(',').next()?.parse::<u64>().ok();
            let keys = lines.iter().filter_map(|line| number(line.split_once(":keys=")?.1)).sum();
            // A proxy leaves both sections out while a partition does not answer.
            match lines.iter().find_map(|line| number(line.strip_prefix("used_memory:")?)) {
                Some(bytes) => return Ok((keys, bytes)),
                None if started.elapsed() < RETRY_TIMEOUT => std::thread::sleep(MAX_PAUSE),
                None => return Err(Error::Unreachable("a partition cannot count its keys".into())),
            }
        }
    }

    /// Removes the tenant's keys and functions, and ends any other import into it.
    pub fn clear(&self) -> Result<()> {
        self.broadcast(Action::Clear).map(drop)
    }

    /// Sends an ordinary command that may run twice, and whose reply is one line.
    pub fn call(&self, args: &[&str]) -> Result<()> {
        self.in_order.lock().0.send(&connection::command(args), RETRY_TIMEOUT).map(drop)
    }

    /// Fails if the import has lapsed or was replaced.
    pub(crate) fn confirm(&self) -> Result<()> {
        self.broadcast(Action::Renew).map(drop)
    }

    /// Runs a command without keys on every partition, once.
    pub(crate) fn run_everywhere(&self, table: u8, args: Vec<Bytes>) -> Result<()> {
        self.run(Batch::broadcast(table, Action::Command(args)))
    }

    /// Runs the batch once, after all earlier batches that were given to this function.
    pub(crate) fn run(&self, batch: Batch) -> Result<()> {
        if batch.is_empty() { Ok(()) } else { self.run_numbered(batch).map(drop) }
    }

    /// For a batch that may run twice, and in any order with others.
    pub(crate) fn run_on(&self, link: &mut Link, batch: Batch) -> Result<()> {
        link.send(&self.unnumbered(batch), RETRY_TIMEOUT).map(drop)
    }

    pub(crate) fn link(&self) -> Link {
        Link::new(&self.target)
    }

    fn broadcast(&self, action: Action) -> Result<Vec<usize>> {
        self.run_numbered(Batch::broadcast(0, action))
    }

    fn run_numbered(&self, batch: Batch) -> Result<Vec<usize>> {
        let (link, number) = &mut *self.in_order.lock();
        *number += 1;
        let request = batch.into_request(RequestId { import: self.id, number: *number });
        link.send(&request, RETRY_TIMEOUT)
    }

    fn unnumbered(&self, batch: Batch) -> Vec<u8> {
        batch.into_request(RequestId { import: self.id, number: RequestId::UNNUMBERED })
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        let end = self.unnumbered(Batch::broadcast(0, Action::End));
        // Otherwise it lapses.
        let _ = self.in_order.get_mut().0.send(&end, FINAL_TIMEOUT);
    }
}

/// A connection to any proxy that works.
pub struct Link {
    target: Arc<Target>,
    connection: Option<Connection>,
    endpoint: usize,
}

impl Link {
    fn new(target: &Arc<Target>) -> Self {
        Self { target: target.clone(), connection: None, endpoint: fastrand::usize(..1 << 16) }
    }

    fn connect_to_any(&mut self) -> Result<()> {
        let mut last_error = "none is live".into();
        for _ in 0..self.target.endpoints.len() {
            match self.connect() {
                Ok(connection) => {
                    self.connection = Some(connection);
                    return Ok(());
                }
                Err(error) => last_error = self.describe(&error),
            }
        }
        Err(Error::Unreachable(last_error))
    }

    fn connect(&mut self) -> io::Result<Connection> {
        self.endpoint = (self.endpoint + 1) % self.target.endpoints.len();
        let Target { tenant, password, endpoints, tls } = &*self.target;
        let mut connection =
            Connection::connect(&endpoints[self.endpoint], tls.as_ref(), REPLY_TIMEOUT)?;
        match connection.call(&["AUTH", tenant, password])?.strip_prefix('-') {
            Some(refusal) => Err(io::Error::other(refusal)),
            None => Ok(connection),
        }
    }

    fn describe(&self, error: &io::Error) -> String {
        format!("{}: {}", self.target.endpoints[self.endpoint], connection::describe(error))
    }

    /// Returns the numbers in the answer.
    fn send(&mut self, request: &[u8], timeout: Duration) -> Result<Vec<usize>> {
        let number = |line: &String| line.strip_prefix(':')?.parse().ok();
        Ok(self.ask(request, timeout)?.iter().filter_map(number).collect())
    }

    /// Repeats the request until it is answered.
    fn ask(&mut self, request: &[u8], timeout: Duration) -> Result<Vec<String>> {
        let mut since = Instant::now();
        let mut pause = Duration::from_millis(5);
        loop {
            let last_error = match self.exchange(request) {
                Err(error) => self.describe(&error),
                Ok(lines) => {
                    let Some(error) = lines.iter().find_map(|line| line.strip_prefix('-')) else {
                        return Ok(lines);
                    };
                    match error.split(' ').next() {
                        Some("THROTTLED") => since = Instant::now(),
                        Some("TRYAGAIN" | "TIMEOUT") => {}
                        Some("NOTEMPTY") => return Err(Error::NotEmpty),
                        _ => return Err(Error::Refused(error.into())),
                    }
                    // This proxy may be the one that is cut off.
                    self.connection.take_if(|_| !error.starts_with("THROTTLED"));
                    error.into()
                }
            };
            if since.elapsed() > timeout {
                return Err(Error::Unreachable(last_error));
            }
            std::thread::sleep(pause);
            pause = MAX_PAUSE.min(pause * 2);
        }
    }

    /// The reply is a line, a text, or an array of lines.
    fn exchange(&mut self, request: &[u8]) -> io::Result<Vec<String>> {
        let mut connection = self.connection.take().map_or_else(|| self.connect(), Ok)?;
        connection.write(request)?;
        let first = connection.line()?;
        let lines = match first.strip_prefix('*').and_then(|count| count.parse::<u16>().ok()) {
            Some(count) => (0..count).map(|_| connection.line()).collect::<io::Result<_>>()?,
            None if first.starts_with('$') => {
                connection.text(&first)?.lines().map(Into::into).collect()
            }
            None => vec![first],
        };
        self.connection = Some(connection);
        Ok(lines)
    }
}
