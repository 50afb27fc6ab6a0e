//! What SCAN, HSCAN, SSCAN and ZSCAN share: their arguments, their paging and their reply.
//!
//! A cursor is a position in the stored order, so it needs no state on the server.

use bytes::Bytes;
use roost_redis::Reply;

use crate::args::Args;
use crate::error::{Error, Result};
use crate::txn::Txn;

/// Every position is below this, so that JavaScript clients can hold a cursor in a number.
pub const CURSOR_LIMIT: u64 = 1 << 53;

const DEFAULT_COUNT: usize = 10;

/// Redis scans a small collection in one page whatever the COUNT, and clients come to rely on it.
/// These bounds take in all that it calls small.
const MAX_SINGLE_PAGE_MEMBERS: u64 = 512;
const MAX_SINGLE_PAGE_BYTES: u64 = 64 << 10;

pub fn fits_one_page(members: u64, body_bytes: u64) -> bool {
    members <= MAX_SINGLE_PAGE_MEMBERS && body_bytes <= MAX_SINGLE_PAGE_BYTES
}

/// Accepts what C's `strtoul` does, less leading spaces: a sign, which wraps, and the empty text.
pub fn parse_cursor(text: &[u8]) -> Result<u64> {
    let number = |digits| std::str::from_utf8(digits).ok()?.parse::<u64>().ok();
    let cursor = match roost_redis::c_string::until_nul(text) {
        [] => Some(0),
        [b'-', digits @ ..] if !digits.starts_with(b"+") => number(digits).map(u64::wrapping_neg),
        digits => number(digits),
    };
    cursor.ok_or(Error::new("ERR invalid cursor"))
}

#[derive(Clone, Copy, Debug)]
pub struct Options<'a> {
    /// How many items to visit, whether or not they match.
    pub count: usize,
    pub pattern: Option<&'a Bytes>,
    /// SCAN's TYPE, as the client spelled it. An unknown one matches nothing.
    pub type_name: Option<&'a Bytes>,
}

impl<'a> Options<'a> {
    /// `[MATCH pattern] [COUNT count] [TYPE type]`
    pub fn for_keys(args: Args<'a>) -> Result<Self> {
        Self::parse(args, true)
    }

    /// `[MATCH pattern] [COUNT count]`. Redis reads these only once it has found the key.
    pub fn for_members(args: Args<'a>) -> Result<Self> {
        Self::parse(args, false)
    }

    fn parse(mut args: Args<'a>, allows_type: bool) -> Result<Self> {
        let mut options = Self { count: DEFAULT_COUNT, pattern: None, type_name: None };
        while !args.is_empty() {
            if args.keyword("count") {
                let count = usize::try_from(args.integer()?).ok();
                options.count = count.filter(|&count| count > 0).ok_or(Error::SYNTAX)?;
            } else if args.keyword("match") {
                options.pattern = Some(args.bytes()?).filter(|&pattern| pattern != "*");
            } else if allows_type && args.keyword("type") {
                options.type_name = Some(args.bytes()?);
            } else {
                return Err(Error::SYNTAX);
            }
        }
        Ok(options)
    }

    pub fn matches(&self, txn: &Txn, name: &[u8]) -> bool {
        self.pattern.is_none_or(|pattern| txn.meter.matches(pattern, name))
    }

    pub fn page(&self) -> Page {
        Page { room: self.count, latest: 0, next_cursor: 0 }
    }
}

/// Decides where a page ends.
pub struct Page {
    room: usize,
    latest: u64,
    /// It stays 0 if the items end first.
    pub next_cursor: u64,
}

impl Page {
    /// Items come in order of position, and those that share one stay on one page.
    pub fn takes(&mut self, position: u64) -> bool {
        debug_assert!(position < CURSOR_LIMIT);
        if self.room == 0 && position != self.latest {
            self.next_cursor = position;
            return false;
        }
        self.room = self.room.saturating_sub(1);
        self.latest = position;
        true
    }
}

pub fn reply(cursor: u64, items: Reply) -> Reply {
    Reply::Array(vec![Reply::bulk(cursor.to_string()), items])
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::Partition;

    fn words(line: &'static str) -> Vec<Bytes> {
        line.split(' ').map(Bytes::from).collect()
    }

    #[test]
    fn cursors_are_read_as_strtoul_reads_them() {
        for (text, cursor) in [("", 0), ("007", 7), ("+7", 7), ("-1", u64::MAX), ("7\0x", 7)] {
            assert_eq!(parse_cursor(text.as_bytes()), Ok(cursor), "{text:?}");
        }
        for text in [" 1", "1 ", "-", "-+1", "x", "18446744073709551616"] {
            assert!(parse_cursor(text.as_bytes()).is_err(), "{text:?}");
        }
    }

    #[test]
    fn options_are_checked_and_the_last_one_wins() {
        let args = words("MATCH a* TYPE set match *");
        let options = Options::for_keys(Args(&args)).unwrap();
        assert!(Partition::new().with_txn(|txn| options.matches(txn, b"")));
        assert_eq!(options.type_name, Some(&args[3]));
        for line in ["TYPE set", "COUNT 0", "COUNT", "MATCH"] {
            assert_eq!(Options::for_members(Args(&words(line))).unwrap_err(), Error::SYNTAX);
        }
    }

    #[test]
    fn a_page_never_ends_within_a_position() {
        let args = words("COUNT 2");
        let options = Options::for_members(Args(&args)).unwrap();
        let mut page = options.page();
        assert_eq!([1, 5, 5, 9].map(|position| page.takes(position)), [true, true, true, false]);
        assert_eq!(page.next_cursor, 9);
    }
}
