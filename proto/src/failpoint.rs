//! Switches for the chaos suite, named in the comma-separated `ROOST_FAILPOINTS` variable. Without
//! the `failpoints` feature they compile to nothing.

use std::sync::LazyLock;

/// Whether the switch `name` is on. It selects a deliberately wrong branch, to prove that the
/// suite would catch such a bug.
#[inline]
pub fn is_planted(name: &str) -> bool {
    static SWITCHES: LazyLock<String> =
        LazyLock::new(|| std::env::var("ROOST_FAILPOINTS").unwrap_or_default());
    cfg!(feature = "failpoints") && SWITCHES.split(',').any(|switch| switch == name)
}

/// Stops the process here if the switch `name` is on.
#[inline]
pub fn crash_point(name: &str) {
    if is_planted(name) {
        crate::fatal::stop(format_args!("crashed at failpoint {name}"));
    }
}
