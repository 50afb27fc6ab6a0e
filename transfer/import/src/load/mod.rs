//! Writes a dump into a tenant.
//!
//! A small value travels whole and as it is encoded, so it may be written twice and in any order:
//! several connections send those. A large one is built in [pieces], which run once and in order.

mod pieces;

use std::io::Read;
use std::sync::mpsc::{self, SyncSender};

use bytes::Bytes;
use parking_lot::Mutex;
use roost_engine::import::Action;
use roost_rdb::Part;
use roost_redis::limits::MAX_LOADED_SCRIPTS_BYTES;

use self::pieces::Pieces;
use crate::batch::{Batch, FULL_WEIGHT};
use crate::dump::{self, DumpStats, Key, Limits, Size, Visitor, load_library, size_bytes};
use crate::{Error, Existing, Progress, Result, Session};

const CONNECTIONS: usize = 4;

/// The largest value that is sent whole.
const SMALL_WEIGHT: usize = 2 * FULL_WEIGHT;

const PART_OVERHEAD_BYTES: usize = 48;

/// Redis 5 and 6 save every script that ever ran. Clients must still have room to load theirs.
const MAX_SCRIPTS_BYTES: usize = MAX_LOADED_SCRIPTS_BYTES / 2;
const SCRIPT_OVERHEAD_BYTES: usize = 256;

fn weight(part: &Part) -> usize {
    PART_OVERHEAD_BYTES + size_bytes(part)
}

/// Checks a dump against the limits of the session's cluster.
pub fn check_for(source: impl Read, session: &Session, progress: &Progress) -> Result<DumpStats> {
    dump::walk(source, Limits::of(session), progress, &mut Checker { session, weight: 0 })
}

/// Building a large value deletes the key that was there, so the load must know beforehand that it
/// will skip one.
struct Checker<'a> {
    session: &'a Session,
    weight: usize,
}

impl Visitor for Checker<'_> {
    fn part(&mut self, _: &Key, part: Part) -> Result<()> {
        self.weight += weight(&part);
        Ok(())
    }

    fn end(&mut self, key: &Key, _: Option<&[u8]>) -> Result<()> {
        self.weight = 0;
        self.session.skipped.lock().remove(&(key.table, key.name.clone()));
        Ok(())
    }

    fn skip(&mut self, key: Option<&Key>, _: &str) -> Result<()> {
        if std::mem::take(&mut self.weight) > SMALL_WEIGHT {
            self.session.skipped.lock().extend(key.map(|key| (key.table, key.name.clone())));
        }
        Ok(())
    }
}

/// Replaces keys and libraries of the same names. It writes as it reads, so check the dump first.
pub fn load(source: impl Read, session: &Session, progress: &Progress) -> Result<DumpStats> {
    let (batches, queue) = mpsc::sync_channel(CONNECTIONS);
    let queue = Mutex::new(queue);
    let failure = Mutex::new(None);
    let send_batches = || {
        let mut link = session.link();
        let next = || queue.lock().recv();
        while let Ok(batch) = next() {
            if failure.lock().is_none()
                && let Err(error) = session.run_on(&mut link, batch)
            {
                failure.lock().get_or_insert(error);
            }
        }
    };
    let walked = std::thread::scope(|scope| {
        (0..CONNECTIONS).for_each(|_| drop(scope.spawn(send_batches)));
        let mut loader = Loader {
            session,
            batches,
            failure: &failure,
            small: Batch::default(),
            large: Pieces::new(session),
            held: Vec::new(),
            weight: 0,
        };
        let survey = dump::walk(source, Limits::of(session), progress, &mut loader)?;
        loader.send_small()?;
        loader.large.flush().map(|()| survey)
    });
    let survey = failure.into_inner().map_or(walked, Err)?;
    let mut script_bytes = 0;
    let fits = |script: &&Bytes| {
        script_bytes += script.len() + SCRIPT_OVERHEAD_BYTES;
        script_bytes <= MAX_SCRIPTS_BYTES
    };
    for script in survey.scripts.iter().take_while(fits) {
        match session.run_everywhere(0, vec!["SCRIPT".into(), "LOAD".into(), script.clone()]) {
            // They are a cache: a client that misses one sends it again.
            Err(Error::Refused(_)) => break,
            outcome => outcome?,
        }
    }
    Ok(survey)
}

struct Loader<'a> {
    session: &'a Session,
    batches: SyncSender<Batch>,
    /// The first failure of any connection.
    failure: &'a Mutex<Option<Error>>,
    small: Batch,
    large: Pieces<'a>,
    /// The parts of the current value, while it may still turn out small.
    held: Vec<Part>,
    weight: usize,
}

impl Loader<'_> {
    fn send_small(&mut self) -> Result<()> {
        let batch = std::mem::take(&mut self.small);
        if self.failure.lock().is_some() || !batch.is_empty() && self.batches.send(batch).is_err() {
            // The caller gets the connection's failure in place of this.
            return Err(Error::Stopped);
        }
        Ok(())
    }

    fn is_skipped(&self, key: &Key) -> bool {
        self.session.skipped.lock().contains(&(key.table, key.name.clone()))
    }

    fn pass_on_held(&mut self, key: &Key) -> Result<()> {
        if self.is_skipped(key) {
            self.held.clear();
        }
        self.held.drain(..).try_for_each(|part| self.large.add(key, part))
    }
}

impl Visitor for Loader<'_> {
    const ENCODED_BYTES: usize = SMALL_WEIGHT;

    fn part(&mut self, key: &Key, part: Part) -> Result<()> {
        self.weight += weight(&part);
        self.held.push(part);
        if self.weight > SMALL_WEIGHT { self.pass_on_held(key) } else { Ok(()) }
    }

    fn end(&mut self, key: &Key, encoded: Option<&[u8]>) -> Result<()> {
        let weight = std::mem::take(&mut self.weight);
        let (Some(encoded), ..=SMALL_WEIGHT) = (encoded, weight) else {
            self.pass_on_held(key)?;
            return if self.is_skipped(key) { Ok(()) } else { self.large.end(key) };
        };
        self.held.clear();
        let action = Action::Value { deadline_ms: key.deadline_ms, encoded };
        self.small.push(key.table, &key.name, action, weight);
        if self.small.is_full() { self.send_small() } else { Ok(()) }
    }

    /// An interrupted load may have left a part of a large value, without its deadline.
    fn expired(&mut self, key: &Key, whole: Option<Size>) -> Result<()> {
        let is_small =
            whole.is_some_and(|size| size.parts * PART_OVERHEAD_BYTES + size.bytes <= SMALL_WEIGHT);
        match self.session.options.existing {
            Existing::Merge if !is_small => self.large.delete(key),
            _ => Ok(()),
        }
    }

    fn skip(&mut self, key: Option<&Key>, what: &str) -> Result<()> {
        self.held = Vec::new();
        self.weight = 0;
        if !self.session.options.skips_unsupported {
            return Err(Error::Unsupported(what.into()));
        }
        key.map_or(Ok(()), |key| self.large.abandon(key))
    }

    fn library(&mut self, source: Bytes) -> Result<()> {
        self.session.run_everywhere(0, load_library(source))
    }
}
