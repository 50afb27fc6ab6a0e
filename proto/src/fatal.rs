//! Stopping a process that must not go on.

use std::cell::RefCell;
use std::fmt::Display;
use std::io::Write;

thread_local! {
    static PANIC_MEANS: RefCell<String> = RefCell::new("internal error".into());
}

/// Prints one line and exits at once. Nothing is flushed: the log already holds every promise.
pub fn stop(reason: impl Display) -> ! {
    // A full disk may refuse the message too.
    let _ = writeln!(std::io::stderr(), "roost: {reason}");
    exit(1)
}

/// Unlike `std::process::exit`, runs no C++ destructors under RocksDB's live threads.
#[allow(unsafe_code)]
pub fn exit(code: i32) -> ! {
    // SAFETY: `_exit` has no preconditions.
    unsafe { libc::_exit(code) }
}

/// Makes a panic on any thread stop the process. Running on without that thread would hang a
/// partition, while a stop hands it to another replica.
pub fn stop_on_panic() {
    std::panic::set_hook(Box::new(|panic| {
        let panic = panic.to_string().replace('\n', " ");
        PANIC_MEANS.with_borrow(|meaning| stop(format_args!("{meaning} ({panic})")))
    }));
}

/// For a thread whose library reports I/O errors by panicking.
pub fn explain_panics_on_this_thread(meaning: String) {
    PANIC_MEANS.set(meaning);
}
