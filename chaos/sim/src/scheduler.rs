//! The baton. The thread that is due soonest gets it, and the clock moves on to that time.
//!
//! A thread that is woken is due after a random delay, which is how seeds differ in their schedules.

use std::cell::Cell;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use crate::real::Syscall;
use crate::world::{MAX_THREADS, NEVER, World, give_up, variable, world};

thread_local! {
    /// 0 in a thread that has left the run or not yet joined it, whose calls go to the C library.
    static ME: Cell<usize> = const { Cell::new(0) };
}

/// What a thread can wait for.
#[derive(Clone, Copy)]
pub enum Event {
    Nothing,
    /// A futex, lock or condition variable at this address in the waiter's process.
    Address(usize),
    ThreadEnd(usize),
    ProcessEnd(usize),
    Socket(usize),
    Epoll {
        process: usize,
        number: usize,
    },
}

impl Event {
    fn key(self) -> u64 {
        let (kind, process, number) = match self {
            Self::Nothing => (0, 0, 0),
            Self::Address(address) => (1, my_process(), address),
            Self::ThreadEnd(thread) => (2, 0, thread),
            Self::ProcessEnd(process) => (3, process, 0),
            Self::Socket(socket) => (4, 0, socket),
            Self::Epoll { process, number } => (5, process, number),
        };
        kind << 60 | (process as u64) << 52 | number as u64
    }
}

/// Whether the calling thread is in the run, and so holds the baton. A process joins at its first call.
pub fn is_simulated() -> bool {
    static HAS_JOINED: AtomicBool = AtomicBool::new(false);
    if !HAS_JOINED.load(Relaxed) {
        HAS_JOINED.store(true, Relaxed);
        join_process();
    }
    ME.get() != 0
}

pub fn me() -> usize {
    ME.get()
}

pub fn my_process() -> usize {
    world().threads[me()].process.get()
}

/// The first process begins the run. Any other waits until its parent has added it.
fn join_process() {
    let world = world();
    // SAFETY: these take only integers.
    let pid = unsafe {
        libc::prctl(libc::PR_SET_PDEATHSIG, libc::SIGKILL);
        libc::getpid()
    };
    if world.thread_count.get() == 0 {
        let seed = variable(c"ROOST_SIM_SEED").and_then(|seed| seed.parse().ok());
        world.begin(seed.unwrap_or_else(|| give_up("there is no seed")));
        add_process(pid);
        pass_baton();
    }
    loop {
        match find_process(pid) {
            Some(process) => return join(world.processes[process].main.load(Relaxed) as usize),
            None => let_others_run(),
        }
    }
}

pub fn find_process(pid: i32) -> Option<usize> {
    world().processes.iter().position(|it| pid > 0 && it.pid.load(Acquire) == pid)
}

pub fn add_process(pid: i32) {
    let processes = &world().processes;
    let free = (1..processes.len()).find(|&place| processes[place].pid.load(Relaxed) == 0);
    let place = free.unwrap_or_else(|| give_up("there are too many processes"));
    let process = &processes[place];
    process.is_paused.set(false);
    process.has_handler.set(false);
    process.pending_signal.set(0);
    process.cpu_ns.set(0);
    process.main.store(add_thread(place) as u32, Relaxed);
    process.pid.store(pid, Release);
}

/// It is due at once. The real thread must then call [`join`].
pub fn add_thread(process: usize) -> usize {
    let world = world();
    let free = (1..MAX_THREADS).find(|&place| world.threads[place].process.get() == 0);
    let place = free.unwrap_or_else(|| give_up("there are too many threads"));
    world.thread_count.set(world.thread_count.get().max(place + 1));
    world.threads[place].process.set(process);
    world.threads[place].handle.set(0);
    world.due_ns[place].set(world.after_delay(world.now_ns.get()));
    place
}

pub fn remove_thread(thread: usize) {
    let world = world();
    world.threads[thread].process.set(0);
    world.awaited[thread].set(0);
    world.due_ns[thread].set(NEVER);
    wake_all(Event::ThreadEnd(thread));
}

pub fn threads_of(process: usize) -> impl Iterator<Item = usize> {
    let world = world();
    (1..world.thread_count.get()).filter(move |&it| world.threads[it].process.get() == process)
}

/// Makes the calling thread `thread`, once that gets the baton.
pub fn join(thread: usize) {
    take_baton(thread);
    ME.set(thread);
}

/// For a thread that has been removed, and that ends now. With a `thread_id` of 0, its process does.
pub fn leave(thread_id: i32) {
    ME.set(0);
    // SAFETY: it has no preconditions.
    world().ending.set((unsafe { libc::getpid() }, thread_id));
    if world().processes.iter().any(|process| process.pid.load(Relaxed) != 0) {
        pass_baton();
    }
}

/// For the copy of a thread that `fork` makes.
pub fn forget_me() {
    ME.set(0);
}

