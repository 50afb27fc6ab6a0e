//! What a run found.

use std::collections::BTreeMap;
use std::fmt;

use roost_redis::Protocol;
use roost_redis::table::{self, Access};

use crate::generate::Step;
use crate::session::Mismatch;
use crate::wire::Frame;

/// How much of a reply a failure prints, before and after the first difference.
const CONTEXT_CHARS: usize = 400;

/// No script is ever running when these are, and there is no debugger.
const ALWAYS_REFUSED: [&str; 3] = ["function|kill", "script|debug", "script|kill"];

/// The generated commands on which the servers agreed. Reads of the final contents do not count.
#[derive(Debug, Default)]
pub struct Report {
    /// By the name of a row of the command table.
    pub commands: BTreeMap<&'static str, Tally>,
    /// Unknown commands and wrong arities.
    pub malformed: u64,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Tally {
    pub compared: u64,
    /// How many of those were errors.
    pub errors: u64,
}

impl Report {
    pub fn total(&self) -> u64 {
        self.malformed + self.commands.values().map(|tally| tally.compared).sum::<u64>()
    }

    /// The reads and writes of the command table that never got a reply other than an error.
    pub fn unexercised(&self) -> Vec<&'static str> {
        let succeeded =
            |name: &str| self.commands.get(name).is_some_and(|it| it.compared > it.errors);
        let rows =
            table::public().filter(|spec| matches!(spec.access, Access::Read | Access::Write));
        rows.map(|spec| spec.name)
            .filter(|name| !succeeded(name) && !ALWAYS_REFUSED.contains(name))
            .collect()
    }

    pub(crate) fn record(&mut self, step: &Step, reply: &Frame) {
        let Some(name) = step.name else { return self.malformed += 1 };
        let tally = self.commands.entry(name).or_default();
        tally.compared += 1;
        tally.errors += u64::from(reply.is_error());
    }
}

impl fmt::Display for Report {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        for (name, Tally { compared, errors }) in &self.commands {
            writeln!(out, "{name:24}{compared:8} compared{:5}% errors", errors * 100 / compared)?;
        }
        write!(out, "{} commands agree, {} of them malformed", self.total(), self.malformed)
    }
}

/// Commands that make the servers disagree. It prints them so that redis-cli can read them.
#[derive(Debug)]
pub struct Failure {
    pub seed: u64,
    pub protocol: Protocol,
    pub(crate) steps: Vec<Step>,
    pub(crate) mismatch: Mismatch,
}

impl fmt::Display for Failure {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        writeln!(out, "seed {}: the servers disagree on the last of these commands\n", self.seed)?;
        if self.protocol == Protocol::Resp3 {
            writeln!(out, "HELLO 3")?;
        }
        writeln!(out, "FLUSHALL")?;
        for step in &self.steps {
            writeln!(out, "{step}")?;
            if step.waits {
                writeln!(out, "ECHO \"let that deadline pass\"")?;
            }
        }
        let replies = [&self.mismatch.subject, &self.mismatch.oracle].map(Frame::to_string);
        let common = replies[0].bytes().zip(replies[1].bytes()).take_while(|(a, b)| a == b).count();
        for (server, reply) in ["subject:", "oracle: "].into_iter().zip(&replies) {
            let start = common.saturating_sub(CONTEXT_CHARS);
            let end = reply.len().min(common + CONTEXT_CHARS);
            let cut = |is_cut| if is_cut { "..." } else { "" };
            let before = cut(start > 0);
            let after = cut(end < reply.len());
            write!(out, "\n{server} {before}{}{after}", &reply[start..end])?;
        }
        Ok(())
    }
}
