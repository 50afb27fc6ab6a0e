//! Ids as clients write them.

use roost_redis::c_string::quotable;

use crate::error::{Error, Result};
use crate::types::stream::Id;

const MAX_ID_BYTES: usize = 127;

const INVALID: Error = Error::new("ERR Invalid stream ID specified as stream command argument");

/// `ms-sequence`, or `ms` for its first id.
pub fn exact(text: &[u8]) -> Result<Id> {
    numeric(text, 0)
}

/// [`exact`], `-` or `+`.
pub fn exact_or_extreme(text: &[u8]) -> Result<Id> {
    inclusive(text, 0)
}

/// The first id of a range; `(` excludes the one named.
pub fn start(text: &[u8]) -> Result<Id> {
    let Some(excluded) = text.strip_prefix(b"(") else { return inclusive(text, 0) };
    exact(excluded)?.next().ok_or(Error::new("ERR invalid start ID for the interval"))
}

/// The last id of a range. Without a sequence, it takes in the whole millisecond.
pub fn end(text: &[u8]) -> Result<Id> {
    let Some(excluded) = text.strip_prefix(b"(") else { return inclusive(text, u64::MAX) };
    let excluded = numeric(excluded, u64::MAX)?;
    excluded.previous().ok_or(Error::new("ERR invalid end ID for the interval"))
}

/// The id that XADD is asked for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Wanted {
    Any,
    InMillisecond(u64),
    Exactly(Id),
}

impl Wanted {
    pub fn parse(text: &[u8]) -> Result<Self> {
        match split(text)? {
            (b"*", None) => Ok(Self::Any),
            (ms, Some(b"*")) => unsigned(ms).map(Self::InMillisecond),
            _ => exact(text).map(Self::Exactly),
        }
    }

    /// The id to give, if there is one above `last`.
    pub fn above(self, last: Id, now_ms: u64) -> Option<Id> {
        let first_in = |ms| Id { ms, sequence: 0 };
        let id = match self {
            Self::Any => first_in(now_ms).max(last.next()?),
            Self::InMillisecond(ms) if ms == last.ms => last.next().filter(|id| id.ms == ms)?,
            Self::InMillisecond(ms) => first_in(ms),
            Self::Exactly(id) => id,
        };
        (id > last).then_some(id)
    }
}

fn inclusive(text: &[u8], default_sequence: u64) -> Result<Id> {
    match split(text)? {
        (b"", Some(b"")) => Ok(Id::MIN),
        (b"+", None) => Ok(Id::MAX),
        _ => numeric(text, default_sequence),
    }
}

fn numeric(text: &[u8], default_sequence: u64) -> Result<Id> {
    let (ms, sequence) = split(text)?;
    Ok(Id { ms: unsigned(ms)?, sequence: sequence.map_or(Ok(default_sequence), unsigned)? })
}

/// The parts around the first dash. Redis reads an id as a C string, which a zero byte ends.
fn split(text: &[u8]) -> Result<(&[u8], Option<&[u8]>)> {
    if text.len() > MAX_ID_BYTES {
        return Err(INVALID);
    }
    let mut parts = quotable(text, MAX_ID_BYTES).splitn(2, |&byte| byte == b'-');
    Ok((parts.next().unwrap_or_default(), parts.next()))
}

/// Leading spaces, zeros and a plus sign are allowed.
fn unsigned(text: &[u8]) -> Result<u64> {
    let text = str::from_utf8(text.trim_ascii_start()).map_err(|_| INVALID)?;
    text.parse().map_err(|_| INVALID)
}
