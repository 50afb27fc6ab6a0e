//! Reading a command's arguments, with Redis's errors.

use bytes::Bytes;
use roost_redis::{float, integer};

use crate::error::{Error, Result};

/// The arguments that a handler has not read yet. The name, and a subcommand's, are already gone.
#[derive(Clone, Copy, Debug)]
pub struct Args<'a>(pub &'a [Bytes]);

impl<'a> Args<'a> {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn len(&self) -> usize {
        self.0.len()
    }

    pub fn optional(&mut self) -> Option<&'a Bytes> {
        self.0.split_off_first()
    }

    pub fn bytes(&mut self) -> Result<&'a Bytes> {
        self.optional().ok_or(Error::SYNTAX)
    }

    pub fn take<const N: usize>(&mut self) -> Result<[&'a Bytes; N]> {
        let (taken, rest) = self.0.split_first_chunk().ok_or(Error::SYNTAX)?;
        self.0 = rest;
        Ok(taken.each_ref())
    }

    pub fn integer(&mut self) -> Result<i64> {
        to_integer(self.bytes()?)
    }

    pub fn double(&mut self) -> Result<f64> {
        float::parse(self.bytes()?).ok_or(Error::NOT_A_FLOAT)
    }

    /// Takes the next argument if it is `word`, in any case.
    pub fn keyword(&mut self, word: &str) -> bool {
        self.0.first().is_some_and(|arg| is_keyword(arg, word)) && self.optional().is_some()
    }

    /// Takes the next argument if it is one of these words, and gives that word's value.
    pub fn choice<T>(&mut self, words: impl IntoIterator<Item = (&'static str, T)>) -> Option<T> {
        words.into_iter().find(|(word, _)| self.keyword(word)).map(|(_, value)| value)
    }

    /// Takes the next argument if it is one of these words, and sets that word's flag.
    pub fn flag<const N: usize>(&mut self, flags: [(&'static str, &mut bool); N]) -> bool {
        self.choice(flags).map(|flag| *flag = true).is_some()
    }

    pub fn rest(self) -> &'a [Bytes] {
        self.0
    }

    pub fn finish(self) -> Result<()> {
        if self.is_empty() { Ok(()) } else { Err(Error::SYNTAX) }
    }
}

pub fn to_integer(text: &[u8]) -> Result<i64> {
    integer::parse(text).ok_or(Error::NOT_AN_INTEGER)
}

/// Gives `error` for what is not an integer too.
pub fn at_least(least: u64, text: &[u8], error: Error) -> Result<u64> {
    let number = integer::parse(text).and_then(|number| u64::try_from(number).ok());
    number.filter(|&number| number >= least).ok_or(error)
}

/// An integer whose sign is a direction or a mode, and whose magnitude must fit too.
pub fn to_negatable(text: &[u8]) -> Result<i64> {
    const TOO_LOW: Error = Error::new(
        "ERR value is out of range, value must between \
         -9223372036854775807 and 9223372036854775807",
    );
    Some(to_integer(text)?).filter(|&number| number != i64::MIN).ok_or(TOO_LOW)
}

pub fn is_keyword(arg: &[u8], word: &str) -> bool {
    arg.eq_ignore_ascii_case(word.as_bytes())
}

/// Zero means no limit.
pub fn unless_zero(limit: u64) -> u64 {
    if limit == 0 { u64::MAX } else { limit }
}
