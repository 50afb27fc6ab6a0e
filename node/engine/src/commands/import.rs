//! The partition's half of `roost import`. [`crate::import`] has the protocol.
//!
//! The reply is an array: empty, or with the reason why nothing was run, or after `Begin` with the
//! limit on a value's size. An error reply would reach the importer as `TIMEOUT` if another
//! partition had run its share.

use bytes::Bytes;
use roost_rdb::{Decoder, Pending};
use roost_redis::Reply;
use roost_redis::c_string::quotable;
use roost_redis::limits::{MAX_STRING_BYTES, TABLES};
use roost_redis::slot::Slot;
use roost_redis::table::{Access, Command, Spread};

use super::{Handler, deadline};
use crate::args::Args;
use crate::error::{Error, Result};
use crate::import::{Action, Consumer, RequestId, Step};
use crate::meter::COPIED_BYTES;
use crate::txn::Txn;
use crate::types::stream::{Delivery, Stream};
use crate::{Context, rdb};

pub const HANDLERS: &[(&str, Handler)] = &[("roost.import", keyed), ("roost.importall", broadcast)];

/// ROOST.IMPORT key step [key step ...]
fn keyed(txn: &mut Txn, args: Args) -> Result<Reply> {
    let (pairs, []) = args.rest().as_chunks() else { return Err(Error::SYNTAX) };
    run_request(txn, pairs.iter().map(|[key, step]| (Some(key), step)))
}

/// ROOST.IMPORTALL step
fn broadcast(txn: &mut Txn, args: Args) -> Result<Reply> {
    run_request(txn, args.rest().iter().map(|step| (None, step)))
}

fn run_request<'a>(
    txn: &mut Txn,
    steps: impl Iterator<Item = (Option<&'a Bytes>, &'a Bytes)>,
) -> Result<Reply> {
    if txn.is_nested {
        return Err(Error::new("ERR an import cannot be part of a transaction or a script"));
    }
    txn.context.default_ttls_ms = &[None; TABLES as usize];
    let mut answers = Vec::new();
    for (nth, (key, argument)) in steps.enumerate() {
        let (request_id, step) = RequestId::split(argument).ok_or(Error::SYNTAX)?;
        txn.meter.visit(step.len() / COPIED_BYTES);
        let Step { table, action } = Step::decode(step)?;
        if matches!(action, Action::Begin { .. }) {
            answers = vec![Reply::count(txn.context.max_value_bytes)];
        }
        // The first step decides for the whole request whether it has run already.
        let is_checked = nth == 0 && !matches!(action, Action::Begin { .. } | Action::End);
        let now_ms = txn.now_ms();
        let is_new =
            if is_checked { txn.catalog.imports.admit(request_id, now_ms) } else { Ok(true) };
        if is_new == Ok(false) {
            break;
        }
        let run = |txn: &mut Txn| run_step(txn, request_id, table, key, action);
        let outcome =
            is_new.and_then(|_| txn.in_table(table, run)).and_then(|()| txn.check_limits());
        if let Err(error) = outcome {
            let error = txn.roll_back(error);
            txn.effects.read_too_much = error == Error::READS_TOO_MUCH;
            return Ok(Reply::Array(vec![key.into_iter().fold(error, naming).into()]));
        }
    }
    Ok(Reply::Array(answers))
}

fn naming(error: Error, key: &Bytes) -> Error {
    let Reply::Error(text) = error.into() else { unreachable!("an error replies with one") };
    let key = quotable(key, 128).escape_ascii();
    Error::built(format!("{} (at the key \"{key}\")", String::from_utf8_lossy(&text)))
}

