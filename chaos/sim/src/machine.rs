//! Clocks, randomness, the disk's speed, and what else a program could see differ between two runs.

use std::ffi::{c_char, c_int, c_uint, c_void};
use std::{mem, slice};

use libc::{clockid_t, timespec};

use crate::scheduler::{self, is_simulated, my_process};
use crate::world::{MICROSECOND, SECOND, world};

/// The wall clock at the start of a run: 2030-01-01.
const EPOCH_NS: i64 = 1_893_456_000 * SECOND;

/// Work takes no time, but a reading of a clock does. So a loop that watches the clock ends.
const READING_NS: i64 = 200;

const DISK_BYTES: u64 = 100 << 30;

fn nanoseconds(time: &timespec) -> i64 {
    time.tv_sec.saturating_mul(SECOND).saturating_add(time.tv_nsec)
}

pub fn deadline_after(time: &timespec) -> i64 {
    world().now_ns.get().saturating_add(nanoseconds(time))
}

/// For a time on either clock. They are decades apart, so it shows which.
pub fn deadline_at(time: &timespec) -> i64 {
    let time_ns = nanoseconds(time);
    if time_ns > EPOCH_NS / 2 { time_ns - EPOCH_NS } else { time_ns }
}

/// The thread may lose its core just after the reading, as on a busy machine.
fn read(clock: clockid_t) -> i64 {
    let is_simulated = is_simulated();
    let world = world();
    let cpu_ns = &world.processes[my_process()].cpu_ns;
    let reading_ns = match clock {
        libc::CLOCK_REALTIME | libc::CLOCK_REALTIME_COARSE => EPOCH_NS + world.now_ns.get(),
        libc::CLOCK_PROCESS_CPUTIME_ID | libc::CLOCK_THREAD_CPUTIME_ID | ..0 => cpu_ns.get(),
        _ => world.now_ns.get(),
    };
    // Only the allocator reads the coarse clock, and it may hold a lock that an ending thread needs.
    if is_simulated && clock != libc::CLOCK_MONOTONIC_COARSE {
        world.now_ns.update(|it| it + READING_NS);
        cpu_ns.update(|it| it + READING_NS);
        let settings = world.settings.get();
        if world.up_to(settings.readings_per_stall) == 0 {
            scheduler::sleep(world.up_to(settings.max_stall_ns));
        }
    }
    reading_ns
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn clock_gettime(clock: clockid_t, time: *mut timespec) -> c_int {
    let time_ns = read(clock);
    *time = timespec { tv_sec: time_ns / SECOND, tv_nsec: time_ns % SECOND };
    0
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn gettimeofday(time: *mut libc::timeval, _zone: *mut c_void) -> c_int {
    let time_ns = read(libc::CLOCK_REALTIME);
    *time = libc::timeval { tv_sec: time_ns / SECOND, tv_usec: time_ns % SECOND / MICROSECOND };
    0
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn time(copy: *mut libc::time_t) -> libc::time_t {
    let seconds = (EPOCH_NS + world().now_ns.get()) / SECOND;
    copy.as_mut().map_or(seconds, |copy| {
        *copy = seconds;
        seconds
    })
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn clock_nanosleep(
    _clock: clockid_t,
    flags: c_int,
    time: *const timespec,
    _left: *mut timespec,
) -> c_int {
    let deadline = if flags & libc::TIMER_ABSTIME == 0 { deadline_after } else { deadline_at };
    if is_simulated() {
        scheduler::sleep_until(deadline(&*time));
    }
    0
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn nanosleep(time: *const timespec, left: *mut timespec) -> c_int {
    clock_nanosleep(libc::CLOCK_MONOTONIC, 0, time, left)
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn usleep(microseconds: c_uint) -> c_int {
    scheduler::sleep(i64::from(microseconds) * MICROSECOND);
    0
}

/// Files are in memory. The shim, which is loaded in front of this library, tracks what is durable.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn fsync(_fd: c_int) -> c_int {
    scheduler::sleep(world().up_to(world().settings.get().max_fsync_ns));
    0
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn fdatasync(_fd: c_int) -> c_int {
    scheduler::sleep(world().up_to(world().settings.get().max_fsync_ns));
    0
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn statvfs(path: *const c_char, stats: *mut libc::statvfs) -> c_int {
    let result = real!(statvfs(path, stats));
    let stats = &mut *stats;
    stats.f_frsize = 1;
    [stats.f_blocks, stats.f_bfree, stats.f_bavail] = [DISK_BYTES; 3];
    result
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn getrandom(bytes: *mut c_void, length: usize, _flags: c_uint) -> isize {
    if length > 0 && is_simulated() {
        world().random(|rng| rng.fill(slice::from_raw_parts_mut(bytes.cast(), length)));
    }
    length as isize
}

/// RocksDB makes its ids of the process id and the CPU's own random numbers. They are the keys of its cache.
#[unsafe(export_name = "_ZN7rocksdb19GenerateRawUniqueIdEPmS0_b")]
pub unsafe extern "C" fn generate_rocksdb_id(high: *mut u64, low: *mut u64, _: bool) {
    getrandom(high.cast(), size_of::<u64>(), 0);
    getrandom(low.cast(), size_of::<u64>(), 0);
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn gethostname(name: *mut c_char, length: usize) -> c_int {
    libc::strncpy(name, c"simulated".as_ptr(), length);
    0
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn getrusage(_who: c_int, usage: *mut libc::rusage) -> c_int {
    *usage = mem::zeroed();
    0
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn sched_getcpu() -> c_int {
    0
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn sched_getaffinity(
    _pid: libc::pid_t,
    length: usize,
    cores: *mut libc::cpu_set_t,
) -> c_int {
    is_simulated();
    cores.cast::<u8>().write_bytes(0, length);
    (0..world().settings.get().cores).for_each(|core| libc::CPU_SET(core, &mut *cores));
    0
}

/// The kernel must not hold back the thread that has the baton.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn nice(_increment: c_int) -> c_int {
    0
}
