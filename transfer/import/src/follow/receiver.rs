//! Acts as a replica of the source: saves its dump and its writes to disk as fast as they come.
//!
//! After a broken connection it asks for the byte after the last one received, so what reads the
//! spool sees one unbroken history. It acknowledges only what the tenant has applied, so `WAIT` on
//! the source means that a write is in Roost.

use std::fs::File;
use std::io::{self, BufRead, Seek, Write};
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::source::{Disconnect, Position};
use super::spool::Spool;
use super::{Run, Status};
use crate::connection::{self, Connection};
use crate::{Error, Existing};

/// A source sends a ping every ten seconds, and a newline each second while it makes a dump.
const MAX_SILENCE: Duration = Duration::from_secs(60);
const TICK: Duration = Duration::from_millis(50);
const ACKNOWLEDGEMENT_INTERVAL: Duration = Duration::from_secs(1);
const MAX_PAUSE: Duration = Duration::from_secs(2);

/// The writes that follow one dump.
#[derive(Default)]
pub struct Feed {
    /// It changes when the source is promoted.
    replication_id: Mutex<String>,
    pub start: u64,
    pub spool: Spool,
    /// `None` until the dump is loaded.
    applied: Mutex<Option<u64>>,
}

impl Feed {
    pub fn replication_id(&self) -> String {
        self.replication_id.lock().clone()
    }

    pub fn received(&self) -> u64 {
        self.start + self.spool.written()
    }

    pub fn applied(&self) -> Option<u64> {
        *self.applied.lock()
    }

    pub fn note_applied(&self, offset: u64) {
        *self.applied.lock() = Some(offset);
    }

    /// Its offset, unless it is in another history.
    pub fn offset_of(&self, position: Position) -> Option<u64> {
        (position.replication_id == *self.replication_id.lock()).then_some(position.offset)
    }
}

pub struct Snapshot {
    pub dump: File,
    pub size_bytes: u64,
    pub feed: Arc<Feed>,
}

type Result<T> = std::result::Result<T, Disconnect>;

pub struct Receiver<'a> {
    run: &'a Run<'a>,
    feed: Option<Arc<Feed>>,
    /// Once the source has answered, a lost connection is retried.
    was_answered: bool,
    pause: Duration,
}

impl<'a> Receiver<'a> {
    pub fn new(run: &'a Run<'a>) -> Self {
        Self { run, feed: None, was_answered: false, pause: TICK }
    }

    /// Runs until the import is over, or an error is final.
    pub fn receive(mut self) -> crate::Result<()> {
        let source = self.run.follower.source;
        while !self.run.is_over() {
            let reason = match self.replicate() {
                Ok(()) => break,
                Err(Disconnect::Failed(error)) => return Err(error),
                Err(Disconnect::Refused(error)) => {
                    let needs = match error.contains("NOAUTH") || error.contains("password") {
                        true => "give its password in the URL or with --source-password-file",
                        false => "a replica needs the commands PSYNC and REPLCONF",
                    };
                    return Err(Error::Source(format!("{source} answered {error}; {needs}")));
                }
                Err(Disconnect::Lost(error)) if !self.was_answered => {
                    let error = connection::describe(&error);
                    return Err(Error::Source(format!("cannot follow {source}: {error}")));
                }
                Err(Disconnect::Lost(error)) => connection::describe(&error),
                Err(Disconnect::Busy(reason)) => reason,
            };
            self.run.set_link(Some(Status::Disconnected { reason }));
            std::thread::sleep(self.pause);
            self.pause = MAX_PAUSE.min(self.pause * 2);
        }
        Ok(())
    }

    fn replicate(&mut self) -> Result<()> {
        let mut connection = self.run.follower.source.connect(MAX_SILENCE)?;
        answer(connection.call(&["REPLCONF", "capa", "eof", "capa", "psync2"])?)?;
        let (replication_id, next) = self.feed.as_ref().map_or(("?".into(), "-1".into()), |feed| {
            (feed.replication_id(), (feed.received() + 1).to_string())
        });
        connection.send(&["PSYNC", &replication_id, &next])?;
        let reply = answer(self.next_line(&mut connection)?)?;
        self.was_answered = true;
        let feed = match (&Vec::from_iter(reply.split(' '))[..], self.feed.clone()) {
            (["+CONTINUE", renamed @ ..], Some(feed)) => {
                renamed.iter().for_each(|&id| *feed.replication_id.lock() = id.into());
                feed
            }
            (["+FULLRESYNC", ..], Some(_)) if self.run.follower.existing == Existing::Merge => {
                return Err(Disconnect::Failed(Error::Source(
                    "the source no longer has the writes that were missed, and a merged tenant \
                     cannot be loaded anew. If the source has lost its data, keep the tenant's. \
                     Otherwise empty the tenant, raise repl-backlog-size and start again"
                        .into(),
                )));
            }
            (["+FULLRESYNC", replication_id, offset], _) => {
                let start = offset.parse().map_err(|_| unexpected(&reply))?;
                let replication_id = Mutex::new((*replication_id).into());
                let feed = Arc::new(Feed { replication_id, start, ..Feed::default() });
                let (dump, size_bytes) = self.dump(&mut connection)?;
                self.run.offer(Snapshot { dump, size_bytes, feed: feed.clone() });
                self.feed.insert(feed).clone()
            }
            _ => return Err(unexpected(&reply)),
        };
        self.run.set_link(None);
        self.pause = TICK;
        self.writes(connection, &feed)
    }