/// Returns whether `event` happened before the deadline. Like a futex, it may also return for no reason.
pub fn wait(event: Event, deadline_ns: i64) -> bool {
    let world = world();
    world.awaited[me()].set(event.key());
    world.due_ns[me()].set(world.after_delay(deadline_ns.max(world.now_ns.get())));
    pass_baton();
    take_baton(me());
    let is_woken = world.awaited[me()].replace(0) != event.key();
    take_signal();
    is_woken || world.now_ns.get() < deadline_ns
}

pub fn sleep_until(deadline_ns: i64) {
    while wait(Event::Nothing, deadline_ns) {}
}

pub fn sleep(time_ns: i64) {
    sleep_until(world().now_ns.get().saturating_add(time_ns));
}

/// Returns how many were woken.
pub fn wake(event: Event, limit: usize) -> usize {
    let key = event.key();
    let awaited = &world().awaited[..world().thread_count.get()];
    let waiters = (0..awaited.len()).filter(|&thread| awaited[thread].get() == key);
    waiters.take(limit).map(wake_thread).count()
}

pub fn wake_all(event: Event) {
    wake(event, usize::MAX);
}

pub fn wake_thread(thread: usize) {
    let world = world();
    world.awaited[thread].set(0);
    world.due_ns[thread].update(|due_ns| due_ns.min(world.after_delay(world.now_ns.get())));
}

/// The handler runs here, with the baton. It may make any thread's `epoll` ready, so all are woken.
fn take_signal() {
    let signal = world().processes[my_process()].pending_signal.replace(0);
    if signal != 0 {
        // SAFETY: it takes only an integer.
        unsafe { libc::raise(signal) };
        threads_of(my_process()).for_each(wake_thread);
    }
}

impl World {
    fn after_delay(&self, time_ns: i64) -> i64 {
        time_ns.saturating_add(1 + self.up_to(self.settings.get().max_wake_ns))
    }

    fn next_thread(&self) -> Option<(usize, i64)> {
        let mut next = None;
        let mut soonest_ns = NEVER;
        for (thread, due_ns) in self.due_ns[..self.thread_count.get()].iter().enumerate() {
            if due_ns.get() < soonest_ns
                && !self.processes[self.threads[thread].process.get()].is_paused.get()
            {
                soonest_ns = due_ns.get();
                next = Some((thread, soonest_ns));
            }
        }
        next
    }
}

fn pass_baton() {
    let world = world();
    let Some((next, due_ns)) = world.next_thread() else { give_up("all threads wait for ever") };
    world.now_ns.set(world.now_ns.get().max(due_ns));
    world.steps.update(|steps| steps + 1);
    let step = world.now_ns.get() as u64 ^ (next as u64) << 48;
    world
        .digest
        .update(|digest| (digest.rotate_left(5) ^ step).wrapping_mul(0x9e37_79b9_7f4a_7c15));
    let baton = &world.threads[next].baton;
    baton.store(1, Release);
    if next != me() {
        // SAFETY: the futex stays mapped.
        unsafe { real!(syscall as Syscall)(libc::SYS_futex, baton.as_ptr(), libc::FUTEX_WAKE, 1) };
    }
}

fn take_baton(thread: usize) {
    let world = world();
    let baton = &world.threads[thread].baton;
    while baton.swap(0, Acquire) == 0 {
        // SAFETY: the futex stays mapped, and there is no timeout.
        unsafe {
            real!(syscall as Syscall)(libc::SYS_futex, baton.as_ptr(), libc::FUTEX_WAIT, 0, 0)
        };
    }
    // What the last holder still does as it ends must not overlap with what this thread does next.
    match world.ending.take() {
        (0, _) => {}
        (pid, 0) => await_end_of(pid),
        // SAFETY: signal 0 only asks whether the thread exists.
        (pid, id) => {
            while unsafe { real!(syscall as Syscall)(libc::SYS_tgkill, pid, id, 0) } == 0 {
                let_others_run();
            }
        }
    }
}

/// Blocks until the kernel has closed the process's files and `waitpid` would report it.
pub fn await_end_of(pid: i32) {
    // SAFETY: the calls get a valid descriptor, and one `pollfd`.
    unsafe {
        let fd = real!(syscall as Syscall)(libc::SYS_pidfd_open, pid, 0) as i32;
        let mut ended = libc::pollfd { fd, events: libc::POLLIN, revents: 0 };
        while fd >= 0 && real!(poll(&raw mut ended, 1 as libc::nfds_t, -1)) != 1 {}
        real!(close(fd));
    }
}

fn let_others_run() {
    // SAFETY: it takes only an integer.
    unsafe {
        real!(syscall as Syscall)(
            libc::SYS_nanosleep,
            &libc::timespec { tv_sec: 0, tv_nsec: 1000 },
            0,
        )
    };
}
