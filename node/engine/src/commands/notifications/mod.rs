//! The partition's half of `CONFIG GET` and `CONFIG SET notify-keyspace-events`, and `keymiss`.

#[cfg(test)]
mod tests;

use roost_redis::Reply;
use roost_redis::table::{Access, Command};

use super::Handler;
use crate::args::Args;
use crate::error::{Error, Result};
use crate::notifications::{Class, Notifications};
use crate::txn::Txn;

pub const HANDLERS: &[(&str, Handler)] =
    &[("roost|notifications", get), ("roost|set-notifications", set)];

/// ROOST NOTIFICATIONS
fn get(txn: &mut Txn, _: Args) -> Result<Reply> {
    Ok(Reply::bulk(txn.catalog.notifications.to_string()))
}

/// ROOST SET-NOTIFICATIONS classes
fn set(txn: &mut Txn, mut args: Args) -> Result<Reply> {
    txn.catalog.notifications = Notifications::parse(args.bytes()?).ok_or(Error::new(
        "ERR CONFIG SET failed (possibly related to argument 'notify-keyspace-events') - Invalid \
         event class character. Use 'Ag$lshzxeKEtmdn'.",
    ))?;
    Ok(Reply::OK)
}

/// Follows a command that succeeded. Subcommands only inspect keys, which is no miss in Redis.
/// Unlike Redis, a command that may write reports no misses.
pub fn report_misses(txn: &mut Txn, command: &Command) {
    if command.spec.access == Access::Read && !command.spec.name.contains('|') {
        for key in command.keys() {
            if txn.check_limits().is_ok() && txn.get(key).is_none() {
                txn.notify(Class::KeyMiss, "keymiss", key);
            }
        }
    }
}
