//! The limits of the script that this thread is running.
//!
//! Invariant: once a script is stopped, every later [`check`] fails too, and everything that can
//! catch an error checks. So no script outlives a limit.

use std::cell::{Cell, RefCell};

use mlua::{HookTriggers, Lua, VmState};

use crate::brief;
use crate::error::{Error, Result};
use crate::meter::{Deadline, Overrun};
pub const TOO_LARGE: Error = Error::new(
    "ERR the script needed too much memory and was stopped; nothing was changed. \
     Split its work over several calls",
);

/// Brief work has run out of time or memory, or needs a file. No client sees this.
pub const INTERRUPTED: Error = Error::new("ERR the script was interrupted");

const INSTRUCTIONS_PER_CHECK: u32 = 200;

/// A step is about what handling one byte costs.
const STEPS_PER_CHECK: usize = 50_000;
pub const STEPS_PER_VALUE: usize = 100;

/// One instruction or C function can take time in proportion to the heap. Beyond this size, the
/// clock is read much more often.
const LARGE_HEAP_BYTES: usize = 16 << 20;
const LARGE_HEAP_TRIGGERS: HookTriggers = HookTriggers::new().on_calls().every_nth_instruction(20);

thread_local! {
    static DEADLINE: RefCell<Option<Deadline>> = const { RefCell::new(None) };
    static STOPPED: RefCell<Option<Error>> = const { RefCell::new(None) };
    static MAX_BYTES: Cell<usize> = const { Cell::new(0) };
    static HELD_BYTES: Cell<usize> = const { Cell::new(0) };
    static UNCHECKED_STEPS: Cell<usize> = const { Cell::new(0) };
}

#[derive(Clone, Copy)]
pub struct Limits {
    /// Brief work has a deadline of its own instead.
    pub deadline: Option<Deadline>,
    /// The limit on the heap. The buffers outside the heap may take as much again.
    pub memory_bytes: usize,
}

/// Runs `work` under the limits. If it passed one, that is the error, whatever it returned.
pub fn enforce<T>(lua: &Lua, limits: Limits, work: impl FnOnce() -> Result<T>) -> Result<T> {
    // A panic in this thread's previous script would have left these set.
    STOPPED.set(None);
    HELD_BYTES.set(0);
    MAX_BYTES.set(limits.memory_bytes);
    DEADLINE.set(limits.deadline);
    let result = lua.set_memory_limit(limits.memory_bytes).map_err(failure).and_then(|_| {
        let result = interruptible(work).unwrap_or(Err(INTERRUPTED));
        // Brief work that ends late is interrupted too, or its caller would never learn that it is
        // slow.
        if limits.deadline.is_none() {
            let _ = check();
        }
        result
    });
    DEADLINE.set(None);
    STOPPED.take().map_or(result, Err)
}

/// An interruption must not unwind through Lua, where a script could catch it. It stops the script.
pub fn interruptible<T>(work: impl FnOnce() -> T) -> mlua::Result<T> {
    brief::catch(work).map_err(|_| stop(INTERRUPTED))
}

/// Comes before a state's first script, and after one that had a large heap.
pub fn install_hook(lua: &Lua) -> mlua::Result<()> {
    lua.set_global_hook(HookTriggers::new().every_nth_instruction(INSTRUCTIONS_PER_CHECK), watch)
}

fn watch(lua: &Lua, _: &mlua::debug::Debug) -> mlua::Result<VmState> {
    if lua.used_memory() > LARGE_HEAP_BYTES {
        // Each coroutine has triggers of its own, so this is not done only once.
        lua.set_global_hook(LARGE_HEAP_TRIGGERS, watch)?;
    }
    check().map(|()| VmState::Continue)
}

pub fn check() -> mlua::Result<()> {
    if brief::is_brief() {
        return if brief::is_late() || is_stopped() { Err(stop(INTERRUPTED)) } else { Ok(()) };
    }
    let now = brief::read_clock();
    match DEADLINE.with_borrow_mut(|deadline| deadline.as_mut()?.overrun(now)) {
        Some(Overrun::Wall) => Err(stop(Error::WAITS_TOO_LONG)),
        None if !is_stopped() => Ok(()),
        _ => Err(stop(Error::SCRIPT_TOO_SLOW)),
    }
}

/// For native code, which the instruction hook cannot interrupt.
pub fn spend(steps: usize) -> mlua::Result<()> {
    if steps > STEPS_PER_CHECK && brief::is_brief() {
        return Err(stop(INTERRUPTED));
    }
    let unchecked = UNCHECKED_STEPS.get().saturating_add(steps);
    UNCHECKED_STEPS.set(if unchecked < STEPS_PER_CHECK { unchecked } else { 0 });
    if unchecked < STEPS_PER_CHECK { Ok(()) } else { check() }
}

/// For a buffer outside the Lua heap, before it grows to `bytes`.
pub fn allow_buffer(bytes: usize) -> mlua::Result<()> {
    let total_bytes = HELD_BYTES.get().saturating_add(bytes);
    if total_bytes > MAX_BYTES.get() { Err(stop(TOO_LARGE)) } else { Ok(()) }
}

/// Counts a buffer against those that `work` fills.
pub fn holding<T>(bytes: usize, work: impl FnOnce() -> T) -> T {
    let outer_bytes = HELD_BYTES.replace(HELD_BYTES.get() + bytes);
    let result = work();
    HELD_BYTES.set(outer_bytes);
    result
}

/// Appends to a buffer that a script can make grow.
pub fn append(buffer: &mut Vec<u8>, bytes: &[u8]) -> mlua::Result<()> {
    allow_buffer(buffer.len() + bytes.len())?;
    buffer.extend_from_slice(bytes);
    spend(bytes.len() + 1)
}

/// Only the first reason is kept.
pub fn stop(reason: Error) -> mlua::Error {
    STOPPED.with_borrow_mut(|stopped| _ = stopped.get_or_insert(reason));
    mlua::Error::runtime("the script was stopped")
}

pub fn is_stopped() -> bool {
    STOPPED.with_borrow(Option::is_some)
}

/// Outside a script's protected call, Lua fails only for want of memory or stack.
pub fn failure(_: mlua::Error) -> Error {
    stop(TOO_LARGE);
    TOO_LARGE
}
