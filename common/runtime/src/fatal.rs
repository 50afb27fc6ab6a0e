//! Stopping or restarting a process that must not go on, and containing the panics that need not stop it.

use std::cell::{Cell, RefCell};
use std::fmt::Display;
use std::io::Write;
use std::os::unix::process::CommandExt;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{OnceLock, mpsc};
use std::task::Poll;

thread_local! {
    static PANIC_MEANS: RefCell<String> = RefCell::new("internal error".into());
    static SCOPE: Cell<Scope> = const { Cell::new(Scope::Fatal) };
    /// The first panic in the innermost [`contain`].
    static PANIC_MESSAGE: RefCell<String> = const { RefCell::new(String::new()) };
}

/// What a panic on this thread leads to.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Scope {
    Fatal,
    Contained,
    /// Contained, and one has happened.
    Panicked,
}

/// A panic that was contained: its place and its message, on one line.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Panic(String);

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

static RESTARTS: OnceLock<mpsc::SyncSender<()>> = OnceLock::new();

/// Comes before [`restart`], on the main thread. A new program inherits the priority of the thread
/// that starts it, and its tie to the parent process, so one with the main thread's is kept for that.
pub fn allow_restart() {
    RESTARTS.get_or_init(|| {
        let (restarts, asked) = mpsc::sync_channel(1);
        let parent_death_signal = nix::sys::prctl::get_pdeathsig().ok().flatten();
        let restart = move || {
            let _ = asked.recv();
            let _ = nix::sys::prctl::set_pdeathsig(parent_death_signal);
            stop(format_args!("cannot restart: {}", run_again()))
        };
        let thread = std::thread::Builder::new().name("restart".into()).spawn(restart);
        thread.unwrap_or_else(|error| stop(format_args!("cannot start a thread: {error}")));
        restarts
    });
}

#[allow(unsafe_code)]
fn run_again() -> std::io::Error {
    // The log's files would stay open, and keep their space once they are deleted.
    // SAFETY: it takes only integers, and closes nothing before the new program runs.
    unsafe { libc::syscall(libc::SYS_close_range, 3, u32::MAX, libc::CLOSE_RANGE_CLOEXEC) };
    match std::env::current_exe() {
        Ok(program) => std::process::Command::new(program).args(std::env::args_os().skip(1)).exec(),
        Err(error) => error,
    }
}

/// Runs the same command line again in this process, so no supervisor is needed.
pub fn restart() -> ! {
    let _ = RESTARTS.get().expect("restarts were allowed").try_send(());
    loop {
        std::thread::park();
    }
}

/// Makes a panic outside [`contain`] stop the process. Running on without that thread would hang a
/// partition, while a stop hands it to another replica.
pub fn stop_on_panic() {
    std::panic::set_hook(Box::new(|panic| {
        let panic = panic.to_string().replace('\n', " ");
        match SCOPE.replace(Scope::Panicked) {
            Scope::Fatal => {
                PANIC_MEANS.with_borrow(|meaning| stop(format_args!("{meaning} ({panic})")))
            }
            Scope::Contained => PANIC_MESSAGE.set(panic),
            Scope::Panicked => {}
        }
    }));
}

/// Runs `work`, and fails if it panics. The caller must discard all that `work` may have changed.
///
/// It also fails if `work` caught the panic and went on, as a Lua script's `pcall` can.
#[inline]
pub fn contain<T>(work: impl FnOnce() -> T) -> Result<T, Panic> {
    let outer = SCOPE.replace(Scope::Contained);
    let result = catch_unwind(AssertUnwindSafe(work));
    match (SCOPE.replace(outer), result) {
        (Scope::Panicked, _) => Err(Panic(PANIC_MESSAGE.take())),
        (_, Ok(value)) => Ok(value),
        // Unwinding that was resumed does not pass the hook.
        (_, Err(payload)) => Err(Panic(payload.downcast().map_or("a panic".into(), |it| *it))),
    }
}

/// Whether a panic here would be caught.
pub fn is_contained() -> bool {
    SCOPE.get() != Scope::Fatal
}

/// [`contain`] for every poll of a future.
pub async fn contain_async<T>(work: impl Future<Output = T>) -> Result<T, Panic> {
    let mut work = std::pin::pin!(work);
    std::future::poll_fn(|context| match contain(|| work.as_mut().poll(context)) {
        Ok(poll) => poll.map(Ok),
        Err(panic) => Poll::Ready(Err(panic)),
    })
    .await
}

/// For changes to what all tenants share. Nobody can discard that, so a panic in `work` stops the
/// process even inside [`contain`].
#[inline]
pub fn uncontained<T>(work: impl FnOnce() -> T) -> T {
    let outer = SCOPE.replace(Scope::Fatal);
    let value = work();
    SCOPE.set(outer);
    value
}

/// For a thread whose library reports I/O errors by panicking.
pub fn explain_panics_on_this_thread(meaning: String) {
    PANIC_MEANS.set(meaning);
}
