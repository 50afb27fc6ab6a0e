//! One timer for all the calls of a busy connection.
//!
//! Nearly every call is answered long before anything is due, and setting a timer costs as much as a
//! small command. So a call first waits for this timer, which may fire early, and then sets its own.

use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use roost_runtime::time::{Instant, Sleep, sleep_until};

/// A call's own timers start no later than this after it.
const PERIOD: Duration = Duration::from_millis(50);

/// It wakes one task, so it is not shared.
#[derive(Default)]
pub struct CoarseTimer {
    sleep: Option<Pin<Box<Sleep>>>,
    last_call: Option<Instant>,
}

/// The timer, borrowed for one call.
pub struct Tick<'a> {
    timer: &'a mut CoarseTimer,
    now: Instant,
    /// Otherwise the timer goes with the call, or it would wake an idle connection.
    is_busy: bool,
}

impl CoarseTimer {
    pub fn for_call_at(&mut self, now: Instant) -> Tick<'_> {
        let is_busy = self.last_call.replace(now).is_some_and(|last| now - last < PERIOD / 4);
        self.sleep.take_if(|sleep| sleep.is_elapsed());
        Tick { timer: self, now, is_busy }
    }
}

impl Future for Tick<'_> {
    type Output = ();

    fn poll(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<()> {
        let due = self.now + PERIOD;
        let sleep = self.timer.sleep.get_or_insert_with(|| Box::pin(sleep_until(due)));
        sleep.as_mut().poll(context)
    }
}

impl Drop for Tick<'_> {
    fn drop(&mut self) {
        if !self.is_busy {
            self.timer.sleep = None;
        }
    }
}
