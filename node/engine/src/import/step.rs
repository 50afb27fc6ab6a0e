//! A step as one argument of a command, with lengths and strings as in RDB.
//!
//! ```text
//! import:8 number:8  table:1 tag:1 fields
//! ```
//! It comes from a client, so nothing here panics on it.

use bytes::Bytes;
use roost_rdb::{Decoder, Encoder, Error, Pending, Result};
use roost_redis::limits::{MAX_ARGUMENTS, TABLES};
use roost_redis::stream_id::Id;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RequestId {
    pub import: u64,
    pub number: u64,
}

impl RequestId {
    /// For requests that may run twice, and in any order.
    pub const UNNUMBERED: u64 = 0;
    pub const BYTES: usize = 16;

    pub fn encode(self) -> [u8; Self::BYTES] {
        (u128::from(self.import) << 64 | u128::from(self.number)).to_be_bytes()
    }

    /// Also returns the encoded step that follows it.
    pub fn split(argument: &[u8]) -> Option<(Self, &[u8])> {
        let (bits, step) = argument.split_first_chunk()?;
        let bits = u128::from_be_bytes(*bits);
        Some((Self { import: (bits >> 64) as u64, number: bits as u64 }, step))
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Step<'a> {
    pub table: u8,
    pub action: Action<'a>,
}

/// No action gives a key its table's default TTL.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Action<'a> {
    Begin {
        holds_expiry: bool,
    },
    /// Only extends the import's lease, as every request does.
    Renew,
    End,
    /// Fails if any table has a key.
    ExpectEmpty,
    /// Removes all keys and functions, and ends all other imports.
    Clear,
    /// Replaces the key with a type code and a value, as they are in a dump.
    Value {
        deadline_ms: Option<u64>,
        encoded: &'a [u8],
    },
    Command(Vec<Bytes>),
    /// A command that adds to a large value. It is left out if that has been evicted meanwhile.
    Piece(Vec<Bytes>),
    /// A piece of a stream that no command can add.
    Consumer(Consumer),
}

/// A stream's consumer. It is created unless its group has it already.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Consumer {
    pub group: Bytes,
    pub name: Bytes,
    pub seen_ms: u64,
    pub active_ms: Option<u64>,
    pub pending: Vec<Pending>,
}

mod tag {
    pub const BEGIN: u8 = 0;
    pub const RENEW: u8 = 1;
    pub const END: u8 = 2;
    pub const EXPECT_EMPTY: u8 = 3;
    pub const CLEAR: u8 = 4;
    pub const VALUE: u8 = 5;
    pub const COMMAND: u8 = 6;
    pub const PIECE: u8 = 7;
    pub const CONSUMER: u8 = 8;
}

impl<'a> Step<'a> {
    pub fn encode(&self, out: &mut Encoder) {
        out.byte(self.table);
        match &self.action {
            Action::Begin { holds_expiry } => out.raw(&[tag::BEGIN, (*holds_expiry).into()]),
            Action::Renew => out.byte(tag::RENEW),
            Action::End => out.byte(tag::END),
            Action::ExpectEmpty => out.byte(tag::EXPECT_EMPTY),
            Action::Clear => out.byte(tag::CLEAR),
            Action::Value { deadline_ms, encoded } => {
                out.byte(tag::VALUE);
                put_time(out, *deadline_ms);
                out.raw(encoded);
            }
            Action::Command(args) => put_command(out, tag::COMMAND, args),
            Action::Piece(args) => put_command(out, tag::PIECE, args),
            Action::Consumer(consumer) => {
                out.byte(tag::CONSUMER);
                out.string(&consumer.group);
                out.string(&consumer.name);
                put_time(out, Some(consumer.seen_ms));
                put_time(out, consumer.active_ms);
                for Pending { id, time_ms, deliveries } in &consumer.pending {
                    out.raw(&id.to_be_bytes());
                    put_time(out, Some(*time_ms));
                    out.length(deliveries.cast_unsigned());
                }
            }
        }
    }

    pub fn decode(encoded: &'a [u8]) -> Result<Self> {
        let mut input = Decoder::new(encoded, 0);
        let [table @ ..TABLES, tag] = input.array()? else {
            return Err(Error::Corrupt("an unknown table"));
        };
        let action = match tag {
            tag::BEGIN => Action::Begin { holds_expiry: input.byte()? != 0 },
            tag::RENEW => Action::Renew,
            tag::END => Action::End,
            tag::EXPECT_EMPTY => Action::ExpectEmpty,
            tag::CLEAR => Action::Clear,
            tag::VALUE => Action::Value { deadline_ms: time(&mut input)?, encoded: input.source },
            tag::COMMAND => Action::Command(command(input)?),
            tag::PIECE => Action::Piece(command(input)?),
            tag::CONSUMER => Action::Consumer(consumer(input)?),
            _ => return Err(Error::Corrupt("an unknown step")),
        };
        Ok(Self { table, action })
    }
}

/// Times are below 2^63, as everywhere in Redis.
fn put_time(out: &mut Encoder, time_ms: Option<u64>) {
    out.length(time_ms.map_or(0, |time_ms| time_ms + 1));
}

fn time(input: &mut Decoder<&[u8]>) -> Result<Option<u64>> {
    Ok(input.length()?.checked_sub(1).map(|time_ms| time_ms.min(i64::MAX as u64)))
}

fn put_command(out: &mut Encoder, tag: u8, args: &[Bytes]) {
    out.byte(tag);
    args.iter().for_each(|arg| out.string(arg));
}

fn command(mut input: Decoder<&[u8]>) -> Result<Vec<Bytes>> {
    let mut args = Vec::new();
    while !input.is_empty() {
        if args.len() == MAX_ARGUMENTS {
            return Err(Error::TooLarge);
        }
        args.push(input.string()?);
    }
    Ok(args)
}

fn consumer(mut input: Decoder<&[u8]>) -> Result<Consumer> {
    let group = input.string()?;
    let name = input.string()?;
    let seen_ms = time(&mut input)?.unwrap_or(0);
    let active_ms = time(&mut input)?;
    let mut pending = Vec::new();
    while !input.is_empty() {
        pending.push(Pending {
            id: Id::from_be_bytes(input.array()?),
            time_ms: time(&mut input)?.unwrap_or(0),
            deliveries: input.length()?.cast_signed(),
        });
    }
    Ok(Consumer { group, name, seen_ms, active_ms, pending })
}
