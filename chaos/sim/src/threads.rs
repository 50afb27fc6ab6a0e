//! Threads are real, but each waits for the baton before its first instruction, and passes it on after its last.

use std::ffi::{c_int, c_void};
use std::mem;
use std::sync::OnceLock;

use libc::{pthread_attr_t, pthread_key_t, pthread_t};

use crate::scheduler::{self, Event, is_simulated, my_process};
use crate::world::{NEVER, world};

type Start = extern "C" fn(*mut c_void) -> *mut c_void;

/// The C library runs the destructors of a thread's keys up to this many times.
const DESTRUCTOR_ROUNDS: usize = 4;

static END: OnceLock<pthread_key_t> = OnceLock::new();

#[unsafe(no_mangle)]
pub unsafe extern "C" fn pthread_create(
    handle: *mut pthread_t,
    attributes: *const pthread_attr_t,
    start: Start,
    argument: *mut c_void,
) -> c_int {
    if !is_simulated() {
        return libc::EAGAIN;
    }
    END.get_or_init(|| {
        let mut key = 0;
        libc::pthread_key_create(&raw mut key, Some(end));
        key
    });
    let place = scheduler::add_thread(my_process());
    let thread = &world().threads[place];
    thread.start.set((start as usize, argument as usize));
    let result = real!(pthread_create(handle, attributes, run as Start, place as *mut c_void));
    if result == 0 {
        thread.handle.set(*handle)
    } else {
        scheduler::remove_thread(place)
    }
    result
}

extern "C" fn run(place: *mut c_void) -> *mut c_void {
    scheduler::join(place as usize);
    let (start, argument) = world().threads[place as usize].start.get();
    // SAFETY: `pthread_create` stored these.
    unsafe {
        end(std::ptr::null_mut());
        mem::transmute::<usize, Start>(start)(argument as *mut c_void)
    }
}

/// Other destructors may take locks and wake threads, so the thread leaves the run only in the last round.
unsafe extern "C" fn end(round: *mut c_void) {
    if round as usize == DESTRUCTOR_ROUNDS {
        scheduler::remove_thread(scheduler::me());
        scheduler::leave(libc::gettid());
    } else if let Some(&key) = END.get() {
        libc::pthread_setspecific(key, (round as usize + 1) as *const c_void);
    }
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn pthread_join(handle: pthread_t, result: *mut *mut c_void) -> c_int {
    let has_handle = |&place: &usize| world().threads[place].handle.get() == handle;
    while is_simulated()
        && let Some(place) = scheduler::threads_of(my_process()).find(has_handle)
    {
        scheduler::wait(Event::ThreadEnd(place), NEVER);
    }
    real!(pthread_join(handle, result))
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn sched_yield() -> c_int {
    if is_simulated() {
        scheduler::sleep(0);
    }
    0
}
