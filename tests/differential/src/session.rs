//! Plays steps on both servers.
//!
//! The subject plays them all before the oracle starts, so that the oracle can follow the
//! subject's random choices without breaking either pipeline.

use std::collections::BTreeSet;
use std::io;
use std::time::{Duration, Instant};

use bytes::Bytes;
use roost_redis::Protocol;
use roost_redis::limits::TABLES;

use crate::check::{Check, Exchange, Side};
use crate::events::{self, Listener};
use crate::families::is_same_restored_stream;
use crate::generate::Step;
use crate::wire::{Connection, Frame, command};
use crate::{SPARE_KEY, Servers};

/// Longer than any `<short-ms>`.
const WAIT: Duration = Duration::from_millis(5);

const MAX_SCAN_PAGES: usize = 100_000;

#[derive(Debug)]
pub(crate) struct Mismatch {
    pub position: usize,
    pub subject: Frame,
    pub oracle: Frame,
}

pub(crate) struct Session {
    subject: Server,
    oracle: Server,
    opened: Instant,
}

struct Server {
    connection: Connection,
    listener: Listener,
}

impl Session {
    /// Erases both servers.
    pub fn open(servers: Servers, protocol: Protocol) -> io::Result<Self> {
        let version = if protocol == Protocol::Resp3 { b"3" } else { b"2" };
        let open = |address| {
            let mut connection = Connection::open(address)?;
            let setup = [
                command(&[b"HELLO", version]),
                command(&[b"FLUSHALL"]),
                command(&[b"SCRIPT", b"FLUSH"]),
                command(&[b"FUNCTION", b"FLUSH"]),
                events::setup(),
            ];
            let replies = connection.pipeline(setup.iter().map(Vec::as_slice))?;
            match replies.iter().find(|reply| reply.is_error()) {
                Some(error) => Err(io::Error::other(format!("{address}: {error}"))),
                None => Ok(Server { connection, listener: Listener::open(address)? }),
            }
        };
        let (subject, mut oracle) = (open(servers.subject)?, open(servers.oracle)?);
        // Redis notices a blocked client's timeout only this many times a second.
        oracle.connection.call(&command(&[b"CONFIG", b"SET", b"hz", b"500"]))?;
        Ok(Self { subject, oracle, opened: Instant::now() })
    }

    /// The replies if they all agree, or else the first that does not.
    pub fn compare(&mut self, steps: &[Step]) -> io::Result<Result<Vec<Frame>, Mismatch>> {
        let mut replies = Vec::new();
        for batch in steps.split_inclusive(|step| matches!(step.check, Check::RestoreOn(_))) {
            match self.compare_batch(batch)? {
                Ok(batch_replies) => replies.extend(batch_replies),
                Err(it) => {
                    return Ok(Err(Mismatch { position: replies.len() + it.position, ..it }));
                }
            }
            if let Some(Step { args, check: Check::RestoreOn(side), .. }) = batch.last()
                && let Some((subject, oracle)) = self.transfer(&args[1], *side)?
            {
                return Ok(Err(Mismatch { position: replies.len() - 1, subject, oracle }));
            }
        }
        Ok(Ok(replies))
    }

    /// If the key is refused, gives each server's part in that: the payload, or the error.
    fn transfer(&mut self, key: &[u8], to: Side) -> io::Result<Option<(Frame, Frame)>> {
        let (source, target) = match to {
            Side::Subject => (&mut self.oracle.connection, &mut self.subject.connection),
            Side::Oracle => (&mut self.subject.connection, &mut self.oracle.connection),
        };
        let dump = source.call(&command(&[b"DUMP", key]))?;
        let Frame::Blob(_, payload) = &dump else { return Ok(None) };
        let deadline = source.call(&command(&[b"PEXPIRETIME", key]))?.integer();
        let deadline = deadline.unwrap_or(0).max(0).to_string();
        let restore = [b"RESTORE", key, deadline.as_bytes(), payload, b"REPLACE", b"ABSTTL"];
        let reply = target.call(&command(&restore))?;
        Ok(reply.is_error().then_some(match to {
            Side::Subject => (reply, dump),
            Side::Oracle => (dump, reply),
        }))
    }

