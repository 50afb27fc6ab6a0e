//! Progress on standard error: a terminal has its line redrawn, and a log gets one now and then.

use std::sync::atomic::Ordering;
use std::sync::mpsc;
use std::time::{Duration, Instant};

use indicatif::{ProgressBar, ProgressStyle};
use parking_lot::Mutex;
use roost_import::Progress;

use crate::units::show_size;

const REDRAW_INTERVAL: Duration = Duration::from_millis(200);
const LOG_INTERVAL: Duration = Duration::from_secs(5);

pub struct StatusLine {
    bar: ProgressBar,
    logged: Mutex<Instant>,
}

impl StatusLine {
    pub fn new() -> Self {
        let style = ProgressStyle::with_template("{wide_msg}").expect("a valid template");
        Self { bar: ProgressBar::no_length().with_style(style), logged: Mutex::new(Instant::now()) }
    }

    /// Shows a line until the next one replaces it.
    pub fn show(&self, line: String) {
        if !self.bar.is_hidden() {
            self.bar.set_message(line);
        } else if self.logged.lock().elapsed() >= LOG_INTERVAL {
            self.keep(&line);
        }
    }

    /// Draws nothing while `ask` has the terminal.
    pub fn pause<T>(&self, ask: impl FnOnce() -> T) -> T {
        self.bar.suspend(ask)
    }

    /// Prints a line that stays.
    pub fn keep(&self, line: &str) {
        self.bar.suspend(|| eprintln!("{line}"));
        *self.logged.lock() = Instant::now();
    }
}

impl Drop for StatusLine {
    fn drop(&mut self) {
        self.bar.finish_and_clear();
    }
}

pub fn share(bytes: u64, total_bytes: u64) -> String {
    let percent = (bytes * 100).checked_div(total_bytes).unwrap_or(0).min(100);
    format!("{} of {} ({percent}%)", show_size(bytes), show_size(total_bytes.max(bytes)))
}

pub fn with_progress<T>(label: &str, total_bytes: u64, work: impl FnOnce(&Progress) -> T) -> T {
    let progress = &Progress::default();
    let line = &StatusLine::new();
    let (working, done) = mpsc::channel::<()>();
    std::thread::scope(|scope| {
        scope.spawn(move || {
            while done.recv_timeout(REDRAW_INTERVAL) == Err(mpsc::RecvTimeoutError::Timeout) {
                let share = share(progress.bytes.load(Ordering::Relaxed), total_bytes);
                line.show(match progress.keys.load(Ordering::Relaxed) {
                    0 => format!("{label}: {share}"),
                    keys => format!("{label}: {share}, {keys} keys"),
                });
            }
        });
        let _working = working;
        work(progress)
    })
}
