//! Setting and reading deadlines.

use roost_redis::Reply;
use roost_redis::c_string::{until_nul, without_line_end};

use crate::args::{Args, is_keyword, to_integer};
use crate::commands::deadline::{self, TimeFormat};
use crate::error::{Error, Result};
use crate::txn::Txn;

/// EXPIRE key time [NX | XX | GT | LT], and its siblings
pub fn expire(txn: &mut Txn, mut args: Args, format: TimeFormat, command: &str) -> Result<Reply> {
    let [key, time] = args.take()?;
    let conditions = Conditions::parse(args)?;
    let deadline = format.to_deadline(to_integer(time)?, txn.now_ms(), command)?;
    let deadline = u64::try_from(deadline).unwrap_or(0);
    let value = txn.get(key).filter(|value| conditions.allow(value.deadline_ms, deadline));
    let Some(value) = value else { return Ok(Reply::flag(false)) };
    deadline::change(txn, key, value, Some(deadline));
    Ok(Reply::flag(true))
}

/// PERSIST key
pub fn persist(txn: &mut Txn, mut args: Args) -> Result<Reply> {
    let key = args.bytes()?;
    let value = txn.get(key).filter(|value| value.deadline_ms.is_some());
    let Some(value) = value else { return Ok(Reply::flag(false)) };
    deadline::change(txn, key, value, None);
    Ok(Reply::flag(true))
}

/// TTL key, and its siblings
pub fn ttl(txn: &mut Txn, mut args: Args, format: TimeFormat) -> Result<Reply> {
    Ok(match txn.get(args.bytes()?).map(|value| value.deadline_ms) {
        None => Reply::Integer(-2),
        Some(None) => Reply::Integer(-1),
        Some(Some(deadline)) => Reply::count(format.express(deadline, txn.now_ms())),
    })
}

#[derive(Default)]
struct Conditions {
    without_deadline: bool,
    with_deadline: bool,
    later: bool,
    earlier: bool,
}

impl Conditions {
    fn parse(args: Args) -> Result<Self> {
        let mut wanted = Self::default();
        for option in args.rest() {
            match option {
                _ if is_keyword(option, "NX") => wanted.without_deadline = true,
                _ if is_keyword(option, "XX") => wanted.with_deadline = true,
                _ if is_keyword(option, "GT") => wanted.later = true,
                _ if is_keyword(option, "LT") => wanted.earlier = true,
                _ => return Err(unsupported(option)),
            }
        }
        if wanted.without_deadline && (wanted.with_deadline || wanted.later || wanted.earlier) {
            return Err(Error::new(
                "ERR NX and XX, GT or LT options at the same time are not compatible",
            ));
        }
        if wanted.later && wanted.earlier {
            return Err(Error::new("ERR GT and LT options at the same time are not compatible"));
        }
        Ok(wanted)
    }

    /// No deadline counts as later than any.
    fn allow(&self, current: Option<u64>, new: u64) -> bool {
        match current {
            None => !self.with_deadline && !self.later,
            Some(_) if self.without_deadline => false,
            Some(current) => (!self.later || new > current) && (!self.earlier || new < current),
        }
    }
}

fn unsupported(option: &[u8]) -> Error {
    Error::built([b"ERR Unsupported option ", without_line_end(until_nul(option))].concat())
}
