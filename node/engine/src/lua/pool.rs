//! Keeps Lua states between commands, so that a script is compiled once.
//!
//! Invariant: a state only ever runs the code of one owner.

use std::collections::VecDeque;

use parking_lot::Mutex;

use super::Interpreter;

const MAX_STATES: usize = 512;
const MAX_TOTAL_BYTES: usize = 64 << 20;

/// A larger state is collected, and kept only if that halves it.
const MAX_STATE_BYTES: usize = 8 << 20;

pub static POOL: Mutex<Pool> = Mutex::new(Pool { idle: VecDeque::new(), total_bytes: 0 });

pub struct Pool {
    /// The most recently used first.
    idle: VecDeque<Idle>,
    total_bytes: usize,
}

struct Idle {
    owner: u64,
    size_bytes: usize,
    interpreter: Box<Interpreter>,
}

pub fn take(pool: &Mutex<Pool>, owner: u64) -> Option<Box<Interpreter>> {
    let mut pool = pool.lock();
    let position = pool.idle.iter().position(|idle| idle.owner == owner)?;
    let idle = pool.idle.remove(position)?;
    pool.total_bytes -= idle.size_bytes;
    Some(idle.interpreter)
}

pub fn keep(pool: &Mutex<Pool>, owner: u64, interpreter: Box<Interpreter>) {
    let lua = &interpreter.lua;
    if lua.used_memory() > MAX_STATE_BYTES
        && (lua.gc_collect().is_err() || lua.used_memory() > MAX_STATE_BYTES / 2)
    {
        return;
    }
    let size_bytes = lua.used_memory();
    // Declared first, so that the states are closed once the lock is free.
    let mut evicted = Vec::new();
    let mut pool = pool.lock();
    pool.total_bytes += size_bytes;
    pool.idle.push_front(Idle { owner, size_bytes, interpreter });
    while (pool.idle.len() > MAX_STATES || pool.total_bytes > MAX_TOTAL_BYTES)
        && let Some(oldest) = pool.idle.pop_back()
    {
        pool.total_bytes -= oldest.size_bytes;
        evicted.push(oldest);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_states_used_longest_ago_make_room() {
        let pool = Mutex::new(Pool { idle: VecDeque::new(), total_bytes: 0 });
        let keep_holding = |owner, bytes| {
            let interpreter = Box::new(Interpreter::new().unwrap());
            let ballast = interpreter.lua.create_string(vec![0; bytes]).unwrap();
            interpreter.libraries.raw_set(1, ballast).unwrap();
            keep(&pool, owner, interpreter);
        };
        (0..20).for_each(|owner| keep_holding(owner, 7 << 20));
        keep_holding(20, MAX_STATE_BYTES);
        let kept: Vec<_> = (0..=20).filter(|&owner| take(&pool, owner).is_some()).collect();
        assert_eq!(kept, Vec::from_iter(11..20));
        assert_eq!(pool.lock().total_bytes, 0);
    }
}
