//! A load generator that is lean enough to share its cores with the servers.
//!
//! A load is one thread and a pool of connections, each with one pipeline in flight at most. In a
//! closed loop, a connection sends again as soon as it has its replies. At a fixed rate, pipelines
//! fall due on a schedule that no reply can delay, and latency counts from when one was due, so it
//! includes any wait for a free connection.

mod connection;
mod driver;
mod requests;
mod skimmer;
mod tally;
mod template;

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::thread::{JoinHandle, sleep};
use std::time::Duration;

use anyhow::{Result, anyhow};
use driver::{Control, Driver};
pub use requests::{Data, Popularity, Requests, repeat};
pub use tally::Tally;
pub use template::from_templates;

use crate::tenant::Endpoint;

const FLOOD_NICENESS: i32 = 10;
pub const FLOOD_CAVEAT: &str = "A flood's client runs at low priority (nice 10), since a real one would be on another machine.";

#[derive(Clone)]
pub struct Load {
    /// Connections are dealt over these.
    endpoints: Vec<Endpoint>,
    requests: Requests,
    connections: usize,
    depth: u64,
    per_second: Option<f64>,
    total: u64,
    is_flood: bool,
    reconnects: bool,
}

impl Load {
    /// A closed loop, with pipelines of `depth`.
    pub fn new(endpoint: &Endpoint, requests: Requests, connections: usize, depth: u64) -> Self {
        Self {
            endpoints: vec![endpoint.clone()],
            requests,
            connections,
            depth,
            per_second: None,
            total: u64::MAX,
            is_flood: false,
            reconnects: false,
        }
    }

    pub fn through(self, endpoints: &[Endpoint]) -> Self {
        Self { endpoints: endpoints.to_vec(), ..self }
    }

    pub fn at_rate(self, commands_per_second: f64) -> Self {
        Self { per_second: Some(commands_per_second), ..self }
    }

    /// See [`FLOOD_CAVEAT`].
    pub fn flooding(self) -> Self {
        Self { is_flood: true, ..self }
    }

    /// Opens a new connection for every pipeline.
    pub fn reconnecting(self) -> Self {
        Self { reconnects: true, ..self }
    }

    /// Returns once every connection has logged in.
    pub fn start(&self) -> Result<Running> {
        let control = Arc::new(Control::default());
        let driver = Driver::connect(self.clone(), control.clone())?;
        control.tally.lock().take();
        Ok(Running { control, thread: Some(std::thread::spawn(|| driver.run())) })
    }

    /// The replies that arrive in `period`, after a warm-up of a fifth of that.
    pub fn measure(&self, period: Duration) -> Result<Tally> {
        let running = self.start()?;
        sleep(period / 5);
        running.take();
        sleep(period);
        let tally = running.take();
        running.stop()?;
        Ok(tally)
    }

    /// The replies to every command that falls due in `period`, however late they are.
    pub fn run_for(&self, period: Duration) -> Result<Tally> {
        let running = self.start()?;
        sleep(period);
        running.stop()
    }

    /// Sends exactly `total` commands.
    pub fn run_to(self, total: u64) -> Result<Tally> {
        Self { total, ..self }.start()?.join()
    }
}

/// [`Load::run_for`], for several loads at once.
pub fn run_together(loads: &[Load], period: Duration) -> Result<Vec<Tally>> {
    std::thread::scope(|scope| {
        let threads: Vec<_> =
            loads.iter().map(|load| scope.spawn(move || load.run_for(period))).collect();
        threads.into_iter().map(|thread| thread.join().expect("waiting does not panic")).collect()
    })
}

/// Dropping it closes its connections, without waiting for replies.
pub struct Running {
    control: Arc<Control>,
    thread: Option<JoinHandle<Result<()>>>,
}

impl Running {
    /// The replies since the last call.
    pub fn take(&self) -> Tally {
        self.control.tally.lock().take()
    }

    /// Nothing more falls due. Waits for the replies, and returns those since the last `take`.
    pub fn stop(self) -> Result<Tally> {
        self.control.is_stopping.store(true, Ordering::Relaxed);
        self.join()
    }

    /// Like dropping it, but tells whether it had failed.
    pub fn abandon(self) -> Result<()> {
        self.control.is_abandoned.store(true, Ordering::Relaxed);
        self.join().map(drop)
    }

    fn join(mut self) -> Result<Tally> {
        if let Some(thread) = self.thread.take() {
            thread.join().map_err(|_| anyhow!("a load's thread panicked"))??;
        }
        Ok(self.take())
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        self.control.is_abandoned.store(true, Ordering::Relaxed);
        let _ = self.thread.take().map(JoinHandle::join);
    }
}

#[cfg(test)]
mod tests {
    use std::io::{BufRead, BufReader, Write};
    use std::net::TcpListener;

    use super::*;

    #[test]
    fn a_stall_counts_against_every_command_that_fell_due_during_it() {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let endpoint = Endpoint::local(listener.local_addr().unwrap().port());
        let server = std::thread::spawn(move || {
            let (socket, _) = listener.accept().unwrap();
            let lines = BufReader::new(&socket).lines().map(Result::unwrap);
            for (number, _) in lines.filter(|line| line == "PING").enumerate() {
                if number == 0 {
                    sleep(Duration::from_millis(200));
                }
                (&socket).write_all(b"+PONG\r\n").unwrap();
            }
        });
        let load = Load::new(&endpoint, repeat(&["PING"]), 1, 1).at_rate(1000.0);
        let tally = load.run_to(100).unwrap();
        server.join().unwrap();
        assert_eq!((tally.succeeded, tally.errors()), (100, 0));
        assert!(
            tally.latency_ms(0.0) >= 100.0,
            "even the last was due 100 ms before the stall ended"
        );
    }
}
