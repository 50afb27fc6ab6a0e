//! Processes are real too. They start, get signals and end at moments that the schedule fixes.

use std::ffi::{c_char, c_int};
use std::sync::atomic::Ordering::{Relaxed, Release};

use libc::{pid_t, posix_spawn_file_actions_t, posix_spawnattr_t};

use crate::scheduler::{self, Event, find_process, is_simulated, my_process};
use crate::sockets;
use crate::world::{NEVER, world};

pub extern "C" fn start() {
    is_simulated();
}

pub extern "C" fn leave() {
    if is_simulated() {
        remove(my_process());
        scheduler::leave(0);
    }
}

fn remove(process: usize) {
    sockets::close_all_of(process);
    scheduler::threads_of(process).for_each(scheduler::remove_thread);
    world().processes[process].pid.store(0, Relaxed);
    scheduler::wake_all(Event::ProcessEnd(process));
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn _exit(status: c_int) -> ! {
    leave();
    real!(_exit(status))
}

/// The child is outside the run until it has loaded its program.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn fork() -> pid_t {
    let pid = real!(fork());
    match pid {
        0 => scheduler::forget_me(),
        1.. => scheduler::add_process(pid),
        _ => {}
    }
    pid
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn posix_spawnp(
    pid: *mut pid_t,
    program: *const c_char,
    actions: *const posix_spawn_file_actions_t,
    attributes: *const posix_spawnattr_t,
    arguments: *const *mut c_char,
    environment: *const *mut c_char,
) -> c_int {
    let result = real!(posix_spawnp(pid, program, actions, attributes, arguments, environment));
    if result == 0 {
        scheduler::add_process(*pid);
    }
    result
}

/// A member that restarts itself keeps the baton, as the main thread of its new program.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn execvp(program: *const c_char, arguments: *const *const c_char) -> c_int {
    if is_simulated() {
        let process = my_process();
        let me = scheduler::me();
        sockets::close_all_of(process);
        scheduler::threads_of(process).filter(|&it| it != me).for_each(scheduler::remove_thread);
        world().processes[process].main.store(me as u32, Relaxed);
        world().processes[process].has_handler.set(false);
        world().threads[me].handle.set(0);
        world().threads[me].baton.store(1, Release);
    }
    real!(execvp(program, arguments))
}

/// SIGTERM is the only signal that a run sends for a program to handle.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn sigaction(
    signal: c_int,
    action: *const libc::sigaction,
    previous: *mut libc::sigaction,
) -> c_int {
    if signal == libc::SIGTERM
        && let Some(action) = action.as_ref()
        && is_simulated()
    {
        world().processes[my_process()].has_handler.set(action.sa_sigaction != libc::SIG_DFL);
    }
    real!(sigaction(signal, action, previous))
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn kill(pid: pid_t, signal: c_int) -> c_int {
    let Some(place) = find_process(pid) else { return real!(kill(pid, signal)) };
    let process = &world().processes[place];
    match signal {
        libc::SIGTERM if process.has_handler.get() => {
            process.pending_signal.set(signal);
            scheduler::wake_thread(process.main.load(Relaxed) as usize);
        }
        libc::SIGSTOP | libc::SIGCONT => {
            process.is_paused.set(signal == libc::SIGSTOP);
            real!(kill(pid, signal));
        }
        _ => {
            real!(kill(pid, libc::SIGKILL));
            scheduler::await_end_of(pid);
            remove(place);
        }
    }
    0
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn waitpid(pid: pid_t, status: *mut c_int, options: c_int) -> pid_t {
    while let Some(process) = find_process(pid) {
        if options & libc::WNOHANG != 0 {
            return 0;
        }
        scheduler::wait(Event::ProcessEnd(process), NEVER);
    }
    real!(waitpid(pid, status, options))
}
