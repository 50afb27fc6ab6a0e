//! A wall clock that jumps, and a monotonic clock that leaves out suspends.
//!
//! The kernel's monotonic clock goes on while the harness holds the process still. So deadlines on
//! the way to the kernel are moved by as much as readings on the way back.

use std::ffi::{c_int, c_long};

use libc::{CLOCK_MONOTONIC, CLOCK_REALTIME, clockid_t, timespec};

use crate::real::Syscall;
use crate::setting;

fn offset_ms(clock: clockid_t) -> i64 {
    match clock {
        CLOCK_REALTIME => setting(|control| &control.wall_clock_offset_ms),
        CLOCK_MONOTONIC => -setting(|control| &control.suspended_ms),
        _ => 0,
    }
}

fn shifted(mut time: timespec, by_ms: i64) -> timespec {
    let nanoseconds = time.tv_nsec + by_ms * 1_000_000;
    time.tv_sec = time.tv_sec.saturating_add(nanoseconds.div_euclid(1_000_000_000));
    time.tv_nsec = nanoseconds.rem_euclid(1_000_000_000);
    time
}

// SAFETY, for all that follow: each passes its caller's arguments to the function that it replaces,
// and reads only what that would.

#[unsafe(no_mangle)]
pub unsafe extern "C" fn clock_gettime(clock: clockid_t, time: *mut timespec) -> c_int {
    loop {
        let before_ms = offset_ms(clock);
        let result = unsafe { real!(clock_gettime(clock, time)) };
        // The suspend may have come in between.
        if offset_ms(clock) == before_ms {
            if result == 0 {
                unsafe { *time = shifted(*time, before_ms) };
            }
            return result;
        }
    }
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn clock_nanosleep(
    clock: clockid_t,
    flags: c_int,
    time: *const timespec,
    left: *mut timespec,
) -> c_int {
    let by_ms = if flags & libc::TIMER_ABSTIME == 0 { 0 } else { -offset_ms(clock) };
    let time = unsafe { shifted(*time, by_ms) };
    unsafe { real!(clock_nanosleep(clock, flags, &raw const time, left)) }
}

/// Rust's own locks and channels wait through this.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn syscall(
    number: c_long,
    first: c_long,
    operation: c_long,
    third: c_long,
    mut time: *const timespec,
    fifth: c_long,
    sixth: c_long,
) -> c_long {
    let deadline;
    if number == libc::SYS_futex
        && operation as c_int & !libc::FUTEX_PRIVATE_FLAG == libc::FUTEX_WAIT_BITSET
        && !time.is_null()
    {
        deadline = shifted(unsafe { *time }, -offset_ms(CLOCK_MONOTONIC));
        time = &raw const deadline;
    }
    unsafe { real!(syscall as Syscall)(number, first, operation, third, time, fifth, sixth) }
}
