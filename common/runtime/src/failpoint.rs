//! Switches for the chaos suite. Without the `failpoints` feature they compile to nothing.

use std::fmt::Display;
use std::fs::File;
use std::io::Write;
use std::sync::LazyLock;

/// Whether `name` is in the comma-separated `ROOST_FAILPOINTS` variable. It selects a rare branch, or
/// a deliberately wrong one, to prove that the suite would catch such a bug.
#[inline]
pub fn is_planted(name: &str) -> bool {
    static SWITCHES: LazyLock<String> =
        LazyLock::new(|| std::env::var("ROOST_FAILPOINTS").unwrap_or_default());
    cfg!(feature = "failpoints") && SWITCHES.split(',').any(|switch| switch == name)
}

/// An environment variable that only a build with failpoints reads.
pub fn variable(name: &str) -> Option<String> {
    if cfg!(feature = "failpoints") { std::env::var(name).ok() } else { None }
}

/// Stops the process here if the file that `ROOST_CRASH_FILE` names holds `name`. Through a file it
/// can be set while the process runs, once the cluster has settled.
#[inline]
pub fn crash_point(name: &str) {
    if cfg!(feature = "failpoints")
        && let Some(path) = std::env::var_os("ROOST_CRASH_FILE")
        && std::fs::read(path).is_ok_and(|armed| armed == name.as_bytes())
    {
        crate::fatal::stop(format_args!("crashed at failpoint {name}"));
    }
}

/// Panics if `name` is planted and `subject`, such as a key, ends in "panic".
#[inline]
#[track_caller]
pub fn panic_point(name: &str, subject: &[u8]) {
    if cfg!(feature = "failpoints") && subject.ends_with(b"panic") && is_planted(name) {
        panic!("failpoint {name}");
    }
}

/// Appends lines to the file that `ROOST_OBSERVATIONS` names. The simulator checks invariants on them.
pub struct Observer(File);

/// Only a build with failpoints has one.
#[inline]
pub fn observer() -> Option<&'static Observer> {
    static OBSERVER: LazyLock<Option<Observer>> = LazyLock::new(|| {
        File::options().append(true).open(variable("ROOST_OBSERVATIONS")?).ok().map(Observer)
    });
    if cfg!(feature = "failpoints") { OBSERVER.as_ref() } else { None }
}

impl Observer {
    pub fn report(&self, line: impl Display) {
        // One write, so that processes' lines do not mix.
        let _ = (&self.0).write_all(format!("{:20}{line}\n", "").as_bytes());
    }
}