fn run_step(
    txn: &mut Txn,
    request_id: RequestId,
    table: u8,
    key: Option<&Bytes>,
    action: Action,
) -> Result<()> {
    let now_ms = txn.now_ms();
    match (action, key) {
        (Action::Begin { holds_expiry }, None) => {
            txn.catalog.imports.begin(request_id.import, holds_expiry, now_ms)?;
        }
        (Action::Renew, None) => {}
        (Action::End, None) => txn.catalog.imports.end(request_id.import),
        (Action::ExpectEmpty, None) => {
            if txn.tables().iter().any(|table| table.keys > 0) {
                return Err(Error::new("NOTEMPTY the tenant has keys"));
            }
        }
        (Action::Clear, None) => {
            txn.catalog.imports.end_all_but(request_id.import);
            call(txn, table, None, vec!["FLUSHALL".into()])?;
            call(txn, table, None, vec!["FUNCTION".into(), "FLUSH".into()])?;
        }
        (Action::Value { deadline_ms, encoded }, Some(key)) => {
            store(txn, key, deadline_ms, encoded)?;
        }
        (Action::Piece(_) | Action::Consumer(_), Some(key)) if txn.get(key).is_none() => {}
        (Action::Command(args) | Action::Piece(args), key) => call(txn, table, key, args)?,
        (Action::Consumer(consumer), Some(key)) => add_consumer(txn, key, consumer)?,
        _ => return Err(Error::SYNTAX),
    }
    Ok(())
}

fn store(txn: &mut Txn, key: &Bytes, deadline_ms: Option<u64>, encoded: &[u8]) -> Result<()> {
    expect_room(txn)?;
    txn.without_events(|txn| {
        txn.remove_quietly(key);
        let contents = Decoder::new(encoded, MAX_STRING_BYTES as u64);
        rdb::restore(txn, key, contents)?;
        if deadline_ms.is_some() {
            let value = txn.get(key).expect("just restored");
            deadline::change(txn, key, value, deadline_ms);
        }
        Ok(())
    })
}

/// Holds the command to the rules that a proxy would: it was routed by `key` alone.
fn call(txn: &mut Txn, table: u8, key: Option<&Bytes>, args: Vec<Bytes>) -> Result<()> {
    let command = Command::resolve_public(args).map_err(|refusal| match refusal {
        Reply::Error(text) => Error::built(text),
        _ => Error::SYNTAX,
    })?;
    let is_misrouted = match (command.spec.spread, key) {
        _ if command.spec.access != Access::Write => return Err(Error::SYNTAX),
        (Spread::Refused(error), _) if txn.context.sharded => return Err(Error::new(error)),
        (Spread::Everywhere(_) | Spread::Refused(_), _) => key.is_some(),
        (_, Some(key)) => {
            txn.context.sharded && command.keys().any(|other| Slot::of(other) != Slot::of(key))
        }
        (_, None) => true,
    };
    let name = command.spec.name.replace('|', " ").to_uppercase();
    if is_misrouted {
        return Err(Error::built(format!("CROSSSLOT the keys of {name} are in several slots")));
    }
    match super::call(txn, &command, Context { table, ..txn.context })? {
        Reply::Error(text) => Err(Error::built([&text[..], b", in ", name.as_bytes()].concat())),
        _ => Ok(()),
    }
}

fn add_consumer(txn: &mut Txn, key: &Bytes, given: Consumer) -> Result<()> {
    expect_room(txn)?;
    txn.allow_value(given.name.len())?;
    let mut stream = Stream::open(txn, key)?.ok_or(Error::NO_SUCH_KEY)?;
    let mut group = stream.group(txn, &given.group).ok_or(Error::new("NOGROUP no such group"))?;
    let number = stream.touch_consumer(txn, key, &mut group, &given.name);
    let consumer = group.consumer(txn, number);
    consumer.seen_ms = given.seen_ms;
    consumer.active_ms = given.active_ms;
    for Pending { id, time_ms, deliveries } in given.pending {
        txn.meter.visit(1);
        txn.check_limits()?;
        group.assign(txn, id, Delivery { consumer: number, time_ms, count: deliveries });
    }
    stream.save_group(txn, key, group);
    Ok(())
}

fn expect_room(txn: &Txn) -> Result<()> {
    if txn.context.is_full { Err(txn.refuse_as_full()) } else { Ok(()) }
}
