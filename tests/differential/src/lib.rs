//! Sends the same seeded random commands to two servers, and compares their replies, then their
//! keyspace notifications and contents. A disagreement is shrunk to a few commands.
//!
//! Each seed is one sequence that starts with FLUSHALL. Even seeds speak RESP2, odd ones RESP3.
//! [`families`] says what is sent, in the notation of [`pattern`]; [`check`] says how it compares.

pub mod check;
mod events;
pub mod families;
mod generate;
pub mod pattern;
mod report;
mod session;
mod shrink;
pub mod wire;

use std::io;
use std::net::SocketAddr;
use std::ops::Range;

use roost_redis::Protocol;

use crate::generate::{Generator, Step};
pub use crate::report::{Failure, Report, Tally};
use crate::session::{Mismatch, Session};

/// A key that no family uses.
const SPARE_KEY: &[u8] = b"differential:spare";

/// Both are erased, again and again.
#[derive(Clone, Copy, Debug)]
pub struct Servers {
    pub subject: SocketAddr,
    pub oracle: SocketAddr,
}

#[derive(Clone, Debug)]
pub struct Plan {
    pub seeds: Range<u64>,
    /// A sequence ends with the first rule that reaches this many commands.
    pub commands_per_seed: usize,
    /// Names from [`families::ALL`]. Empty means all of them.
    pub families: Vec<String>,
}

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("{0}")]
    Disagreement(Box<Failure>),
    #[error("seed {seed}: {source}")]
    Connection { seed: u64, source: io::Error },
    #[error("no family is called {0}")]
    UnknownFamily(String),
    #[error("{0} is not a loopback address, and this test erases the servers that it is given")]
    NotLoopback(SocketAddr),
}

/// Stops at the first seed on which the servers disagree.
pub fn run(servers: Servers, plan: &Plan) -> Result<Report, Error> {
    let addresses = [servers.subject, servers.oracle];
    if let Some(remote) = addresses.into_iter().find(|address| !address.ip().is_loopback()) {
        return Err(Error::NotLoopback(remote));
    }
    let generator = Generator::new(&plan.families)?;
    let mut report = Report::default();
    for seed in plan.seeds.clone() {
        let steps = generator.sequence(seed, plan.commands_per_seed);
        match run_sequence(servers, seed, steps, &mut report) {
            Ok(None) => {}
            Ok(Some(failure)) => return Err(Error::Disagreement(Box::new(failure))),
            Err(source) => return Err(Error::Connection { seed, source }),
        }
    }
    Ok(report)
}

fn run_sequence(
    servers: Servers,
    seed: u64,
    mut steps: Vec<Step>,
    report: &mut Report,
) -> io::Result<Option<Failure>> {
    let protocol = if seed.is_multiple_of(2) { Protocol::Resp2 } else { Protocol::Resp3 };
    let mut session = Session::open(servers, protocol)?;
    let mismatch = match session.compare(&steps)? {
        Err(mismatch) => mismatch,
        Ok(replies) => {
            steps.iter().zip(&replies).for_each(|(step, reply)| report.record(step, reply));
            let mut reads = session.reads_of_all_contents()?;
            reads.insert(0, events::comparison());
            let Err(mismatch) = session.compare(&reads)? else { return Ok(None) };
            let position = steps.len() + mismatch.position;
            steps.extend(reads);
            Mismatch { position, ..mismatch }
        }
    };
    // A server that a retry brings down must not hide the failure that is already in hand.
    let retry = |steps: &[Step]| {
        Session::open(servers, protocol).and_then(|mut session| session.compare(steps)).ok()?.err()
    };
    let (steps, mismatch) = shrink::shrink(steps, mismatch, retry);
    Ok(Some(Failure { seed, protocol, steps, mismatch }))
}
