//! Follows a live Redis as a replica.
//!
//! One thread [receives](receiver) from the source, one loads and [applies](applier), and one
//! reports. The tenant's keys do not expire meanwhile: the source sends a delete for each of its own.

mod applier;
mod lag;
mod receiver;
mod source;
mod spool;
mod translate;

use std::fs::File;
use std::io::{self, Read, Seek};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use serde::Serialize;

use self::applier::Applier;
use self::lag::Lag;
use self::receiver::{Feed, Receiver, Snapshot};
use self::source::Probe;
pub use self::source::Source;
use crate::{
    DumpStats, Error, Existing, Options, Progress, Result, Session, Target, check_for, load,
};

const POLL: Duration = Duration::from_millis(50);
const REPORT_INTERVAL: Duration = Duration::from_millis(500);

/// After a stop, how long the source may keep back writes that it is known to have.
const FINAL_TIMEOUT: Duration = Duration::from_secs(20);

#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[serde(tag = "state", rename_all = "snake_case")]
pub enum Status {
    Connecting,
    Receiving {
        bytes: u64,
    },
    Checking {
        bytes: u64,
        total_bytes: u64,
    },
    Loading {
        bytes: u64,
        total_bytes: u64,
    },
    Behind {
        lag_bytes: u64,
        lag_ms: u64,
    },
    /// Less than a second behind.
    CaughtUp {
        lag_bytes: u64,
        lag_ms: u64,
    },
    Disconnected {
        reason: String,
    },
}

#[derive(Clone, Debug, Serialize)]
pub struct Outcome {
    /// The tenant has the source's writes up to this replication offset.
    pub offset: u64,
    /// The source, asked after the stop, had no others.
    pub is_confirmed: bool,
    pub full_loads: u64,
}

pub struct Follower<'a> {
    pub source: &'a Source,
    pub target: &'a Target,
    pub existing: Existing,
    /// Once it is set, what the source has by then is applied, and the run ends.
    pub stop: &'a AtomicBool,
    /// Called twice a second, and whenever the source is lost.
    pub report: &'a (dyn Fn(&Status) + Sync),
    /// Sees each dump after its check, and may object before anything is written.
    pub approve: &'a (dyn Fn(&DumpStats, &Session, SyncReason) -> Result<()> + Sync),
}

/// Why the source has sent a dump.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SyncReason {
    First,
    /// Its backlog no longer had the writes that were missed.
    Gap,
    /// It has restarted or been replaced, so the dump need not come from the data that was followed.
    NewHistory,
}

/// What the threads share.
struct Run<'a> {
    follower: &'a Follower<'a>,
    is_over: AtomicBool,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// `None` while writes are being received.
    link: Option<Status>,
    /// The newest dump, until its load begins.
    snapshot: Option<Snapshot>,
    failure: Option<Error>,
    /// The feed whose dump is being loaded, or whose writes are being applied.
    feed: Option<Arc<Feed>>,
    reading: Option<DumpRead>,
}

/// The check or the load of a dump, while it is under way.
struct DumpRead {
    progress: Arc<Progress>,
    total_bytes: u64,
    is_loading: bool,
}

impl Follower<'_> {
    pub fn follow(&self) -> Result<Outcome> {
        let session = self.begin(self.existing)?;
        let state = Mutex::new(State { link: Some(Status::Connecting), ..State::default() });
        let run = Run { follower: self, is_over: AtomicBool::new(false), state };
        std::thread::scope(|scope| {
            scope.spawn(|| {
                let failure = Receiver::new(&run).receive().err();
                run.state.lock().failure = failure;
            });
            scope.spawn(|| run.report());
            let outcome = run.load_and_apply(session);
            run.is_over.store(true, Ordering::Relaxed);
            outcome
        })
    }

    fn begin(&self, existing: Existing) -> Result<Session> {
        let options = Options { existing, holds_expiry: true, skips_unsupported: false };
        Session::begin(self.target, options)
    }

    fn is_stopped(&self) -> bool {
        self.stop.load(Ordering::Relaxed)
    }
}