    fn compare_batch(&mut self, steps: &[Step]) -> io::Result<Result<Vec<Frame>, Mismatch>> {
        let replies = play(&mut self.subject, steps)?;
        let scripts = steps.iter().zip(&replies).map(|(step, reply)| oracle_script(step, reply));
        let scripts: Vec<_> = scripts.collect();
        let mut oracle_replies = &play(&mut self.oracle, &scripts.concat())?[..];
        // Each clock is read to the millisecond, and a TTL takes two readings.
        let slack_ms = self.opened.elapsed().as_millis() as u64 + 3;

        let mut queued = Vec::new();
        for (position, (step, subject)) in steps.iter().zip(&replies).enumerate() {
            let (population, oracle) = match oracle_replies.split_off(..scripts[position].len()) {
                Some([oracle]) => (None, oracle),
                Some([population, .., oracle, _]) => (Some(population), oracle),
                _ => unreachable!("a reply for each command of the script"),
            };
            let exchange = Exchange { args: &step.args, subject, oracle, slack_ms, population };
            let passes = match step.name {
                Some("exec") => passes_one_by_one(exchange, &queued),
                _ => exchange.passes(step.check),
            };
            if !passes {
                let (subject, oracle) = (subject.clone(), oracle.clone());
                return Ok(Err(Mismatch { position, subject, oracle }));
            }
            if step.name == Some("multi") && !oracle.is_error() {
                queued.clear();
            } else if is_queued(oracle) {
                queued.push(step);
            }
        }
        Ok(Ok(replies))
    }

    /// Steps that list every table, and read the type, value and deadline of the oracle's keys.
    /// Each key is read again after it has gone by DUMP and RESTORE to one server, then the other.
    pub fn reads_of_all_contents(&mut self) -> io::Result<Vec<Step>> {
        let mut reads = Vec::new();
        for table in 0..TABLES {
            let listing =
                [command(&[b"SELECT", table.to_string().as_bytes()]), command(&[b"KEYS", b"*"])];
            let listed = self.oracle.connection.pipeline(listing.iter().map(Vec::as_slice))?;
            reads.extend(listing.map(Step::new));
            let keys: BTreeSet<_> = listed[1].items().iter().filter_map(Frame::text).collect();
            for key in keys {
                let read_type = command(&[b"TYPE", key]);
                let kind = self.oracle.connection.call(&read_type)?;
                let read_value = match kind.text().map(|name| &name[..]) {
                    Some(b"list") => command(&[b"LRANGE", key, b"0", b"-1"]),
                    Some(b"set") => command(&[b"SMEMBERS", key]),
                    Some(b"zset") => command(&[b"ZRANGE", key, b"0", b"-1", b"WITHSCORES"]),
                    Some(b"hash") => command(&[b"HGETALL", key]),
                    Some(b"stream") => {
                        command(&[b"XINFO", b"STREAM", key, b"FULL", b"COUNT", b"0"])
                    }
                    _ => command(&[b"GET", key]),
                };
                let mut of_key =
                    [read_type, read_value, command(&[b"PEXPIRETIME", key])].map(Step::new);
                reads.extend(of_key.clone());
                if of_key[1].name == Some("xinfo|stream") {
                    of_key[1].check = Check::Custom(is_same_restored_stream);
                }
                for side in [Side::Subject, Side::Oracle] {
                    let dump = Step::new(command(&[b"DUMP", key]));
                    reads.push(Step { check: Check::RestoreOn(side), ..dump });
                    reads.extend(of_key.clone());
                }
            }
        }
        Ok(reads)
    }
}

fn is_queued(reply: &Frame) -> bool {
    matches!(reply, Frame::Line(b'+', status) if status == "QUEUED")
}

