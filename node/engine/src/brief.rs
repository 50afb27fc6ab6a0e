//! **Brief work** runs on a thread that must not block, such as the async runtime's. A command that
//! turns out to need more is interrupted, and its caller runs it again on a thread that may block.
//!
//! Invariant: a command has changed nothing but its catalog until it returns. So one that is
//! interrupted can be run again from its start, once the caller has put the catalog back.

use std::cell::Cell;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};

use roost_runtime::time::Instant;

/// Brief work may read this much, and visit this many elements in one step.
pub(crate) const MAX_BYTES: usize = 256 << 10;
pub(crate) const MAX_STEP_ELEMENTS: usize = 2048;

thread_local! {
    static DEADLINE: Cell<Option<Instant>> = const { Cell::new(None) };
}

/// The work must be done on a thread that may block.
#[derive(Debug, PartialEq, Eq)]
pub struct Interrupted;

/// Fails if `work` would wait for a file, compile a script, hold much, or go on past `deadline`. With no
/// deadline it only runs `work`.
#[inline]
pub fn briefly<T>(deadline: Option<Instant>, work: impl FnOnce() -> T) -> Result<T, Interrupted> {
    let outer = DEADLINE.replace(deadline);
    let result = catch_unwind(AssertUnwindSafe(work));
    DEADLINE.set(outer);
    result.map_err(
        |payload| if payload.is::<Interrupted>() { Interrupted } else { resume_unwind(payload) },
    )
}

#[inline]
pub fn is_brief() -> bool {
    DEADLINE.get().is_some()
}

/// Comes before anything that may block or take long. It unwinds to [`briefly`] without a panic hook.
#[inline]
pub fn interrupt_if_brief() {
    if is_brief() {
        resume_unwind(Box::new(Interrupted));
    }
}

/// Catches an interruption of `work`, for a caller that must not unwind yet.
pub(crate) fn catch<T>(work: impl FnOnce() -> T) -> Result<T, Interrupted> {
    briefly(DEADLINE.get(), work)
}

/// Whether brief work has passed its deadline.
pub(crate) fn is_late() -> bool {
    DEADLINE.get().is_some_and(|deadline| Instant::now() > deadline)
}

/// Reading the clock is a [`yield_point`] too.
pub(crate) fn read_clock() -> Instant {
    let now = Instant::now();
    yield_point(now);
    now
}

/// Long work calls this often, holding no lock that another partition needs. Brief work is interrupted
/// here once its time is up, and other work lets other threads run.
pub fn yield_point(now: Instant) {
    match DEADLINE.get() {
        Some(deadline) if now > deadline => interrupt_if_brief(),
        Some(_) => {}
        None => roost_runtime::thread::yield_if_due(now),
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use roost_redis::table::Command;

    use super::*;
    use crate::testing::Partition;

    fn runs_briefly(partition: &Partition, line: &str, time: Duration) -> bool {
        let command = Command::resolve(line.split(' ').map(|it| it.to_owned().into()).collect());
        let command = command.unwrap();
        let mut catalog = partition.catalog.clone();
        let run = || crate::execute(&partition.memory, &mut catalog, partition.context, &command);
        briefly(Some(Instant::now() + time), run).is_ok()
    }

    #[test]
    fn work_that_is_large_is_interrupted_before_it_is_done_however_much_time_is_left() {
        let mut partition = Partition::new();
        let text = "ab".repeat(1000);
        for line in
            [&format!("MSET a {text} b {text} {text} 1"), "SETBIT sparse 800000000 1", "SADD s m"]
        {
            partition.run(line);
        }
        let hour = Duration::from_secs(3600);
        for line in ["GET a", "SET c 1", "SADD s n", "GETBIT sparse 5", "KEYS s*"] {
            assert!(runs_briefly(&partition, line, hour), "{line}");
        }
        let pattern = format!("KEYS {}c", "*a".repeat(100));
        for line in
            ["GET sparse", "LCS a b", "SRANDMEMBER s -1000000", "EVAL return(new) 0", &pattern]
        {
            assert!(!runs_briefly(&partition, line, hour), "{line}");
        }
    }

    #[test]
    fn many_small_steps_are_interrupted_at_the_deadline() {
        let mut partition = Partition::new();
        partition.run("SET key 1");
        let line = format!("MGET{}", " one two".repeat(50));
        assert!(runs_briefly(&partition, &line, Duration::from_secs(3600)));
        assert!(!runs_briefly(&partition, &line, Duration::ZERO));
    }

    #[test]
    fn a_compiled_script_runs_briefly_and_cannot_catch_its_interruption() {
        let mut partition = Partition::new();
        partition.context.owner = 0xb41ef;
        partition.run("SETRANGE long 4000 x");
        let sparse = String::from_iter((0..17).map(|power| format!("[{}]=1,", 1 << power)));
        for (script, is_brief) in [
            ("return(redis.call('incr','n'))", true),
            ("return(pcall(redis.call,'lcs','long','long'))", false),
            ("return(redis.pcall('lcs','long','long'))", false),
            ("return(redis.call('incr','n'))", true),
            ("table.insert({1,1,[4]=1,[8]=1,[16]=1},1,0)", true),
            (&format!("table.insert({{{sparse}}},1,0)"), false),
            ("return(#{pcall(string.rep,'x',2^20)})", false),
        ] {
            let line = format!("EVAL {script} 0");
            partition.run(&line);
            assert!(!runs_briefly(&partition, &line, Duration::ZERO), "{line}");
            assert_eq!(
                runs_briefly(&partition, &line, Duration::from_secs(3600)),
                is_brief,
                "{line}"
            );
        }
    }

    #[test]
    fn a_panic_is_no_interruption() {
        let caught = catch_unwind(|| briefly(Some(Instant::now()), || resume_unwind(Box::new(7))));
        assert_eq!(caught.unwrap_err().downcast_ref(), Some(&7));
        interrupt_if_brief();
    }
}
