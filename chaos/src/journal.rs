//! Timestamped lines in a file: the clients' history, or the timeline of faults.

use std::fmt::Display;
use std::fs::File;
use std::io::{self, LineWriter, Write};
use std::path::Path;
use std::time::Instant;

use parking_lot::Mutex;

pub struct Journal {
    started: Instant,
    file: Mutex<LineWriter<File>>,
}

impl Journal {
    /// Journals with the same `started` have comparable times.
    pub fn create(path: &Path, started: Instant) -> io::Result<Self> {
        let journal = Self { started, file: Mutex::new(LineWriter::new(File::create(path)?)) };
        let start = std::time::SystemTime::now() - started.elapsed();
        journal.note(format_args!("times count from {}", humantime::format_rfc3339_millis(start)));
        Ok(journal)
    }

    pub fn now_ns(&self) -> i64 {
        self.started.elapsed().as_nanos() as i64
    }

    pub fn note(&self, line: impl Display) {
        let _ = writeln!(self.file.lock(), "{:10.6} {line}", self.started.elapsed().as_secs_f64());
    }
}
