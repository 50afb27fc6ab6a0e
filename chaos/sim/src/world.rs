//! The memory that all processes of a run share. It is a file of zeros at first.
//!
//! Invariant: only the holder of the baton touches a `Cell` here. Passing the baton orders those accesses.

use std::cell::{Cell, UnsafeCell};
use std::ffi::CStr;
use std::ptr;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicI32, AtomicPtr, AtomicU32};

use fastrand::Rng;

pub const MAX_THREADS: usize = 2048;
pub const MAX_PROCESSES: usize = 64;
pub const MAX_SOCKETS: usize = 4096;
pub const SOCKET_BYTES: usize = 256 << 10;

pub const MICROSECOND: i64 = 1000;
pub const MILLISECOND: i64 = 1000 * MICROSECOND;
pub const SECOND: i64 = 1000 * MILLISECOND;
pub const NEVER: i64 = i64::MAX;

/// Threads, processes and sockets are named by their place in these tables. Place 0 means none.
#[repr(C)]
pub struct World {
    /// How often the baton has been passed. The runner reads this field and the next two.
    pub steps: Cell<u64>,
    /// A hash of who got the baton when.
    pub digest: Cell<u64>,
    pub now_ns: Cell<i64>,
    random_state: Cell<u64>,
    pub settings: Cell<Settings>,
    /// The process and thread id of the last holder, if it is ending. The thread id is 0 if all of it is.
    pub ending: Cell<(i32, i32)>,
    /// No place at or above these has been used.
    pub thread_count: Cell<usize>,
    pub socket_count: Cell<usize>,
    pub last_port: Cell<u16>,
    /// When each thread runs next, unless it is woken sooner.
    pub due_ns: [Cell<i64>; MAX_THREADS],
    /// What each thread waits for, or 0.
    pub awaited: [Cell<u64>; MAX_THREADS],
    pub threads: [Thread; MAX_THREADS],
    pub processes: [Process; MAX_PROCESSES],
    pub sockets: [Socket; MAX_SOCKETS],
    pub buffers: [UnsafeCell<[u8; SOCKET_BYTES]>; MAX_SOCKETS],
}

/// What the seed chooses for a whole run.
#[derive(Clone, Copy)]
pub struct Settings {
    pub cores: usize,
    /// A thread that is woken runs up to this much later.
    pub max_wake_ns: i64,
    pub max_fsync_ns: i64,
    /// A thread loses its core at one in this many readings of a clock.
    pub readings_per_stall: i64,
    pub max_stall_ns: i64,
}

pub struct Thread {
    /// A real futex. 1 gives the thread the baton.
    pub baton: AtomicU32,
    /// 0 if this place is free.
    pub process: Cell<usize>,
    pub handle: Cell<libc::pthread_t>,
    /// The function that it starts with, and its argument.
    pub start: Cell<(usize, usize)>,
}

pub struct Process {
    /// 0 if this place is free. A new process looks for its own, while it does not yet hold the baton.
    pub pid: AtomicI32,
    /// The thread that runs `main`, and takes signals.
    pub main: AtomicU32,
    pub is_paused: Cell<bool>,
    pub has_handler: Cell<bool>,
    pub pending_signal: Cell<i32>,
    pub cpu_ns: Cell<i64>,
}

pub type Address = (u32, u16);

pub struct Socket {
    /// 0 if this place is free.
    pub process: Cell<usize>,
    /// How many descriptors refer to it.
    pub references: Cell<u32>,
    pub local: Cell<Address>,
    pub remote: Cell<Address>,
    pub is_listening: Cell<bool>,
    /// The next connection in a listener's queue. A listener has the first.
    pub next_pending: Cell<usize>,
    /// The other end, until that is closed.
    pub peer: Cell<usize>,
    /// The part of its buffer that has arrived and is not read.
    pub unread: Cell<(usize, usize)>,
    /// The other end will send no more.
    pub is_at_end: Cell<bool>,
    /// The `epoll` that watches it, or 0, and the token that it reports.
    pub epoll: Cell<(usize, u64)>,
    /// Something has changed since that `epoll` last reported it.
    pub has_news: Cell<bool>,
}

static WORLD: AtomicPtr<World> = AtomicPtr::new(ptr::null_mut());

/// Other libraries' initializers may come here before this library's own has run.
pub fn world() -> &'static World {
    if WORLD.load(Relaxed).is_null() {
        WORLD.store(map(), Relaxed);
    }
    // SAFETY: zeros are a valid `World`, and it stays mapped.
    unsafe { &*WORLD.load(Relaxed) }
}

/// The run's directory is the working directory of all its processes.
fn map() -> *mut World {
    let length = size_of::<World>();
    // SAFETY: the calls get a valid name and descriptor.
    unsafe {
        let fd = libc::open(c"world".as_ptr(), libc::O_RDWR);
        if fd < 0 || libc::ftruncate(fd, length as libc::off_t) != 0 {
            give_up("the run's directory has no world");
        }
        let access = libc::PROT_READ | libc::PROT_WRITE;
        let mapped = libc::mmap(ptr::null_mut(), length, access, libc::MAP_SHARED, fd, 0);
        real!(close(fd));
        if mapped == libc::MAP_FAILED {
            give_up("the world cannot be mapped")
        } else {
            mapped.cast()
        }
    }
}

impl World {
    pub fn begin(&self, seed: u64) {
        self.random_state.set(seed);
        self.thread_count.set(1);
        self.socket_count.set(1);
        self.due_ns[0].set(NEVER);
        self.now_ns.set(SECOND);
        self.settings.set(Settings {
            cores: self.one_of([1, 2, 2, 4]),
            max_wake_ns: self.one_of([10, 100, 100, 1000]) * MICROSECOND,
            max_fsync_ns: self.one_of([200, 2000, 2000, 20_000]) * MICROSECOND,
            readings_per_stall: self.one_of([300, 3000, 30_000]),
            max_stall_ns: self.one_of([1, 10, 50]) * MILLISECOND,
        });
    }

    pub fn random<T>(&self, draw: impl FnOnce(&mut Rng) -> T) -> T {
        let mut rng = Rng::with_seed(self.random_state.get());
        let drawn = draw(&mut rng);
        self.random_state.set(rng.get_seed());
        drawn
    }

    pub fn up_to(&self, limit: i64) -> i64 {
        self.random(|rng| rng.i64(0..limit))
    }

    fn one_of<T: Copy, const N: usize>(&self, choices: [T; N]) -> T {
        choices[self.random(|rng| rng.usize(..N))]
    }
}

pub fn variable(name: &CStr) -> Option<&'static str> {
    // SAFETY: nothing in a run changes its environment.
    unsafe { CStr::from_ptr(libc::getenv(name.as_ptr()).as_ref()?) }.to_str().ok()
}

/// Ends this process. The runner then ends the run, since the baton is passed no more.
pub fn give_up(reason: &str) -> ! {
    for part in ["the simulator gives up: ", reason, "\n"] {
        // SAFETY: the bytes are valid.
        unsafe { real!(write(libc::STDERR_FILENO, part.as_ptr().cast(), part.len())) };
    }
    // SAFETY: it has no preconditions.
    unsafe { real!(_exit(101)) }
}
