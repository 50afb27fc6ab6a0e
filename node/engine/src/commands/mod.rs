//! Handlers parse arguments and build replies; `types` owns how values are stored.
//!
//! Invariant: every reply passes through [`try_run`], which meters it. So a transaction stops at
//! the first command that takes its replies past the limit.

mod bitmaps;
mod blocking;
mod deadline;
mod ends;
mod geo;
mod hashes;
mod hyperloglog;
mod import;
mod keys;
mod lists;
mod members;
mod notifications;
mod pubsub;
mod random;
mod reply_buffer;
mod scan;
mod scripts;
mod sets;
mod sizes;
mod sort;
mod sorted_sets;
mod streams;
mod strings;
mod transactions;

use std::sync::LazyLock;

use roost_redis::Reply;
use roost_redis::table::{self, Command};

use crate::Context;
use crate::args::Args;
use crate::error::{Error, Result};
use crate::meter::ReplySize;
use crate::notifications::Class;
use crate::txn::Txn;

/// The command table has already checked the arity.
type Handler = fn(&mut Txn, Args) -> Result<Reply>;

const FAMILIES: &[&[(&str, Handler)]] = &[
    bitmaps::HANDLERS,
    geo::HANDLERS,
    hashes::HANDLERS,
    hyperloglog::HANDLERS,
    import::HANDLERS,
    keys::HANDLERS,
    lists::HANDLERS,
    notifications::HANDLERS,
    pubsub::HANDLERS,
    scripts::HANDLERS,
    sets::HANDLERS,
    sort::HANDLERS,
    sorted_sets::HANDLERS,
    streams::HANDLERS,
    strings::HANDLERS,
    transactions::HANDLERS,
];

/// For each row of the command table, its handler and the number of words in its name.
static BY_ROW: LazyLock<Vec<Option<(Handler, usize)>>> = LazyLock::new(|| {
    let find = |name: &str| FAMILIES.iter().copied().flatten().find(|handler| handler.0 == name);
    table::all().map(|spec| Some((find(spec.name)?.1, spec.name.split('|').count()))).collect()
});

pub fn run(txn: &mut Txn, command: &Command) -> Reply {
    try_run(txn, command).unwrap_or_else(|error| {
        txn.effects.read_too_much = error == Error::READS_TOO_MUCH;
        error.into()
    })
}

/// Runs a command inside a transaction or a script. One that fails is undone alone, and gives an error
/// reply. `Err` means that together they passed a limit, or that there is no room to start it.
fn call(txn: &mut Txn, command: &Command, context: Context) -> Result<Reply> {
    let result = txn.nest(context, |nested| try_run(nested, command));
    txn.check_limits()?;
    match result {
        Err(error) if !error.is_for_space() && !error.is_for_shared_limit() => Ok(error.into()),
        result => result,
    }
}

fn try_run(txn: &mut Txn, command: &Command) -> Result<Reply> {
    let earlier = txn.meter.replies;
    let result = dispatch(txn, command);
    let mut result = txn.check_limits().and(result);
    // The replies of the commands inside this one are now a part of its own, or gone.
    txn.meter.replies = earlier
        + match &result {
            Ok(reply) => ReplySize::of(reply),
            Err(error) => ReplySize::of(&error.clone().into()),
        };
    if txn.meter.replies.bytes() > txn.context.max_read_bytes {
        txn.meter.replies = earlier;
        result = Err(Error::READS_TOO_MUCH);
    }
    result.map_err(|error| txn.roll_back(error))
}

fn dispatch(txn: &mut Txn, command: &Command) -> Result<Reply> {
    let (handler, name_words) =
        BY_ROW[command.row].ok_or(Error::new("ERR this command does not run on a partition"))?;
    if txn.context.is_full && command.spec.adds_data {
        return Err(txn.refuse_as_full());
    }
    sizes::check(txn, command)?;
    txn.meter.visit(command.args.len());
    let reply = handler(txn, Args(&command.args[name_words..])).map_err(|error| match error {
        error if error == Error::SUBCOMMAND_SYNTAX => Error::built(command.subcommand_misuse()),
        error => error,
    })?;
    if txn.catalog.notifications.has(Class::KeyMiss) {
        notifications::report_misses(txn, command);
    }
    if txn.context.tracks_use && only_inspects(command.spec.name) {
        txn.effects.used.clear();
    }
    Ok(reply)
}

/// As in Redis, these do not save a key from eviction.
fn only_inspects(name: &str) -> bool {
    let about_expiry = matches!(name, "ttl" | "pttl" | "expiretime" | "pexpiretime");
    about_expiry || matches!(name, "exists" | "type" | "memory|usage") || name.starts_with("object")
}

/// The reply to a container's HELP.
fn help(lines: &[&'static str]) -> Reply {
    let lines = lines.iter().chain(&["HELP", "    Show this text."]);
    Reply::Array(lines.copied().map(Reply::Status).collect())
}

/// A map with fixed names.
fn fields(fields: impl IntoIterator<Item = (&'static str, Reply)>) -> Reply {
    Reply::Map(fields.into_iter().map(|(name, value)| (Reply::bulk(name), value)).collect())
}

/// Reads `[ASYNC | SYNC]`. Both mean the same here.
fn flush_option(mut args: Args) -> Result<()> {
    let _ = args.keyword("sync") || args.keyword("async");
    args.finish()
}

#[cfg(test)]
mod tests {
    use roost_redis::table::Access;

    use super::*;

    #[test]
    fn handlers_and_the_command_table_agree() {
        for (spec, handler) in table::all().zip(BY_ROW.iter()) {
            let runs_here = matches!(spec.access, Access::Read | Access::Write);
            assert_eq!(handler.is_some(), runs_here, "{}", spec.name);
        }
        assert_eq!(BY_ROW.iter().flatten().count(), FAMILIES.iter().copied().flatten().count());
    }
}
