//! DUMP and RESTORE. A payload holds no deadline.

use roost_rdb::payload;
use roost_redis::Reply;

use crate::args::{Args, to_integer};
use crate::commands::deadline::{self, TimeFormat};
use crate::error::{Error, Result};
use crate::meter::HASHED_BYTES;
use crate::notifications::Class;
use crate::rdb;
use crate::txn::Txn;

/// DUMP key
pub fn dump(txn: &mut Txn, mut args: Args) -> Result<Reply> {
    let payload = rdb::dump(txn, args.bytes()?)?.map(payload::seal);
    txn.meter.visit(payload.as_ref().map_or(0, |payload| payload.len() / HASHED_BYTES));
    Ok(Reply::bulk_or_null(payload))
}

/// RESTORE key ttl payload [REPLACE] [ABSTTL] [IDLETIME seconds | FREQ frequency]
pub fn restore(txn: &mut Txn, mut args: Args) -> Result<Reply> {
    let [key, ttl, payload] = args.take()?;
    let (replaces, format) = parse_options(args)?;
    let existed = txn.remove_quietly(key);
    if existed && !replaces {
        return Err(Error::new("BUSYKEY Target key name already exists."));
    }
    let ttl = to_integer(ttl)?;
    if ttl < 0 {
        return Err(Error::new("ERR Invalid TTL value, must be >= 0"));
    }
    txn.meter.visit(payload.len() / HASHED_BYTES);
    let contents = payload::open(payload)
        .ok_or(Error::new("ERR DUMP payload version or checksum are wrong"))?;
    txn.without_events(|txn| -> Result<()> {
        rdb::restore(txn, key, contents)?;
        if ttl > 0 {
            let deadline_ms = format.to_deadline(ttl, txn.now_ms(), "restore")?.cast_unsigned();
            let value = txn.get(key).expect("just restored");
            deadline::change(txn, key, value, Some(deadline_ms));
        }
        Ok(())
    })?;
    if txn.get(key).is_some() {
        txn.touch(key);
        txn.notify(Class::New, "new", key);
        txn.notify(Class::Generic, "restore", key);
    } else if existed {
        txn.notify(Class::Generic, "del", key);
    }
    Ok(Reply::OK)
}

/// Whether to replace, and how the TTL is meant. The rest are only checked.
fn parse_options(mut args: Args) -> Result<(bool, TimeFormat)> {
    let mut replaces = false;
    let mut format = TimeFormat::InMillis;
    let mut has_idle_time = false;
    let mut has_frequency = false;
    while !args.is_empty() {
        if args.keyword("REPLACE") {
            replaces = true;
        } else if args.keyword("ABSTTL") {
            format = TimeFormat::AtMillis;
        } else if !has_frequency && args.keyword("IDLETIME") {
            has_idle_time = true;
            if args.integer()? < 0 {
                return Err(Error::new("ERR Invalid IDLETIME value, must be >= 0"));
            }
        } else if !has_idle_time && args.keyword("FREQ") {
            has_frequency = true;
            if u8::try_from(args.integer()?).is_err() {
                return Err(Error::new("ERR Invalid FREQ value, must be >= 0 and <= 255"));
            }
        } else {
            return Err(Error::SYNTAX);
        }
    }
    Ok((replaces, format))
}
