//! A load's thread.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use fastrand::Rng;
use parking_lot::Mutex;

use super::connection::Connection;
use super::{FLOOD_NICENESS, Load, Tally};
use crate::{KIB, system};

/// How soon the thread notices that it is to stop.
const LONGEST_SLEEP: Duration = Duration::from_millis(10);

/// For any one reply, and for all that were due when the load stopped.
const PATIENCE: Duration = Duration::from_secs(45);

#[derive(Default)]
pub struct Control {
    pub tally: Mutex<Tally>,
    pub is_stopping: AtomicBool,
    pub is_abandoned: AtomicBool,
}

pub struct Driver {
    load: Load,
    control: Arc<Control>,
    connections: Vec<Connection>,
    /// Positions in `connections`.
    free: VecDeque<usize>,
    rng: Rng,
    sent: u64,
    started: Instant,
    stopped: Option<Instant>,
}

impl Driver {
    pub fn connect(load: Load, control: Arc<Control>) -> Result<Self> {
        let endpoints = load.endpoints.iter().cycle().take(load.connections);
        let connections = endpoints.cloned().map(Connection::open).collect::<Result<_>>()?;
        let free = (0..load.connections).collect();
        let rng = Rng::new();
        Ok(Self {
            load,
            control,
            connections,
            free,
            rng,
            sent: 0,
            started: Instant::now(),
            stopped: None,
        })
    }

    pub fn run(mut self) -> Result<()> {
        if self.load.is_flood {
            system::be_nicer(FLOOD_NICENESS);
        }
        nix::sys::prctl::set_timerslack(1)?;
        let mut buffer = vec![0; 256 * KIB];
        let mut sockets = Vec::new();
        self.started = Instant::now();
        let mut last_heard = self.started;
        while !self.control.is_abandoned.load(Ordering::Relaxed) {
            let now = Instant::now();
            if self.control.is_stopping.load(Ordering::Relaxed) {
                self.stopped.get_or_insert(now);
            }
            if self.free.len() == self.connections.len() {
                last_heard = now;
                if self.next_due().is_none() {
                    break;
                }
            }
            ensure!(
                now - self.stopped.unwrap_or(last_heard) < PATIENCE,
                "commands were still unanswered after {PATIENCE:?}"
            );
            let pause = self.send_what_is_due()?;
            sockets.clear();
            sockets.extend(self.connections.iter().map(Connection::interest));
            system::poll(&mut sockets, pause)?;
            for (position, socket) in sockets.iter().enumerate() {
                if socket.revents != 0 {
                    self.serve(position, &mut buffer)?;
                    last_heard = now;
                }
            }
        }
        Ok(())
    }

    fn next_due(&self) -> Option<Instant> {
        let due = match self.load.per_second {
            Some(rate) => self.started + Duration::from_secs_f64(self.sent as f64 / rate),
            None => Instant::now(),
        };
        let is_over = self.sent == self.load.total || self.stopped.is_some_and(|at| due >= at);
        (!is_over).then_some(due)
    }

    /// Returns how long to wait for replies.
    fn send_what_is_due(&mut self) -> Result<Duration> {
        while let (Some(&position), Some(due)) = (self.free.front(), self.next_due()) {
            let wait = due.saturating_duration_since(Instant::now());
            if !wait.is_zero() {
                return Ok(wait.min(LONGEST_SLEEP));
            }
            self.free.pop_front();
            let count = self.load.depth.min(self.load.total - self.sent);
            let connection = &mut self.connections[position];
            let out = connection.begin(due, count);
            for number in self.sent..self.sent + count {
                (self.load.requests)(&mut self.rng, number, out);
            }
            self.sent += count;
            if let Err(error) = connection.write() {
                self.replace(position, &error)?;
            }
        }
        Ok(LONGEST_SLEEP)
    }

    fn serve(&mut self, position: usize, buffer: &mut [u8]) -> Result<()> {
        let connection = &mut self.connections[position];
        if let Err(error) =
            connection.write().and_then(|()| connection.read(buffer, &self.control.tally))
        {
            return self.replace(position, &error);
        }
        if connection.unanswered == 0 {
            if self.load.reconnects {
                connection.reopen()?;
            }
            self.free.push_back(position);
        }
        Ok(())
    }

    fn replace(&mut self, position: usize, error: &std::io::Error) -> Result<()> {
        let connection = &mut self.connections[position];
        self.control.tally.lock().fail(connection.unanswered, error.to_string().as_bytes());
        self.free.push_back(position);
        connection.reopen().with_context(|| format!("reconnecting after: {error}"))
    }
}
