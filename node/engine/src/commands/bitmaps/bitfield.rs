//! Integers of any width at any bit offset.

use std::ops::RangeInclusive;

use roost_redis::c_string::until_nul;
use roost_redis::{Reply, integer};

use super::parse_offset;
use crate::args::{Args, is_keyword};
use crate::error::{Error, Result};
use crate::notifications::Class;
use crate::txn::Txn;
use crate::types::string::Editor;

struct Step {
    field: Field,
    action: Action,
    overflow: Overflow,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Action {
    Get,
    Set(i64),
    Increment(i64),
}

#[derive(Clone, Copy)]
enum Overflow {
    Wrap,
    Saturate,
    Fail,
}

#[derive(Clone, Copy)]
struct Field {
    offset: usize,
    /// At most 64 if signed and 63 if not, so every value fits a reply.
    width: usize,
    signed: bool,
}

/// BITFIELD key [GET type offset | SET type offset value | INCRBY type offset increment
/// | OVERFLOW WRAP | SAT | FAIL] ...
pub fn bitfield(txn: &mut Txn, mut args: Args) -> Result<Reply> {
    run(txn, args.bytes()?, &parse_steps(args)?)
}

/// BITFIELD_RO key [GET type offset] ...
pub fn bitfield_ro(txn: &mut Txn, mut args: Args) -> Result<Reply> {
    let key = args.bytes()?;
    let steps = parse_steps(args)?;
    if steps.iter().any(|step| step.action != Action::Get) {
        return Err(Error::new("ERR BITFIELD_RO only supports the GET subcommand"));
    }
    run(txn, key, &steps)
}

fn run(txn: &mut Txn, key: &[u8], steps: &[Step]) -> Result<Reply> {
    let mut editor = Editor::open(txn, key)?;
    let replies = steps.iter().map(|step| {
        txn.check_limits()?;
        Ok(step.run(txn, &mut editor)?.map_or(Reply::Null, Reply::Integer))
    });
    let replies: Vec<_> = replies.collect::<Result<_>>()?;
    // A write that fails on overflow may still grow the string, but is no event.
    let wrote =
        |(step, reply): (&Step, &Reply)| step.action != Action::Get && *reply != Reply::Null;
    if editor.save_if_changed(txn)? && steps.iter().zip(&replies).any(wrote) {
        txn.notify(Class::String, "setbit", key);
    }
    Ok(Reply::Array(replies))
}

fn parse_steps(mut args: Args) -> Result<Vec<Step>> {
    let mut steps = Vec::new();
    let mut overflow = Overflow::Wrap;
    while let Some(name) = args.optional() {
        let (field, action) = if is_keyword(name, "OVERFLOW") {
            overflow = Overflow::parse(args.bytes()?)?;
            continue;
        } else if is_keyword(name, "GET") && args.len() >= 2 {
            (Field::parse(&mut args)?, Action::Get)
        } else if is_keyword(name, "SET") && args.len() >= 3 {
            (Field::parse(&mut args)?, Action::Set(args.integer()?))
        } else if is_keyword(name, "INCRBY") && args.len() >= 3 {
            (Field::parse(&mut args)?, Action::Increment(args.integer()?))
        } else {
            return Err(Error::SYNTAX);
        };
        steps.push(Step { field, action, overflow });
    }
    Ok(steps)
}

impl Step {
    /// Gives nothing if the step failed on overflow.
    fn run(&self, txn: &Txn, editor: &mut Editor) -> Result<Option<i64>> {
        let Self { field, action, overflow } = *self;
        let window = u128::from_be_bytes(editor.read(txn, field.offset / 8));
        let old = field.wrap((window >> field.shift()) as i128);
        let exact = match action {
            Action::Get => return Ok(Some(old)),
            // Redis takes a negative value for an unsigned field as a huge one.
            Action::Set(value) if !field.signed => i128::from(value as u64),
            Action::Set(value) => i128::from(value),
            Action::Increment(increment) => i128::from(old) + i128::from(increment),
        };
        // Even a step that fails makes room for its field.
        let end = (field.offset + field.width).div_ceil(8);
        editor.grow(end)?;
        let Some(new) = overflow.fit(exact, field) else { return Ok(None) };
        let mask = ((1 << field.width) - 1) << field.shift();
        let window = window & !mask | (new as u128) << field.shift() & mask;
        editor.write(txn, field.offset / 8, &window.to_be_bytes()[..end - field.offset / 8])?;
        Ok(Some(if matches!(action, Action::Set(_)) { old } else { new }))
    }
}

impl Overflow {
    fn parse(name: &[u8]) -> Result<Self> {
        let known = [("WRAP", Self::Wrap), ("SAT", Self::Saturate), ("FAIL", Self::Fail)];
        let found = known.into_iter().find(|known| is_keyword(name, known.0));
        Ok(found.ok_or(Error::new("ERR Invalid OVERFLOW type specified"))?.1)
    }

    fn fit(self, exact: i128, field: Field) -> Option<i64> {
        let values = field.values();
        match self {
            Self::Wrap => Some(field.wrap(exact)),
            Self::Saturate => Some(exact.clamp(*values.start(), *values.end()) as i64),
            Self::Fail => values.contains(&exact).then_some(exact as i64),
        }
    }
}

impl Field {
    /// A type such as `i8`, then an offset in bits or, after `#`, in fields.
    fn parse(args: &mut Args) -> Result<Self> {
        let name = until_nul(args.bytes()?);
        let (signed, width) = match (name.first(), name.get(1..).and_then(integer::parse)) {
            (Some(b'i'), Some(width @ 1..=64)) => (true, width as usize),
            (Some(b'u'), Some(width @ 1..=63)) => (false, width as usize),
            _ => {
                return Err(Error::new(
                    "ERR Invalid bitfield type. Use something like i16 u8. Note that u64 is not \
                     supported but i64 is.",
                ));
            }
        };
        let offset = match &args.bytes()?[..] {
            [b'#', fields @ ..] => parse_offset(fields, width)?,
            bits => parse_offset(bits, 1)?,
        };
        Ok(Self { offset, width, signed })
    }

    /// The bits below the field, in the 16 bytes that begin with its first byte.
    fn shift(self) -> usize {
        128 - self.offset % 8 - self.width
    }

    fn values(self) -> RangeInclusive<i128> {
        let least = if self.signed { -(1 << (self.width - 1)) } else { 0 };
        least..=least + (1 << self.width) - 1
    }

    /// The value of the lowest `width` bits of `number`.
    fn wrap(self, number: i128) -> i64 {
        let least = *self.values().start();
        ((number.wrapping_sub(least) & ((1 << self.width) - 1)) + least) as i64
    }
}
