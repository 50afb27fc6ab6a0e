//! The Redis data types over ordered records.
//!
//! A command is a function from a [`View`], a [`Catalog`] and a time to a reply and [`Changes`].
//! Nothing here knows of RocksDB, Raft or the network. Record keys are relative to a tenant.
//!
//! Each layer uses only those before it:
//!
//! 1. Records: `layout`, `codec`, `changes` and `view`; and a key's `value` and `body`.
//! 2. What a command is given and leaves behind: `context`, `catalog`, `effects` and `meter`.
//! 3. `txn`, one command's access to all of these.
//! 4. `types`, which stores each Redis type. `rdb` and `lua` build on it.
//! 5. `commands`, and the leader's background work: `reclaim`, `evict` and `split`.
//!
//! Only `brief` and `meter` read a clock or yield the thread.

#![cfg_attr(not(test), deny(clippy::disallowed_methods, clippy::disallowed_types))]

mod args;
mod body;
mod brief;
mod catalog;
mod changes;
mod codec;
mod commands;
mod context;
mod effects;
pub mod error;
mod evict;
pub mod import;
pub mod layout;
mod long_double;
mod lua;
mod meter;
mod notifications;
pub mod rdb;
mod reclaim;
mod split;
#[cfg(any(test, feature = "testing"))]
pub mod testing;
mod txn;
mod types;
mod value;
mod view;

pub use brief::{Interrupted, briefly, interrupt_if_brief, is_brief, yield_point};
pub use catalog::{Catalog, Table};
pub use changes::{Change, Changes};
pub use context::{Connections, Context, Memory};
pub use effects::{BIG_KEY_BYTES, Blocked, ENTRY_COPIES, Effects, Message, TableKey};
pub use evict::Evictor;
pub use layout::KeyRange;
pub use reclaim::Reclaimer;
use roost_redis::Reply;
use roost_redis::table::Command;
pub use split::Splitter;
pub use view::{Cursor, Direction, Layered, Records, View, copy_record};

/// Runs one command. One that fails changes nothing, except that keys it found expired are gone.
///
/// Invariant: the reply is within [`Context::max_read_bytes`], and [`Effects::entry_bytes`] within
/// [`Context::max_write_bytes`].
pub fn execute(
    view: &dyn View,
    catalog: &mut Catalog,
    context: Context,
    command: &Command,
) -> (Reply, Effects) {
    let mut txn = txn::Txn::new(view, catalog, context);
    let reply = commands::run(&mut txn, command);
    (reply, txn.finish())
}