    /// Skips the empty lines that keep the connection alive.
    fn next_line(&self, connection: &mut Connection) -> Result<String> {
        loop {
            match connection.line()? {
                _ if self.run.is_over() => return Err(Disconnect::Failed(Error::Stopped)),
                line if line.is_empty() => {}
                line => return Ok(line),
            }
        }
    }

    /// It comes with its length, or from a diskless source between two copies of a mark.
    fn dump(&self, connection: &mut Connection) -> Result<(File, u64)> {
        let show = |bytes| self.run.set_link(Some(Status::Receiving { bytes }));
        show(0);
        let header = answer(self.next_line(connection)?)?;
        let mark = header.strip_prefix("$EOF:").unwrap_or_default().as_bytes();
        let length = match header.strip_prefix('$').map(str::parse) {
            _ if !mark.is_empty() => u64::MAX,
            Some(Ok(length)) => length,
            _ => return Err(unexpected(&header)),
        };
        let mut file = tempfile::tempfile().map_err(spool_failed)?;
        let mut received = 0;
        let mut tail = Vec::new();
        // Nothing follows the mark until the first acknowledgement.
        while received < length && (mark.is_empty() || tail != mark) {
            let bytes = match connection.input.fill_buf()? {
                _ if self.run.is_over() => return Err(Disconnect::Failed(Error::Stopped)),
                [] => return Err(connection::closed().into()),
                bytes => &bytes[..(length - received).min(bytes.len() as u64) as usize],
            };
            file.write_all(bytes).map_err(spool_failed)?;
            tail.extend_from_slice(&bytes[bytes.len().saturating_sub(mark.len())..]);
            tail.drain(..tail.len().saturating_sub(mark.len()));
            let taken = bytes.len();
            connection.input.consume(taken);
            received += taken as u64;
            show(received);
        }
        let size_bytes = received - mark.len() as u64;
        file.set_len(size_bytes).and_then(|()| file.rewind()).map_err(spool_failed)?;
        Ok((file, size_bytes))
    }

    fn writes(&self, mut connection: Connection, feed: &Feed) -> Result<()> {
        connection.set_read_timeout(TICK)?;
        let mut heard = Instant::now();
        let mut acknowledged = None;
        while !self.run.is_over() {
            let applied = feed.applied().unwrap_or(0);
            let is_fresh = |(offset, at): (u64, Instant)| {
                offset == applied && at.elapsed() < ACKNOWLEDGEMENT_INTERVAL
            };
            if !acknowledged.is_some_and(is_fresh) {
                connection.send(&["REPLCONF", "ACK", &applied.to_string()])?;
                acknowledged = Some((applied, Instant::now()));
            }
            match connection.input.fill_buf() {
                Ok([]) => return Err(connection::closed().into()),
                Ok(bytes) => {
                    feed.spool.write(bytes).map_err(spool_failed)?;
                    let taken = bytes.len();
                    connection.input.consume(taken);
                    heard = Instant::now();
                }
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) if connection::is_timeout(&error) && heard.elapsed() < MAX_SILENCE => {}
                Err(error) => return Err(error.into()),
            }
        }
        Ok(())
    }
}

/// Passes on any line but an error.
fn answer(line: String) -> Result<String> {
    const TRANSIENT: [&str; 6] =
        ["LOADING", "NOMASTERLINK", "MASTERDOWN", "BUSY", "max number of clients", "BGSAVE failed"];
    match line.strip_prefix('-') {
        None => Ok(line),
        Some(error) if TRANSIENT.iter().any(|it| error.contains(it)) => {
            Err(Disconnect::Busy(error.into()))
        }
        Some(error) => Err(Disconnect::Refused(crate::quoted(error.as_bytes()))),
    }
}

fn unexpected(line: &str) -> Disconnect {
    Disconnect::Refused(crate::quoted(line.as_bytes()))
}

fn spool_failed(error: io::Error) -> Disconnect {
    Disconnect::Failed(Error::Spool(error))
}
