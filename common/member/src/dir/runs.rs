//! Tells when a member's directory is an old copy or a clone.
//!
//! Such a member has forgotten votes and entries, and cannot know it by itself. So each start is a
//! **run** with a random id, and the directory lists its latest runs. Peers remember the run and the
//! log position that they last saw of each other. One whose history lacks that has gone back.
//!
//! Invariants:
//! - A run and a position are durable before anyone is told of them.
//! - What is remembered of a member is replaced only by one that was checked against it.

use std::collections::HashMap;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicU64, Ordering};

use parking_lot::Mutex;
use roost_proto::MemberId;
use roost_proto::common::{History, Run, Sighting, Sightings};
use roost_runtime::{failpoint, random};

use super::{DataDir, DirError};

const RUNS_FILE: &str = "runs";
const SIGHTINGS_FILE: &str = "peers";

/// A peer that has missed this many starts cannot detect an old copy.
const KEPT_RUNS: usize = 16;

/// Puts a run's number past any that a peer may have seen.
const JUMP: u64 = 1_000_000;

/// Sightings that differ only in their positions are saved once in this many calls.
const CALLS_PER_SAVE: u32 = 10;

#[derive(Default)]
pub struct Runs {
    /// Oldest first. A proxy has none.
    own: OnceLock<Vec<Run>>,
    position: AtomicU64,
    others: Mutex<Others>,
}

#[derive(Default)]
struct Others {
    seen: HashMap<MemberId, Run>,
    /// Calls of [`DataDir::save_sightings`] until there is something to save.
    save_in: Option<u32>,
}

/// Whether `history` includes `seen`, so that the directory has not gone back. The last run's position
/// is not compared, since it may have advanced after the history was taken.
fn covers(history: &History, seen: Run) -> bool {
    let runs = &history.runs;
    let (Some(first), Some(last)) = (runs.first(), runs.last()) else { return true };
    let is_it = |run: &Run| (run.number, run.id) == (seen.number, seen.id);
    seen.number < first.number
        || is_it(last)
        || runs.array_windows().any(|[run, next]| is_it(run) && seen.position <= next.position)
}

fn went_back(seen: Run) -> String {
    format!(
        "is an old copy or a clone, or has lost the end of its log: another member has seen its start \
         number {} get further than it shows",
        seen.number
    )
}

impl Runs {
    /// The log is durable up to here.
    pub fn advance(&self, position: u64) {
        self.position.fetch_max(position, Ordering::Release);
    }

    pub fn history(&self) -> Option<History> {
        if failpoint::is_planted("let-old-copy-vote") || failpoint::is_planted("trust-damaged-log")
        {
            return None;
        }
        let runs = self.own.get()?.clone();
        Some(History { runs, position: self.position.load(Ordering::Acquire) })
    }

    /// This run, as far as it has come.
    pub fn current(&self) -> Option<Run> {
        let position = self.position.load(Ordering::Acquire);
        self.own.get()?.last().map(|&run| Run { position, ..run })
    }

    /// Whether a peer has seen more than this has. Within one run, a restored VM snapshot does that.
    fn is_behind(&self, seen: Run) -> bool {
        match self.current() {
            Some(current) if current.id == seen.id => seen.position > current.position,
            _ => self.history().is_some_and(|history| !covers(&history, seen)),
        }
    }

    pub fn seen(&self, member: MemberId) -> Option<Run> {
        self.others.lock().seen.get(&member).copied()
    }

    /// Remembers how far a member has come. It must have checked itself against [`Runs::seen`].
    pub fn note(&self, member: MemberId, run: Run) {
        let others = &mut *self.others.lock();
        let before = others.seen.entry(member).or_default();
        if (run.number, run.position) > (before.number, before.position) {
            let calls = if run.number > before.number { 0 } else { CALLS_PER_SAVE };
            others.save_in = Some(others.save_in.map_or(calls, |left| left.min(calls)));
            *before = run;
        }
    }

    /// Checks a member's history against what was seen of it, and then remembers it. The error's text
    /// is meant to follow the name of the member's directory.
    pub fn check_history(&self, member: MemberId, history: &History) -> Result<(), String> {
        if let Some(seen) = self.seen(member).filter(|&seen| !covers(history, seen)) {
            return Err(went_back(seen));
        }
        if let Some(&last) = history.runs.last() {
            self.note(member, Run { position: history.position, ..last });
        }
        Ok(())
    }

    pub fn forget(&self, members: &[MemberId]) {
        let seen = &mut self.others.lock().seen;
        members.iter().for_each(|member| _ = seen.remove(member));
    }
}

