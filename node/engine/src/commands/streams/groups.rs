//! XGROUP.

use bytes::Bytes;
use roost_redis::Reply;

use super::{ids, no_group, option};
use crate::args::Args;
use crate::error::{Error, Result};
use crate::notifications::Class;
use crate::txn::Txn;
use crate::types::stream::{Group, Stream};

const NO_KEY: Error = Error::new(
    "ERR The XGROUP subcommand requires the key to exist. Note that for CREATE you may want to use \
     the MKSTREAM option to create an empty stream automatically.",
);

/// XGROUP CREATE key group id|$ [MKSTREAM] [ENTRIESREAD count]
pub fn create(txn: &mut Txn, mut args: Args) -> Result<Reply> {
    let [key, name, id] = args.take()?;
    let repeats_options = args.len() > 3;
    let mut may_create = false;
    let mut entries_read = None;
    while !args.is_empty() {
        if args.keyword("mkstream") {
            may_create = true;
        } else {
            entries_read = parse_entries_read(&mut args)?;
        }
    }
    let stream = Stream::open(txn, key)?.or_else(|| {
        txn.touch(key);
        may_create.then(|| Stream::create(txn, key))
    });
    let mut stream = stream.ok_or(NO_KEY)?;
    if repeats_options {
        return Err(Error::SUBCOMMAND_SYNTAX);
    }
    let last_delivered = if id == "$" { stream.last_id } else { ids::exact(id)? };
    if stream.group(txn, name).is_some() {
        return Err(Error::new("BUSYGROUP Consumer Group name already exists"));
    }
    let mut group = stream.new_group(name);
    group.last_delivered = last_delivered;
    group.entries_read = entries_read;
    stream.save_group(txn, key, group);
    txn.notify(Class::Stream, "xgroup-create", key);
    Ok(Reply::OK)
}

/// XGROUP SETID key group id|$ [ENTRIESREAD count]
pub fn set_id(txn: &mut Txn, mut args: Args) -> Result<Reply> {
    let [key, name, id] = args.take()?;
    let repeats_options = args.len() > 2;
    let mut entries_read = None;
    while !args.is_empty() {
        entries_read = parse_entries_read(&mut args)?;
    }
    let (stream, mut group) = open(txn, key, name)?;
    if repeats_options {
        return Err(Error::SUBCOMMAND_SYNTAX);
    }
    group.last_delivered = if id == "$" { stream.last_id } else { ids::exact_or_extreme(id)? };
    group.entries_read = entries_read;
    stream.save_group(txn, key, group);
    // The group's waiting consumers may now have entries to read.
    txn.touch(key);
    txn.notify(Class::Stream, "xgroup-setid", key);
    Ok(Reply::OK)
}

/// XGROUP DESTROY key group
pub fn destroy(txn: &mut Txn, mut args: Args) -> Result<Reply> {
    let key = args.bytes()?;
    let mut stream = Stream::open(txn, key)?.ok_or(NO_KEY)?;
    let Some(group) = stream.group(txn, args.bytes()?) else { return Ok(Reply::flag(false)) };
    stream.destroy_group(txn, group)?;
    stream.save(txn, key);
    txn.notify(Class::Stream, "xgroup-destroy", key);
    Ok(Reply::flag(true))
}

/// XGROUP CREATECONSUMER key group consumer
pub fn create_consumer(txn: &mut Txn, mut args: Args) -> Result<Reply> {
    let [key, group_name, name] = args.take()?;
    let (mut stream, mut group) = open(txn, key, group_name)?;
    let is_new = group.find_consumer(txn, name).is_none();
    if is_new {
        stream.touch_consumer(txn, key, &mut group, name);
        stream.save_group(txn, key, group);
    }
    Ok(Reply::flag(is_new))
}

/// XGROUP DELCONSUMER key group consumer
pub fn delete_consumer(txn: &mut Txn, mut args: Args) -> Result<Reply> {
    let [key, group_name, name] = args.take()?;
    let (mut stream, mut group) = open(txn, key, group_name)?;
    let Some(consumer) = group.find_consumer(txn, name) else { return Ok(Reply::Integer(0)) };
    let pending = stream.delete_consumer(txn, &mut group, consumer)?;
    stream.save_group(txn, key, group);
    txn.notify(Class::Stream, "xgroup-delconsumer", key);
    Ok(Reply::count(pending))
}

fn open(txn: &mut Txn, key: &[u8], name: &Bytes) -> Result<(Stream, Group)> {
    let stream = Stream::open(txn, key)?.ok_or(NO_KEY)?;
    let group = stream.group(txn, name).ok_or_else(|| no_group(key, name))?;
    Ok((stream, group))
}

fn parse_entries_read(args: &mut Args) -> Result<Option<i64>> {
    if !option(args, "entriesread") {
        return Err(Error::SUBCOMMAND_SYNTAX);
    }
    match args.integer()? {
        ..-1 => Err(Error::new("ERR value for ENTRIESREAD must be positive or -1")),
        -1 => Ok(None),
        count => Ok(Some(count)),
    }
}

pub const HELP: &[&str] = &[
    "XGROUP <subcommand> [<arg> ...]. Subcommands are:",
    "CREATE <key> <group> <id>|$ [MKSTREAM] [ENTRIESREAD <count>]",
    "    Add a group that reads on after <id>. MKSTREAM makes the stream if it is missing.",
    "CREATECONSUMER <key> <group> <consumer>",
    "    Add a consumer to the group.",
    "DELCONSUMER <key> <group> <consumer>",
    "    Delete a consumer, with its pending entries.",
    "DESTROY <key> <group>",
    "    Delete a group, with its consumers and pending entries.",
    "SETID <key> <group> <id>|$ [ENTRIESREAD <count>]",
    "    Make the group read on after <id>.",
];
