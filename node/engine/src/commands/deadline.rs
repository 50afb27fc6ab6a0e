//! The four formats in which commands give a deadline.

use crate::error::{Error, Result};
use crate::notifications::Class;
use crate::txn::Txn;
use crate::value::Value;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TimeFormat {
    InSeconds,
    InMillis,
    AtSeconds,
    AtMillis,
}

impl TimeFormat {
    /// The deadline in Unix milliseconds. `command` is named in the error if that overflows.
    pub fn to_deadline(self, number: i64, now_ms: u64, command: &str) -> Result<i64> {
        let millis = number.checked_mul(self.unit_ms() as i64);
        let deadline = millis.and_then(|millis| millis.checked_add_unsigned(self.origin(now_ms)));
        deadline.ok_or_else(|| invalid_time(command))
    }

    /// Rounds to the nearest unit. A key that an import keeps past its deadline has 0 time left.
    pub fn express(self, deadline_ms: u64, now_ms: u64) -> u64 {
        (deadline_ms.saturating_sub(self.origin(now_ms)) + self.unit_ms() / 2) / self.unit_ms()
    }

    fn unit_ms(self) -> u64 {
        if matches!(self, Self::InSeconds | Self::AtSeconds) { 1000 } else { 1 }
    }

    fn origin(self, now_ms: u64) -> u64 {
        if matches!(self, Self::InSeconds | Self::InMillis) { now_ms } else { 0 }
    }
}

pub fn invalid_time(command: &str) -> Error {
    Error::built(format!("ERR invalid expire time in '{command}' command"))
}

/// Gives a key another deadline, or none. One that is not in the future deletes the key.
pub fn change(txn: &mut Txn, key: &[u8], value: Value, deadline_ms: Option<u64>) {
    if deadline_ms.is_some_and(|deadline| deadline <= txn.expiry_ms()) {
        txn.remove(key);
    } else if deadline_ms.or(value.deadline_ms).is_some() {
        txn.put_exact(key, Value { deadline_ms, ..value });
        txn.notify(Class::Generic, if deadline_ms.is_some() { "expire" } else { "persist" }, key);
    }
}
