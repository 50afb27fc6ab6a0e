//! The commands that replace a string, and GETEX, which shares SET's options.

use bytes::Bytes;
use roost_redis::Reply;

use crate::args::{Args, to_integer};
use crate::commands::deadline::{self, TimeFormat};
use crate::error::{Error, Result};
use crate::notifications::Class;
use crate::txn::Txn;
use crate::types::string;

const TIME_OPTIONS: [(&str, TimeFormat); 4] = [
    ("EX", TimeFormat::InSeconds),
    ("PX", TimeFormat::InMillis),
    ("EXAT", TimeFormat::AtSeconds),
    ("PXAT", TimeFormat::AtMillis),
];

/// The options about a deadline. One may be repeated, but no two may be mixed.
#[derive(Default)]
struct Expiry<'a> {
    /// Only the last time counts, so it is checked after all options are read.
    time: Option<(TimeFormat, &'a Bytes)>,
    /// KEEPTTL for SET, PERSIST for GETEX.
    flagged: bool,
}

impl<'a> Expiry<'a> {
    fn parse_option(&mut self, args: &mut Args<'a>, flag: &str) -> Result<()> {
        if self.time.is_none() && args.keyword(flag) {
            self.flagged = true;
            return Ok(());
        }
        let format = args.choice(TIME_OPTIONS).ok_or(Error::SYNTAX)?;
        if self.flagged || self.time.is_some_and(|earlier| earlier.0 != format) {
            return Err(Error::SYNTAX);
        }
        self.time = Some((format, args.bytes()?));
        Ok(())
    }

    fn deadline_ms(&self, txn: &Txn, command: &str) -> Result<Option<u64>> {
        self.time.map(|(format, time)| to_deadline(txn, format, time, command)).transpose()
    }
}

fn to_deadline(txn: &Txn, format: TimeFormat, time: &[u8], command: &str) -> Result<u64> {
    match to_integer(time)? {
        ..=0 => Err(deadline::invalid_time(command)),
        time => Ok(format.to_deadline(time, txn.now_ms(), command)? as u64),
    }
}

/// SET key value [NX | XX] [GET] [EX s | PX ms | EXAT s | PXAT ms | KEEPTTL]
pub fn set(txn: &mut Txn, mut args: Args) -> Result<Reply> {
    let [key, contents] = args.take()?;
    let mut must_exist = None;
    let mut returns_old = false;
    let mut expiry = Expiry::default();
    while !args.is_empty() {
        if must_exist != Some(true) && args.keyword("NX") {
            must_exist = Some(false);
        } else if must_exist != Some(false) && args.keyword("XX") {
            must_exist = Some(true);
        } else if args.keyword("GET") {
            returns_old = true;
        } else {
            expiry.parse_option(&mut args, "KEEPTTL")?;
        }
    }
    let deadline_ms = expiry.deadline_ms(txn, "set")?;
    let old = if returns_old { Some(Reply::bulk_or_null(string::get(txn, key)?)) } else { None };
    if must_exist.is_some_and(|must_exist| must_exist != txn.get(key).is_some()) {
        return Ok(old.unwrap_or(Reply::Null));
    }
    if expiry.flagged {
        let kept_ms = txn.get(key).and_then(|value| value.deadline_ms);
        store(txn, key, contents, kept_ms)?;
    } else {
        store_expiring(txn, key, contents, deadline_ms)?;
    }
    Ok(old.unwrap_or(Reply::OK))
}

fn store(txn: &mut Txn, key: &[u8], contents: &Bytes, deadline_ms: Option<u64>) -> Result<()> {
    string::set(txn, key, contents.clone(), deadline_ms)?;
    txn.notify(Class::String, "set", key);
    Ok(())
}

/// [`store`] with a deadline that the client gave, if any.
fn store_expiring(
    txn: &mut Txn,
    key: &[u8],
    contents: &Bytes,
    deadline_ms: Option<u64>,
) -> Result<()> {
    store(txn, key, contents, deadline_ms)?;
    let Some(deadline_ms) = deadline_ms else { return Ok(()) };
    txn.notify(Class::Generic, "expire", key);
    if deadline_ms < txn.now_ms() {
        // This finds it expired.
        txn.get(key);
    }
    Ok(())
}

/// SETEX key seconds value, or PSETEX key milliseconds value
pub fn setex(txn: &mut Txn, mut args: Args, format: TimeFormat, command: &str) -> Result<Reply> {
    let key = args.bytes()?;
    let deadline_ms = to_deadline(txn, format, args.bytes()?, command)?;
    store_expiring(txn, key, args.bytes()?, Some(deadline_ms))?;
    Ok(Reply::OK)
}

/// GETSET key value
pub fn getset(txn: &mut Txn, mut args: Args) -> Result<Reply> {
    let key = args.bytes()?;
    let old = string::get(txn, key)?;
    store(txn, key, args.bytes()?, None)?;
    Ok(Reply::bulk_or_null(old))
}

/// GETEX key [EX s | PX ms | EXAT s | PXAT ms | PERSIST]
pub fn getex(txn: &mut Txn, mut args: Args) -> Result<Reply> {
    let key = args.bytes()?;
    let mut expiry = Expiry::default();
    while !args.is_empty() {
        expiry.parse_option(&mut args, "PERSIST")?;
    }
    let Some(value) = txn.get(key) else { return Ok(Reply::Null) };
    let contents = string::get(txn, key)?;
    let deadline_ms = expiry.deadline_ms(txn, "getex")?;
    if deadline_ms.is_some() || expiry.flagged {
        deadline::change(txn, key, value, deadline_ms);
    }
    Ok(Reply::bulk_or_null(contents))
}

/// MSET key value [key value ...]
pub fn mset(txn: &mut Txn, args: Args) -> Result<Reply> {
    set_all(txn, pairs(args, "mset")?)?;
    Ok(Reply::OK)
}

/// MSETNX key value [key value ...], and SETNX key value
pub fn msetnx(txn: &mut Txn, args: Args) -> Result<Reply> {
    let pairs = pairs(args, "msetnx")?;
    let all_missing = pairs.iter().all(|[key, _]| txn.get(key).is_none());
    if all_missing {
        set_all(txn, pairs)?;
    }
    Ok(Reply::flag(all_missing))
}

fn pairs<'a>(args: Args<'a>, command: &str) -> Result<&'a [[Bytes; 2]]> {
    match args.rest().as_chunks() {
        (pairs, []) => Ok(pairs),
        _ => Err(Error::wrong_arity(command)),
    }
}

fn set_all(txn: &mut Txn, pairs: &[[Bytes; 2]]) -> Result<()> {
    pairs.iter().try_for_each(|[key, contents]| {
        store(txn, key, contents, None)?;
        txn.check_limits()
    })
}
