//! What the blocking commands share.
//!
//! The engine never waits. A command that finds nothing gives the reply of a timeout and leaves a
//! [`Blocked`], and the leader tries it again after a write to one of its keys.

use std::time::Duration;

use bytes::Bytes;
use roost_redis::{Reply, integer};

use crate::error::{Error, Result};
use crate::txn::Txn;
use crate::{Blocked, long_double};

/// `None` waits for ever.
#[derive(Clone, Copy, Debug)]
pub struct Timeout(Option<Duration>);

impl Timeout {
    const OUT_OF_RANGE: Error = Error::new("ERR timeout is out of range");

    pub fn from_seconds(txn: &Txn, text: &[u8]) -> Result<Self> {
        let seconds = long_double::parse(text);
        let seconds = seconds.ok_or(Error::new("ERR timeout is not a float or out of range"))?;
        Self::new(txn, seconds.thousandths_rounded_up())
    }

    pub fn from_ms(txn: &Txn, text: &[u8]) -> Result<Self> {
        let ms = integer::parse(text);
        Self::new(txn, ms.ok_or(Error::new("ERR timeout is not an integer or out of range"))?)
    }

    fn new(txn: &Txn, ms: i64) -> Result<Self> {
        let unsigned = u64::try_from(ms).map_err(|_| Error::new("ERR timeout is negative"))?;
        ms.checked_add_unsigned(txn.now_ms()).ok_or(Self::OUT_OF_RANGE)?;
        Ok(Self((ms > 0).then(|| Duration::from_millis(unsigned))))
    }

    /// Waits for an element of a list or a sorted set.
    pub fn block_pop(self, txn: &mut Txn, keys: &[Bytes]) -> Reply {
        self.block(txn, keys, None, true)
    }

    /// Waits for entries of a stream.
    pub fn block_read(self, txn: &mut Txn, keys: &[Bytes], retry: Option<Vec<Bytes>>) -> Reply {
        self.block(txn, keys, retry, false)
    }

    fn block(
        self,
        txn: &mut Txn,
        keys: &[Bytes],
        retry_args: Option<Vec<Bytes>>,
        takes_any: bool,
    ) -> Reply {
        let keys = keys.to_vec();
        txn.effects.blocked = Some(Blocked { keys, timeout: self.0, retry_args, takes_any });
        Reply::NullArray
    }
}

/// To a client that is already waiting, a key that has taken another type is still empty.
pub fn empty_if_retyped<T: Default>(txn: &Txn, found: Result<T>) -> Result<T> {
    match found {
        Err(error) if error == Error::WRONG_TYPE && txn.context.has_waited => Ok(T::default()),
        found => found,
    }
}

#[cfg(test)]
mod tests {
    use roost_redis::transaction::Transaction;

    use super::*;
    use crate::testing::{Partition, command};

    const WRONG_TYPE: &str = "-WRONGTYPE Operation against a key holding the wrong kind of value";

    fn words(line: &'static str) -> Vec<Bytes> {
        line.split(' ').map(Bytes::from).collect()
    }

    #[track_caller]
    fn blocked(partition: &mut Partition, line: &str) -> Blocked {
        assert_eq!(partition.run(line), Reply::NullArray, "{line}");
        partition.effects.blocked.clone().expect(line)
    }

    #[test]
    fn what_is_there_is_taken_at_once() {
        Partition::new().check(&[
            ("RPUSH l a b c d e f", ":6"),
            ("BLPOP none l 0", "*2 $1 l $1 a"),
            ("BRPOP l 0", "*2 $1 l $1 f"),
            ("BRPOPLPUSH l m 0", "$1 e"),
            ("BLMOVE l m LEFT RIGHT 0", "$1 b"),
            ("BLMPOP 0 2 none m RIGHT COUNT 5", "*2 $1 m *2 $1 b $1 e"),
            ("ZADD z 1 a 2 b 3 c", ":3"),
            ("BZPOPMIN none z 0", "*3 $1 z $1 a $1 1"),
            ("BZPOPMAX z 0", "*3 $1 z $1 c $1 3"),
            ("BZMPOP 0 1 z MIN", "*2 $1 z *1 *2 $1 b $1 2"),
        ]);
    }

