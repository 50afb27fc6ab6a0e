//! Lets other threads run during long work.
//!
//! A thread that wakes on a busy core may otherwise wait for the kernel's next tick, which is often
//! 4 ms away. On a core that nothing else wants, this costs next to nothing.

use std::cell::Cell;
use std::time::{Duration, Instant};

const INTERVAL: Duration = Duration::from_micros(600);

thread_local! {
    static DUE: Cell<Option<Instant>> = const { Cell::new(None) };
}

/// Call it often, holding no lock that another partition needs.
pub fn give_way(now: Instant) {
    if crate::brief::check_time(now) {
        return;
    }
    match DUE.get() {
        Some(due) if now < due => {}
        Some(due) if now < due + INTERVAL => {
            std::thread::yield_now();
            DUE.set(Some(Instant::now() + INTERVAL));
        }
        // New work has begun since the last call.
        _ => DUE.set(Some(now + INTERVAL)),
    }
}
