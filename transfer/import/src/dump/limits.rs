//! What a tenant can hold, beyond what the decoder of values knows.

use std::time::SystemTime;

use bytes::Bytes;
use roost_engine::{Catalog, Context, Direction, KeyRange, Records, View};
use roost_rdb::{Part, StreamPart};
use roost_redis::Reply;
use roost_redis::limits::{MAX_KEY_BYTES, MAX_REQUEST_BYTES, MAX_STRING_BYTES, TABLES};
use roost_redis::table::Command;

use crate::Session;

/// A part travels in one request, perhaps with a full batch before it.
const MAX_PART_BYTES: usize = MAX_REQUEST_BYTES - (8 << 20);

/// A record's key, and the lengths in its value.
const MAX_RECORD_OVERHEAD_BYTES: usize = 64;

#[derive(Clone, Copy)]
pub struct Limits {
    /// Keys with an earlier deadline are left out.
    pub now_ms: u64,
    pub max_value_bytes: usize,
}

impl Limits {
    /// The highest limits that any cluster can have.
    pub fn widest() -> Self {
        let now_ms = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_millis() as u64;
        Self { now_ms, max_value_bytes: MAX_STRING_BYTES }
    }

    pub fn of(session: &Session) -> Self {
        let now_ms = if session.options.holds_expiry { 0 } else { Self::widest().now_ms };
        Self { now_ms, max_value_bytes: session.max_value_bytes }
    }

    /// `value_bytes` is the size of all parts so far, with this one.
    pub fn part_refusal(self, part: &Part, value_bytes: usize) -> Option<String> {
        let (what, longest) = match part {
            Part::String(_) => ("a string", value_bytes),
            _ => ("an element", fold_strings(part, usize::max)),
        };
        if longest > self.max_value_bytes {
            let limit = self.max_value_bytes;
            return Some(format!("{what} of over {limit} bytes, the nodes' --max-value-size"));
        }
        (size_bytes(part) > MAX_PART_BYTES)
            .then(|| format!("an element of over {} MiB", MAX_PART_BYTES >> 20))
    }
}

pub fn key_refusal(database: u64, name: &[u8]) -> Option<String> {
    if database >= TABLES.into() {
        return Some(format!("a key in a database above {}", TABLES - 1));
    }
    (name.len() > MAX_KEY_BYTES).then(|| format!("a name of over {MAX_KEY_BYTES} bytes"))
}

pub fn size_bytes(part: &Part) -> usize {
    fold_strings(part, |sum, length| sum + length)
}

/// The size of a key without its value, with an entry in the expiry index.
pub fn max_key_bytes(name: &[u8]) -> usize {
    2 * (name.len() + MAX_RECORD_OVERHEAD_BYTES)
}

/// A large collection stores each member's name twice.
pub fn max_stored_bytes(part: &Part) -> usize {
    let index_bytes = match part {
        Part::SetMember(name) | Part::ScoredMember(name, _) | Part::HashField(name, _) => {
            name.len() + MAX_RECORD_OVERHEAD_BYTES
        }
        _ => 0,
    };
    size_bytes(part) + MAX_RECORD_OVERHEAD_BYTES + index_bytes
}

fn fold_strings(part: &Part, fold: fn(usize, usize) -> usize) -> usize {
    match part {
        Part::String(text)
        | Part::ListElement(text)
        | Part::SetMember(text)
        | Part::ScoredMember(text, _)
        | Part::Stream(
            StreamPart::Group { name: text, .. } | StreamPart::Consumer { name: text, .. },
        ) => text.len(),
        Part::HashField(name, value) => fold(name.len(), value.len()),
        Part::Stream(StreamPart::Entry { pairs, .. }) => pairs.iter().map(Bytes::len).fold(0, fold),
        Part::Stream(StreamPart::Summary { .. } | StreamPart::Pending(_)) => 0,
    }
}

pub fn load_library(source: Bytes) -> Vec<Bytes> {
    vec!["FUNCTION".into(), "LOAD".into(), "REPLACE".into(), source]
}

/// Why Roost would refuse the library. It finds out by loading it into an empty partition in memory.
pub fn library_refusal(source: Bytes) -> Option<String> {
    struct Empty;
    impl View for Empty {
        fn get(&self, _: &[u8]) -> Option<Bytes> {
            None
        }

        fn range(&self, _: &KeyRange, _: Direction) -> Records<'_> {
            Records::none()
        }
    }
    let command = Command::resolve(load_library(source)).expect("a well-formed command");
    match roost_engine::execute(&Empty, &mut Catalog::default(), Context::plain(0), &command).0 {
        Reply::Error(error) => {
            Some(format!("a function library that gives {}", crate::quoted(&error)))
        }
        _ => None,
    }
}