impl Run<'_> {
    fn is_over(&self) -> bool {
        self.is_over.load(Ordering::Relaxed)
    }

    fn set_link(&self, link: Option<Status>) {
        if let Some(lost @ Status::Disconnected { .. }) = &link {
            (self.follower.report)(lost);
        }
        self.state.lock().link = link;
    }

    fn offer(&self, snapshot: Snapshot) {
        self.state.lock().snapshot = Some(snapshot);
    }

    /// Fails if the receiver has.
    fn has_snapshot(&self) -> Result<bool> {
        let mut state = self.state.lock();
        state.failure.take().map_or(Ok(state.snapshot.is_some()), Err)
    }

    fn load_and_apply(&self, mut session: Session) -> Result<Outcome> {
        let follower = self.follower;
        let is_merged = follower.existing == Existing::Merge;
        let mut full_loads = 0;
        loop {
            while !self.has_snapshot()? && !follower.is_stopped() {
                std::thread::sleep(POLL);
            }
            if follower.is_stopped() {
                return Err(Error::Stopped);
            }
            let snapshot = self.state.lock().snapshot.take();
            let Snapshot { dump, size_bytes, feed } = snapshot.ok_or(Error::Stopped)?;
            let earlier = self.state.lock().feed.replace(feed.clone());
            let reason = match earlier {
                None => SyncReason::First,
                Some(earlier) if earlier.replication_id() == feed.replication_id() => {
                    SyncReason::Gap
                }
                Some(_) => SyncReason::NewHistory,
            };

            let survey =
                self.read_dump(&dump, size_bytes, false, |it, seen| check_for(it, &session, seen))?;
            survey.expect_all_supported()?;
            (follower.approve)(&survey, &session, reason)?;
            if !is_merged && (follower.existing == Existing::Replace || full_loads > 0) {
                session.clear()?;
            }
            self.read_dump(&dump, size_bytes, true, |it, seen| load(it, &session, seen))?;
            drop(dump);
            full_loads += 1;
            // Ending the load's session shuts out a late copy of one of its batches, which would
            // undo newer writes. The next begins first, so that expiry is held throughout.
            let next =
                follower.begin(if is_merged { Existing::Merge } else { Existing::Replace })?;
            session.confirm()?;
            session = next;

            if let Some(outcome) = self.apply(&session, &feed, &survey, full_loads)? {
                session.confirm()?;
                return Ok(outcome);
            }
        }
    }

    fn read_dump(
        &self,
        mut dump: &File,
        total_bytes: u64,
        is_loading: bool,
        read: impl FnOnce(Stoppable, &Progress) -> Result<DumpStats>,
    ) -> Result<DumpStats> {
        let progress = Arc::<Progress>::default();
        self.state.lock().reading =
            Some(DumpRead { progress: progress.clone(), total_bytes, is_loading });
        dump.rewind().map_err(Error::Spool)?;
        read(Stoppable { dump, stop: self.follower.stop }, &progress).map_err(|error| match error {
            Error::Io(_) if self.follower.is_stopped() => Error::Stopped,
            error => error,
        })
    }

    /// Applies writes until the stop. Gives `None` if the source sends a new dump first.
    fn apply(
        &self,
        session: &Session,
        feed: &Feed,
        loaded: &DumpStats,
        full_loads: u64,
    ) -> Result<Option<Outcome>> {
        let mut applier = Applier::new(session, feed, loaded);
        self.state.lock().reading = None;
        while !self.follower.is_stopped() {
            // If the new dump is declined, the writes before it may be nowhere else.
            let is_superseded = self.has_snapshot()?;
            if !applier.advance(POLL)? && is_superseded {
                return Ok(None);
            }
        }
        let position = Probe::new(self.follower.source).position();
        let known = position.and_then(|position| feed.offset_of(position));
        let goal = known.unwrap_or_else(|| feed.received());
        let mut heard = Instant::now();
        while feed.applied() < Some(goal) {
            if applier.advance(POLL)? {
                heard = Instant::now();
            } else if known.is_none() {
                break;
            } else if self.has_snapshot()? || heard.elapsed() > FINAL_TIMEOUT {
                return Err(Error::Stopped);
            }
        }
        Ok(feed.applied().map(|offset| Outcome {
            offset,
            is_confirmed: known.is_some(),
            full_loads,
        }))
    }

    fn report(&self) {
        let mut probe = Probe::new(self.follower.source);
        let mut lag = Lag::default();
        let mut measured: Option<Arc<Feed>> = None;
        while !self.is_over() {
            let feed = self.state.lock().feed.clone();
            if let Some(feed) = &feed {
                if !measured.replace(feed.clone()).is_some_and(|old| Arc::ptr_eq(&old, feed)) {
                    lag = Lag::default();
                }
                let offset = probe.position().and_then(|position| feed.offset_of(position));
                lag.see(offset.unwrap_or_else(|| feed.received()), Instant::now());
            }
            let state = self.state.lock();
            let status = match (&state.reading, &state.link, feed.and_then(|feed| feed.applied())) {
                (Some(reading), ..) => Some(reading.status()),
                (None, Some(link), _) => Some(link.clone()),
                (None, None, Some(applied)) if state.snapshot.is_none() => {
                    Some(lag.status(applied, Instant::now()))
                }
                _ => None,
            };
            drop(state);
            if !self.is_over() {
                status.inspect(self.follower.report);
            }
            std::thread::sleep(REPORT_INTERVAL);
        }
    }
}

impl DumpRead {
    fn status(&self) -> Status {
        let bytes = self.progress.bytes.load(Ordering::Relaxed);
        let total_bytes = self.total_bytes;
        match self.is_loading {
            true => Status::Loading { bytes, total_bytes },
            false => Status::Checking { bytes, total_bytes },
        }
    }
}

struct Stoppable<'a> {
    dump: &'a File,
    stop: &'a AtomicBool,
}

impl Read for Stoppable<'_> {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        if self.stop.load(Ordering::Relaxed) {
            return Err(io::Error::other("stopped"));
        }
        self.dump.read(out)
    }
}
