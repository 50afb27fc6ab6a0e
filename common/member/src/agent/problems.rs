//! What is wrong with a member's machine, for `roost status` and events.

use std::sync::Arc;
use std::time::Duration;

use roost_proto::meta::Problem;
use roost_runtime::time::{Instant, next_tick};
use roost_runtime::{clock, random};

use super::{Agent, HEARTBEAT_INTERVAL};
use crate::clock_sync;

/// A problem is reported for this long after its end, so that a meta leader hears of even a short one.
const REMEMBERED: Duration = Duration::from_secs(300);
const MAX_REMEMBERED: usize = 12;

const DISPUTE: &str =
    "its wall clock and its peers' disagree, and no time has a majority of the zones";

/// Each problem, with the time at which it ended.
#[derive(Default)]
pub struct Problems(Vec<(Problem, Option<Instant>)>);

impl Problems {
    /// Returns whether one has begun or ended.
    fn set(&mut self, kind: &str, what: Option<String>, now: Instant) -> bool {
        let lasting = self.0.iter_mut().find(|(it, _)| it.kind == kind && !it.is_over);
        match (lasting, what) {
            (None, None) => return false,
            (Some((problem, _)), Some(what)) => {
                problem.what = what;
                return false;
            }
            (Some((problem, ended)), None) => {
                tracing::info!("this is over: {}", problem.what);
                problem.is_over = true;
                *ended = Some(now);
            }
            (None, Some(what)) => {
                tracing::warn!("{what}");
                let id = random::u64(..);
                self.0.push((Problem { id, kind: kind.into(), what, is_over: false }, None));
            }
        }
        if self.0.len() > MAX_REMEMBERED
            && let Some(oldest) = self.0.iter().position(|(problem, _)| problem.is_over)
        {
            self.0.remove(oldest);
        }
        true
    }

    pub fn list(&mut self, now: Instant) -> Vec<Problem> {
        self.0.retain(|(_, ended)| ended.is_none_or(|ended| now - ended < REMEMBERED));
        self.0.iter().map(|(problem, _)| problem.clone()).collect()
    }
}

impl Agent {
    /// Says what the member's problem of this kind is now, or that it has none.
    pub fn set_problem(&self, kind: &str, what: Option<String>) {
        if self.problems.lock().set(kind, what, Instant::now()) {
            self.report_now();
        }
    }

    pub(super) async fn watch_machine(self: Arc<Self>) {
        let mut was_hung = false;
        loop {
            next_tick(HEARTBEAT_INTERVAL).await;
            clock_sync::tick();
            let dispute = || clock_sync::is_disputed().then(|| DISPUTE.into());
            self.set_problem("clock", describe_skew(clock::skew_ms()).or_else(dispute));
            // Twice in a row, since a process that was frozen finds its disk late for a moment.
            let is_hung = self.dir.watchdog.is_hung();
            let what = (is_hung && was_hung).then(|| {
                let dir = self.dir.path().display();
                format!("the disk of {dir} does not answer, so its peers go on without it")
            });
            self.set_problem("disk", what);
            was_hung = is_hung;
        }
    }
}

fn describe_skew(skew_ms: i64) -> Option<String> {
    let skew = Duration::from_millis(skew_ms.unsigned_abs());
    let direction = if skew_ms > 0 { "ahead" } else { "behind" };
    (skew > clock_sync::TOLERANCE).then(|| {
        format!("its wall clock is {:.1} s {direction}, and is not followed", skew.as_secs_f64())
    })
}
