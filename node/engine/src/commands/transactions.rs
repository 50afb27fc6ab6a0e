//! The partition's half of WATCH and EXEC. The proxy queues the commands.

use std::collections::HashMap;

use bytes::Bytes;
use roost_redis::Reply;
use roost_redis::transaction::Transaction;
use roost_runtime::random;

use super::{Handler, call};
use crate::Context;
use crate::args::Args;
use crate::error::{Error, Result};
use crate::txn::Txn;

pub const HANDLERS: &[(&str, Handler)] = &[("roost|exec", exec), ("roost|watch", watch)];

/// The key's token, unless it has been written since. Expiring counts as being written.
fn current_token(txn: &mut Txn, table: u8, key: &[u8]) -> Option<u64> {
    let touched_before = txn.effects.touched.len();
    txn.in_table(table, |txn| txn.get(key));
    let has_expired = txn.effects.touched.len() > touched_before;
    if has_expired { None } else { txn.context.audience.watch_token(table, key) }
}

/// ROOST WATCH key... gives a token for each key. A new leader knows none, so a failover aborts a
/// transaction rather than hide a change from it.
fn watch(txn: &mut Txn, args: Args) -> Result<Reply> {
    let table = txn.context.table;
    let fresh = random::u64(..i64::MAX as u64);
    let mut tokens = HashMap::new();
    for key in args.rest() {
        txn.check_limits()?;
        if !tokens.contains_key(key) {
            let token = current_token(txn, table, key).unwrap_or(fresh);
            tokens.insert(key, token);
            txn.effects.watched.push(((table, Bytes::copy_from_slice(key)), token));
        }
    }
    Ok(Reply::Array(args.rest().iter().map(|key| Reply::count(tokens[key])).collect()))
}

fn exec(txn: &mut Txn, args: Args) -> Result<Reply> {
    let transaction = Transaction::parse(args.rest()).ok_or(Error::SYNTAX)?;
    if txn.context.is_full && transaction.commands.iter().any(|it| it.1.spec.adds_data) {
        return Err(abort_if_full(txn.refuse_as_full()));
    }
    for watch in &transaction.watches {
        txn.check_limits()?;
        if current_token(txn, watch.table, &watch.key) != Some(watch.token as u64) {
            return Ok(Reply::NullArray);
        }
    }
    let run = |(table, command): &_| call(txn, command, Context { table: *table, ..txn.context });
    let replies = transaction.commands.iter().map(run).collect::<Result<_>>();
    replies.map(Reply::Array).map_err(abort_if_full)
}

fn abort_if_full(error: Error) -> Error {
    if error.is_for_space() {
        error.after("EXECABORT Transaction discarded because of: ")
    } else {
        error
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{Partition, command};

    #[test]
    fn a_failing_command_is_undone_alone() {
        let commands = ["SET a text", "INCR a", "APPEND a !"].map(|line| (0, command(line))).into();
        let mut partition = Partition::new();
        let reply =
            partition.run_args(Transaction { commands, watches: Vec::new() }.into_command().args);
        assert_eq!(
            reply,
            Reply::Array(vec![Reply::OK, Error::NOT_AN_INTEGER.into(), Reply::Integer(5)])
        );
        partition.check(&[("GET a", "$5 text!")]);
    }
}
