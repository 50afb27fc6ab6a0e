//! A non-blocking connection, and its pipeline in flight.

use std::io::{self, ErrorKind, Read, Write};
use std::net::TcpStream;
use std::os::fd::AsRawFd;
use std::time::Instant;

use anyhow::Result;
use parking_lot::Mutex;

use super::Tally;
use super::skimmer::Skimmer;
use crate::tenant::Endpoint;

pub struct Connection {
    endpoint: Endpoint,
    socket: TcpStream,
    out: Vec<u8>,
    written: usize,
    skimmer: Skimmer,
    due: Instant,
    pub unanswered: u64,
}

impl Connection {
    pub fn open(endpoint: Endpoint) -> Result<Self> {
        let socket = endpoint.socket()?;
        socket.set_nonblocking(true)?;
        let out = Vec::new();
        let skimmer = Skimmer::default();
        let due = Instant::now();
        Ok(Self { endpoint, socket, out, written: 0, skimmer, due, unanswered: 0 })
    }

    pub fn reopen(&mut self) -> Result<()> {
        *self = Self::open(self.endpoint.clone())?;
        Ok(())
    }

    /// The buffer for a pipeline of `count` commands.
    pub fn begin(&mut self, due: Instant, count: u64) -> &mut Vec<u8> {
        self.due = due;
        self.unanswered = count;
        self.written = 0;
        self.out.clear();
        &mut self.out
    }

    /// A free connection is not polled.
    pub fn interest(&self) -> libc::pollfd {
        let fd = if self.unanswered == 0 { -1 } else { self.socket.as_raw_fd() };
        let writing = if self.written < self.out.len() { libc::POLLOUT } else { 0 };
        libc::pollfd { fd, events: libc::POLLIN | writing, revents: 0 }
    }

    pub fn write(&mut self) -> io::Result<()> {
        if self.written < self.out.len() {
            self.written +=
                unless_blocked(self.socket.write(&self.out[self.written..]))?.unwrap_or(0);
        }
        Ok(())
    }

    pub fn read(&mut self, buffer: &mut [u8], tally: &Mutex<Tally>) -> io::Result<()> {
        let Some(length) = unless_blocked(self.socket.read(buffer))? else { return Ok(()) };
        if length == 0 {
            return Err(io::Error::other("the server closed the connection"));
        }
        let latency = self.due.elapsed();
        let mut tally = tally.lock();
        self.skimmer.skim(&buffer[..length], |outcome| {
            self.unanswered = self.unanswered.saturating_sub(1);
            tally.count(outcome, latency);
        })
    }
}

fn unless_blocked(result: io::Result<usize>) -> io::Result<Option<usize>> {
    match result {
        Err(error) if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) => {
            Ok(None)
        }
        result => result.map(Some),
    }
}
