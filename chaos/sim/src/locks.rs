//! Waiting for another thread: futexes, which Rust uses, and the POSIX locks that RocksDB uses.

use std::ffi::{c_int, c_long};
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use libc::{pthread_cond_t, pthread_mutex_t, pthread_once_t, pthread_rwlock_t, timespec};

use crate::machine::{deadline_after, deadline_at, getrandom};
use crate::real::{Syscall, fail};
use crate::scheduler::{self, Event, is_simulated};
use crate::world::{NEVER, give_up};

/// How many of this process's threads wait for a POSIX lock. Almost always none.
static WAITERS: AtomicUsize = AtomicUsize::new(0);

#[unsafe(no_mangle)]
pub unsafe extern "C" fn syscall(
    number: c_long,
    first: usize,
    second: usize,
    third: usize,
    fourth: usize,
    fifth: usize,
    sixth: usize,
) -> c_long {
    match number {
        libc::SYS_futex if is_simulated() => {
            futex(first, second as c_int, third as u32, (fourth as *const timespec).as_ref())
        }
        libc::SYS_getrandom => getrandom(first as _, second, 0) as c_long,
        _ => real!(syscall as Syscall)(number, first, second, third, fourth, fifth, sixth),
    }
}

unsafe fn futex(address: usize, operation: c_int, value: u32, time: Option<&timespec>) -> c_long {
    let event = Event::Address(address);
    let deadline_ns = match operation & libc::FUTEX_CMD_MASK {
        libc::FUTEX_WAKE => return scheduler::wake(event, value as usize) as c_long,
        libc::FUTEX_WAIT => time.map_or(NEVER, deadline_after),
        libc::FUTEX_WAIT_BITSET => time.map_or(NEVER, deadline_at),
        _ => give_up("a futex operation is not simulated"),
    };
    if (address as *const u32).read_volatile() != value {
        return fail(libc::EAGAIN);
    }
    if scheduler::wait(event, deadline_ns) { 0 } else { fail(libc::ETIMEDOUT) }
}

fn lock<T>(address: *mut T, try_lock: impl Fn() -> c_int) -> c_int {
    loop {
        match try_lock() {
            libc::EBUSY if is_simulated() => {
                WAITERS.fetch_add(1, Relaxed);
                scheduler::wait(Event::Address(address as usize), NEVER);
                WAITERS.fetch_sub(1, Relaxed);
            }
            libc::EBUSY => give_up("a thread that has left the run waits for a lock"),
            result => return result,
        }
    }
}

fn unlocked<T>(address: *mut T, result: c_int) -> c_int {
    if WAITERS.load(Relaxed) > 0 && is_simulated() {
        scheduler::wake_all(Event::Address(address as usize));
    }
    result
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn pthread_mutex_lock(mutex: *mut pthread_mutex_t) -> c_int {
    lock(mutex, || libc::pthread_mutex_trylock(mutex))
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn pthread_mutex_unlock(mutex: *mut pthread_mutex_t) -> c_int {
    unlocked(mutex, real!(pthread_mutex_unlock(mutex)))
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn pthread_rwlock_rdlock(rwlock: *mut pthread_rwlock_t) -> c_int {
    lock(rwlock, || libc::pthread_rwlock_tryrdlock(rwlock))
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn pthread_rwlock_wrlock(rwlock: *mut pthread_rwlock_t) -> c_int {
    lock(rwlock, || libc::pthread_rwlock_trywrlock(rwlock))
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn pthread_rwlock_unlock(rwlock: *mut pthread_rwlock_t) -> c_int {
    unlocked(rwlock, real!(pthread_rwlock_unlock(rwlock)))
}

/// The C library would wait in the kernel for a thread that is initializing, and so keep the baton from it.
#[unsafe(no_mangle)]
pub unsafe extern "C-unwind" fn pthread_once(
    once: *mut pthread_once_t,
    initialize: extern "C" fn(),
) -> c_int {
    const IN_PROGRESS: pthread_once_t = 1;
    while once.read_volatile() & IN_PROGRESS != 0 && is_simulated() {
        scheduler::sleep(0);
    }
    real!(pthread_once(once, initialize))
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn pthread_cond_wait(
    condition: *mut pthread_cond_t,
    mutex: *mut pthread_mutex_t,
) -> c_int {
    pthread_cond_timedwait(condition, mutex, std::ptr::null())
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn pthread_cond_clockwait(
    condition: *mut pthread_cond_t,
    mutex: *mut pthread_mutex_t,
    _clock: libc::clockid_t,
    deadline: *const timespec,
) -> c_int {
    pthread_cond_timedwait(condition, mutex, deadline)
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn pthread_cond_timedwait(
    condition: *mut pthread_cond_t,
    mutex: *mut pthread_mutex_t,
    deadline: *const timespec,
) -> c_int {
    pthread_mutex_unlock(mutex);
    let deadline_ns = deadline.as_ref().map_or(NEVER, deadline_at);
    let is_woken = scheduler::wait(Event::Address(condition as usize), deadline_ns);
    pthread_mutex_lock(mutex);
    if is_woken { 0 } else { libc::ETIMEDOUT }
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn pthread_cond_signal(condition: *mut pthread_cond_t) -> c_int {
    if is_simulated() {
        scheduler::wake(Event::Address(condition as usize), 1);
    }
    0
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn pthread_cond_broadcast(condition: *mut pthread_cond_t) -> c_int {
    if is_simulated() {
        scheduler::wake_all(Event::Address(condition as usize));
    }
    0
}
