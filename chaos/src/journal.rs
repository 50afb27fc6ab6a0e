//! Timestamped lines in a file: the clients' history, or the timeline of faults.

use std::fmt::Display;
use std::fs::File;
use std::io::{self, LineWriter, Write};
use std::path::Path;
use std::time::Instant;

use parking_lot::Mutex;

use crate::is_simulated;

pub struct Journal {
    started: Instant,
    is_traced: bool,
    file: Mutex<LineWriter<File>>,
}

impl Journal {
    /// Journals with the same `started` have comparable times.
    pub fn create(path: &Path, started: Instant) -> io::Result<Self> {
        let file = Mutex::new(LineWriter::new(File::create(path)?));
        let journal = Self { started, is_traced: is_simulated(), file };
        let start = std::time::SystemTime::now() - started.elapsed();
        journal.note(format_args!("times count from {}", humantime::format_rfc3339_millis(start)));
        Ok(journal)
    }

    pub fn now_ns(&self) -> i64 {
        self.started.elapsed().as_nanos() as i64
    }

    /// The simulator copies standard error to its trace.
    pub fn note(&self, line: impl Display) {
        if self.is_traced {
            let _ = io::stderr().write_all(format!("{line}\n").as_bytes());
            return;
        }
        let _ = writeln!(self.file.lock(), "{:10.6} {line}", self.started.elapsed().as_secs_f64());
    }
}
