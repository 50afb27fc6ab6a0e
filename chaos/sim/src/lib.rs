//! Preloaded into every process of a run, the harness too, to make the whole run deterministic.
//!
//! It replaces the C library's functions for time, randomness, threads, processes and TCP. The programs
//! themselves are unchanged, and so are their files.
//!
//! Invariant: of all threads in all processes, only the one that holds the **baton** runs. It passes the
//! baton on when it would block, and the seed decides to whom. The clock moves only when nothing can
//! run sooner, so waiting takes no real time.
//!
//! | module | holds |
//! |---|---|
//! | [`world`] | the memory that all processes share, and the seed's choices |
//! | [`scheduler`] | the baton, waiting and waking |
//! | [`threads`], [`locks`], [`processes`] | their life cycles, and waiting for each other |
//! | [`sockets`], [`descriptors`] | TCP in memory, and `epoll` over it |
//! | [`machine`] | clocks, randomness, and what else differs between real runs |
//! | [`trace`] | one log of all processes |
//!
//! The allocator calls some of these functions, so nothing here allocates.

// A test binary with these functions in it would look for a run to join.
#![cfg(not(test))]
// Each replacement has the contract of the function that it replaces, and passes its caller's arguments on.
#![allow(unsafe_code, unsafe_op_in_unsafe_fn, clippy::missing_safety_doc)]

#[macro_use]
#[path = "../../shim/src/real.rs"]
mod real;

mod descriptors;
mod locks;
mod machine;
mod processes;
mod scheduler;
mod sockets;
mod threads;
mod trace;
mod world;

#[used]
#[unsafe(link_section = ".init_array")]
static AT_START: extern "C" fn() = processes::start;

#[used]
#[unsafe(link_section = ".fini_array")]
static AT_EXIT: extern "C" fn() = processes::leave;