/// Compares each item of EXEC's reply by the check of its own command.
fn passes_one_by_one(exec: Exchange, queued: &[&Step]) -> bool {
    let (Frame::List(b'*', replies), Frame::List(b'*', oracle_replies)) =
        (exec.subject, exec.oracle)
    else {
        return exec.passes(Check::Exact);
    };
    let passes = |(step, (subject, oracle)): (&&Step, _)| {
        Exchange { args: &step.args, subject, oracle, ..exec }.passes(step.check)
    };
    [replies.len(), oracle_replies.len()] == [queued.len(); 2]
        && queued.iter().zip(replies.iter().zip(oracle_replies)).all(passes)
}

/// What the oracle runs for `step`: only that, or for a random one a script that starts by reading
/// the population and has the draw second to last.
fn oracle_script(step: &Step, subject_reply: &Frame) -> Vec<Step> {
    let (Check::Random, Some(name)) = (step.check, step.name) else { return vec![step.clone()] };
    let key = step.args.get(1).map_or(&[][..], |key| key);
    let population = match name {
        "randomkey" => command(&[b"KEYS", b"*"]),
        "hrandfield" => command(&[b"HGETALL", key]),
        "zrandmember" => command(&[b"ZRANGE", key, b"0", b"-1", b"WITHSCORES"]),
        _ => command(&[b"SMEMBERS", key]),
    };
    let mut script = vec![population];
    let mut draw = step.args.clone();
    if name == "spop" {
        let popped = subject_reply.leaves().into_iter().filter(|it| matches!(it, Frame::Blob(..)));
        let mut remove = command(&[b"SREM", key]);
        remove.extend(popped.filter_map(Frame::text).cloned());
        script.extend([command(&[b"COPY", key, SPARE_KEY]), remove]);
        draw[1] = Bytes::from_static(SPARE_KEY);
    }
    script.extend([draw, command(&[b"DEL", SPARE_KEY])]);
    script.into_iter().map(Step::new).collect()
}

/// One reply for each step. Only a wait or a scan ends a pipeline.
fn play(server: &mut Server, steps: &[Step]) -> io::Result<Vec<Frame>> {
    let Server { connection, listener } = server;
    let is_scan = |step: &Step| matches!(step.check, Check::Scan);
    let mut replies = Vec::with_capacity(steps.len());
    for batch in steps.split_inclusive(|step| step.waits || is_scan(step)) {
        replies.extend(connection.pipeline(batch.iter().map(|step| &step.args[..]))?);
        let (Some(step), Some(reply)) = (batch.last(), replies.last_mut()) else { continue };
        if is_scan(step) {
            *reply = finish_scan(connection, step, reply.clone())?;
        }
        if matches!(step.check, Check::Events) && reply.integer().is_some() {
            *reply = listener.events()?;
        }
        if step.waits {
            std::thread::sleep(WAIT);
        }
    }
    // Only shrinking, which may drop an EXEC, makes such a sequence.
    if steps.iter().zip(&replies).any(|(step, reply)| is_queued(reply) && !step.can_be_queued()) {
        return Err(io::Error::other("a transaction holds a step that cannot be compared there"));
    }
    Ok(replies)
}

/// The reply that one page would be if it held all the distinct items, sorted.
fn finish_scan(connection: &mut Connection, step: &Step, mut page: Frame) -> io::Result<Frame> {
    let cursor_position = if step.name == Some("scan") { 1 } else { 2 };
    let width = if matches!(step.name, Some("hscan" | "zscan")) { 2 } else { 1 };
    let mut args = step.args.clone();
    let mut found = BTreeSet::new();
    for _ in 0..MAX_SCAN_PAGES {
        let [end @ Frame::Blob(_, cursor), Frame::List(kind, items)] = page.items() else { break };
        found.extend(items.chunks(width).map(<[Frame]>::to_vec));
        if cursor == "0" {
            let items = Frame::List(*kind, found.into_iter().flatten().collect());
            return Ok(Frame::List(b'*', vec![end.clone(), items]));
        }
        args[cursor_position] = cursor.clone();
        page = connection.call(&args)?;
    }
    Ok(page)
}