    #[test]
    fn a_pop_waits_on_its_sources() {
        for (line, keys, timeout_ms) in [
            ("BLPOP a b 0", "a b", None),
            ("BRPOP a -0.0001", "a", None),
            ("BZPOPMIN a 0.0001", "a", Some(1)),
            ("BLMOVE a b LEFT LEFT 1.5", "a", Some(1500)),
            ("BRPOPLPUSH a b 0x2", "a", Some(2000)),
            ("BLMPOP 3 2 a b LEFT", "a b", Some(3000)),
            ("BZMPOP 0 1 a MAX COUNT 2", "a", None),
        ] {
            let timeout = timeout_ms.map(Duration::from_millis);
            let expected =
                Blocked { keys: words(keys), timeout, retry_args: None, takes_any: true };
            assert_eq!(blocked(&mut Partition::new(), line), expected);
        }
    }

    #[test]
    fn bad_timeouts_are_refused_after_other_bad_arguments() {
        Partition::new().check(&[
            ("BLPOP a x", "-ERR timeout is not a float or out of range"),
            ("BLPOP a -0.5", "-ERR timeout is negative"),
            ("BLPOP a -inf", "-ERR timeout is negative"),
            ("BLPOP a inf", "-ERR timeout is out of range"),
            ("BLPOP a 9223372036854775", "-ERR timeout is out of range"),
            ("BLMPOP x 0 a LEFT", "-ERR numkeys should be greater than 0"),
            ("BLMOVE a b UP LEFT x", "-ERR syntax error"),
        ]);
    }

    #[test]
    fn a_transaction_never_waits() {
        let commands = ["BLPOP a 0", "BLMOVE a b LEFT LEFT 0", "XREAD BLOCK 0 STREAMS s $"];
        let commands = commands.map(|line| (0, command(line))).into();
        let mut partition = Partition::new();
        let reply =
            partition.run_args(Transaction { commands, watches: Vec::new() }.into_command().args);
        assert_eq!(reply, Reply::Array(vec![Reply::NullArray, Reply::Null, Reply::NullArray]));
        assert_eq!(partition.effects.blocked, None);
    }

    #[test]
    fn a_waiter_outlasts_a_source_of_another_type() {
        let mut partition = Partition::new();
        partition.check(&[("SET a text", "+OK"), ("BLPOP a 0", WRONG_TYPE), ("RPUSH l x", ":1")]);
        partition.context.has_waited = true;
        for line in [
            "BLPOP a 0",
            "BZPOPMIN a 0",
            "BLMPOP 0 1 a LEFT",
            "BRPOPLPUSH a l 0",
            "XREAD BLOCK 0 STREAMS a 0",
        ] {
            assert_eq!(blocked(&mut partition, line).keys, ["a"]);
        }
        partition.check(&[("BRPOPLPUSH l a 0", WRONG_TYPE), ("BLPOP a l 0", "*2 $1 l $1 x")]);
    }

    #[test]
    fn the_newest_id_is_fixed_when_a_read_first_waits() {
        let mut partition = Partition::new();
        partition.run("XADD s 5-1 f v");
        let waiting = blocked(&mut partition, "XREAD BLOCK 7 STREAMS s none t $ $ 3");
        assert_eq!(waiting.retry_args, Some(words("XREAD BLOCK 7 STREAMS s none t 5-1 0-0 3")));
        assert_eq!((waiting.timeout, waiting.takes_any), (Some(Duration::from_millis(7)), false));
    }

    #[test]
    fn a_waiting_consumer_learns_that_its_group_is_gone() {
        let mut partition = Partition::new();
        let read = "XREADGROUP GROUP g c BLOCK 0 STREAMS s >";
        partition.run("XGROUP CREATE s g $ MKSTREAM");
        assert_eq!(blocked(&mut partition, read).keys, ["s"]);
        partition.context.has_waited = true;
        let gone = "-NOGROUP No such key 's' or consumer group 'g' in XREADGROUP with GROUP option";
        partition.check(&[
            ("XGROUP DESTROY s g", ":1"),
            (read, gone),
            ("SET s text", "+OK"),
            (read, WRONG_TYPE),
        ]);
    }
}
