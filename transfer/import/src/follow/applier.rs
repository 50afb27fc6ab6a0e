//! Applies a source's writes to the tenant: each once, in order, and a transaction in one request.

use std::time::Duration;

use bytes::{Bytes, BytesMut};
use roost_engine::import::Action;
use roost_redis::integer;
use roost_redis::limits::TABLES;
use roost_redis::request::RequestParser;
use roost_redis::table::{Command, Spread};

use super::receiver::Feed;
use super::translate::Translator;
use crate::batch::{Batch, FULL_WEIGHT};
use crate::{DumpStats, Error, Existing, Result, Session, quoted};

/// A larger transaction is applied in parts.
const MAX_TRANSACTION_BYTES: usize = 16 << 20;

/// A request has the limits of one command, so each of these ends its request.
fn may_do_much(name: &str) -> bool {
    name.ends_with("store")
        || name.starts_with("georadius")
        || ["bitop", "copy", "move", "pfmerge", "sort"].contains(&name)
}

pub struct Applier<'a> {
    session: &'a Session,
    feed: &'a Feed,
    input: BytesMut,
    parser: RequestParser,
    /// The source's offset at the end of `input`.
    taken: u64,
    translator: Translator,
    database: u64,
    /// What has come since MULTI, and its size.
    transaction: Option<(Vec<Vec<Bytes>>, usize)>,
    batch: Batch,
    /// The tenant has all up to this offset once `batch` has run.
    batched: u64,
}

impl<'a> Applier<'a> {
    pub fn new(session: &'a Session, feed: &'a Feed, loaded: &DumpStats) -> Self {
        let mut translator = Translator::default();
        loaded.scripts.iter().for_each(|script| translator.remember(script));
        feed.note_applied(feed.start);
        Self {
            session,
            feed,
            input: BytesMut::new(),
            parser: RequestParser::default(),
            taken: feed.start,
            translator,
            database: loaded.stream_database,
            transaction: None,
            batch: Batch::default(),
            batched: feed.start,
        }
    }

    /// Applies some of what has come, and says whether anything had.
    pub fn advance(&mut self, timeout: Duration) -> Result<bool> {
        let length = self.feed.spool.read(&mut self.input, timeout).map_err(Error::Spool)?;
        self.taken += length;
        let unreadable = |error| Error::Unsupported(format!("a command of the source ({error})"));
        while let Some(args) = self.parser.next(&mut self.input, true).map_err(unreadable)? {
            self.accept(args)?;
            if self.transaction.is_none() {
                self.batched = self.taken - self.input.len() as u64;
                if self.batch.is_full() {
                    self.flush()?;
                }
            }
        }
        self.flush().map(|()| length > 0)
    }

    fn flush(&mut self) -> Result<()> {
        self.session.run(std::mem::take(&mut self.batch))?;
        self.feed.note_applied(self.batched);
        Ok(())
    }

    fn accept(&mut self, args: Vec<Bytes>) -> Result<()> {
        let is = |name: &str| args[0].eq_ignore_ascii_case(name.as_bytes());
        let is_multi = is("MULTI");
        let is_exec = is("EXEC");
        let Some((commands, size_bytes)) = &mut self.transaction else {
            self.transaction = is_multi.then(Default::default);
            return if is_multi || is_exec { Ok(()) } else { self.add(args) };
        };
        if !is_multi && !is_exec {
            *size_bytes += args.iter().map(|arg| size_of::<Bytes>() + arg.len()).sum::<usize>();
            commands.push(args);
        }
        if is_exec || *size_bytes > MAX_TRANSACTION_BYTES {
            let commands = std::mem::take(commands);
            self.transaction = (!is_exec).then(Default::default);
            commands.into_iter().try_for_each(|args| self.add(args))?;
            if !is_exec {
                self.flush()?;
            }
        }
        Ok(())
    }

    fn add(&mut self, args: Vec<Bytes>) -> Result<()> {
        if let [name, database] = &args[..]
            && name.eq_ignore_ascii_case(b"SELECT")
        {
            self.database = integer::parse(database).map_or(u64::MAX, i64::unsigned_abs);
            return Ok(());
        }
        let name = args[0].clone();
        let first = args.get(1).cloned().unwrap_or_default();
        let cannot = |what: &str| {
            let name = name.to_ascii_uppercase();
            let first = quoted(&first);
            let name = name[..name.len().min(40)].escape_ascii();
            Error::Unsupported(format!("{what}: the source ran {name} {first}"))
        };
        for args in self.translator.translate(args).map_err(cannot)? {
            let table = u8::try_from(self.database).ok().filter(|&table| table < TABLES);
            let table = table.ok_or_else(|| cannot("a database above 15"))?;
            let command =
                Command::resolve_public(args).map_err(|_| cannot("what this command writes"))?;
            if matches!(command.spec.spread, Spread::Everywhere(_) | Spread::Refused(_)) {
                self.flush()?;
                self.run_everywhere(table, command)?;
            } else {
                let key = command.keys().next().cloned().unwrap_or_default();
                let weight = if may_do_much(command.spec.name) { FULL_WEIGHT } else { 0 };
                self.batch.push(table, &key, Action::Command(command.args), weight);
            }
        }
        Ok(())
    }

    fn run_everywhere(&self, table: u8, command: Command) -> Result<()> {
        let name = command.spec.name;
        let is_shared = self.session.options.existing == Existing::Merge;
        if is_shared && !name.starts_with("function") {
            let name = name.to_uppercase();
            return Err(Error::Source(format!(
                "the source ran {name}, which in a merged tenant would reach keys that are not its own"
            )));
        }
        match self.session.run_everywhere(table, command.args) {
            // Each shard of a cluster is given the same functions.
            Err(Error::Refused(error))
                if is_shared
                    && ["already exists", "not found"].iter().any(|it| error.contains(it)) =>
            {
                Ok(())
            }
            outcome => outcome,
        }
    }
}
