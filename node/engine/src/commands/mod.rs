//! Handlers parse arguments and build replies; `types` owns how values are stored.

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

use crate::args::Args;
use crate::error::{Error, Result};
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

pub fn run(txn: &mut Txn, command: &Command) -> Result<Reply> {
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
    if txn.notifications().has(Class::KeyMiss) {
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