impl DataDir {
    /// Adds this run to the history. `position` is where the log ends. Blocks.
    pub fn begin_run(&self, position: u64) -> Result<(), DirError> {
        if self.accepts_loss() {
            self.disown_runs()?;
        }
        let mut runs = self.load::<History>(RUNS_FILE)?.unwrap_or_default().runs;
        let number = runs.last().map_or(1, |last| last.number + 1);
        runs.drain(..runs.len().saturating_sub(KEPT_RUNS - 1));
        runs.push(Run { number, id: random::u64(..), position });
        self.save(RUNS_FILE, &History { runs: runs.clone(), position })?;
        self.runs.advance(position);
        self.runs.own.set(runs).expect("a directory has one run at a time");

        let sightings = self.load_hint::<Sightings>(SIGHTINGS_FILE)?.unwrap_or_default().sightings;
        self.runs.others.lock().seen.extend(sightings.into_iter().map(|it| (it.member, it.run)));
        Ok(())
    }

    /// Begins a new history, which passes every peer's check. Only an operator may ask for it. Blocks.
    pub fn disown_runs(&self) -> Result<(), DirError> {
        let last = self.load_hint::<History>(RUNS_FILE)?.and_then(|mut it| it.runs.pop());
        // Also by the time, since the history may be lost too.
        let number =
            last.map_or(0, |it| it.number).max(roost_runtime::clock::unix_time().as_secs()) + JUMP;
        let runs = vec![Run { number, ..Run::default() }];
        self.save(RUNS_FILE, &History { runs, position: 0 })?;
        self.stamp.change(|stamp| stamp.damage = None)
    }

    /// Returns only if this directory has all that a peer has `seen` of it.
    pub fn expect_not_behind(&self, seen: Option<Run>) {
        if let Some(seen) = seen.filter(|&seen| self.runs.is_behind(seen)) {
            self.give_up(format_args!("{} {}", self.path().display(), went_back(seen)));
        }
    }

    /// To be called twice a second, and with `is_last` before a stop. Blocks.
    pub fn save_sightings(&self, is_last: bool) -> Result<(), DirError> {
        static ONE_AT_A_TIME: Mutex<()> = Mutex::new(());
        let _saving = ONE_AT_A_TIME.lock();
        let sightings = {
            let mut others = self.runs.others.lock();
            let Some(left) = others.save_in else { return Ok(()) };
            others.save_in = if is_last { None } else { left.checked_sub(1) };
            if others.save_in.is_some() {
                return Ok(());
            }
            others.seen.iter().map(|(&member, &run)| Sighting { member, run }).collect()
        };
        self.save(SIGHTINGS_FILE, &Sightings { sightings })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MEMBER: MemberId = MemberId(1);

    /// Of runs with these ids and first positions, numbered from 1.
    fn history(runs: &[(u64, u64)], position: u64) -> History {
        let run = |(number, &(id, position))| Run { number, id, position };
        History { runs: (1..).zip(runs).map(run).collect(), position }
    }

    fn witness_of(history: &History) -> Runs {
        let witness = Runs::default();
        witness.check_history(MEMBER, history).unwrap();
        witness
    }

    #[test]
    fn a_run_that_a_peer_has_seen_further_along_is_behind() {
        let runs = Runs::default();
        let run = Run { number: 1, id: 7, position: 0 };
        runs.own.set(vec![run]).unwrap();
        runs.advance(50);
        assert_eq!(
            [49, 50, 51].map(|position| runs.is_behind(Run { position, ..run })),
            [false, false, true]
        );
    }

    #[test]
    fn restarts_and_late_reports_pass() {
        let witness = witness_of(&history(&[(7, 0)], 50));
        for later in [history(&[(7, 0)], 20), history(&[(7, 0), (8, 50), (9, 60)], 60)] {
            assert_eq!(witness.check_history(MEMBER, &later), Ok(()));
        }
        assert_eq!(witness.seen(MEMBER), Some(Run { number: 3, id: 9, position: 60 }));
    }

    #[test]
    fn a_copy_fails_however_far_it_has_come_since_and_erases_no_evidence() {
        let seen = history(&[(7, 0), (8, 10)], 50);
        let witness = witness_of(&seen);
        let taken_between_runs = history(&[(7, 0), (5, 10), (6, 90)], 99);
        let taken_in_the_run = history(&[(7, 0), (8, 10), (6, 49)], 99);
        for copy in [taken_between_runs, taken_in_the_run, history(&[(7, 0)], 99)] {
            assert!(witness.check_history(MEMBER, &copy).unwrap_err().contains("old copy"));
        }
        assert_eq!(witness.check_history(MEMBER, &seen), Ok(()));
    }

    #[test]
    fn what_is_older_than_the_history_passes() {
        let witness = witness_of(&history(&[(7, 0)], 50));
        let later = History { runs: vec![Run { number: 2, id: 8, position: 0 }], position: 0 };
        assert_eq!(witness.check_history(MEMBER, &later), Ok(()));
    }
}
