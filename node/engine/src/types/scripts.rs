//! The scripts that a partition has stored. Each key starts with [`Keyspace::PARTITION`] and `s`.
//!
//! ```text
//! 'c' digest:40    the script's source
//! 'm' digest:40    kept:1 flags:1 size     `kept` is 1 once SCRIPT LOAD has asked for it
//! 'q' number:8     digest:40               scripts in the order that EVAL stored them
//! 't'              kept_bytes evictable_bytes oldest_number next_number
//! ```
//!
//! A digest is SHA-1 in lower-case hexadecimal. `flags` is 0xff for a script without a shebang.
//! Unsized numbers are varints. The small `m` record is all that a cached script's call reads.

use std::fmt;

use bytes::Bytes;
use roost_redis::limits::{MAX_EVALUATED_SCRIPTS_BYTES, MAX_LOADED_SCRIPTS_BYTES};

use crate::codec::{Reader, put_varint, put_varints};
use crate::error::{Error, Result};
use crate::layout::Keyspace;
use crate::txn::Txn;
use crate::{Direction, KeyRange};

pub const SOURCE: &[u8] = b"sc";
const MARKER: &[u8] = b"sm";
const QUEUE: &[u8] = b"sq";
const TOTALS: &[u8] = b"st";

const NO_SHEBANG: u8 = 0xff;

const FULL: Error = Error::new(
    "ERR too many scripts are loaded; this one was not. Run SCRIPT FLUSH and load those in use",
);

/// What a script, a library or a function is charged for its records, so their number is bounded.
pub const OVERHEAD_BYTES: usize = 256;

/// What a script or a function declares about itself: a bit for each of [`Flags::NAMES`].
#[derive(Clone, Copy, Debug, Default)]
pub struct Flags(pub u8);

impl Flags {
    const NAMES: [&str; 5] =
        ["no-writes", "allow-oom", "allow-stale", "no-cluster", "allow-cross-slot-keys"];

    pub fn with(self, name: &[u8]) -> Option<Self> {
        let bit = Self::NAMES.iter().position(|known| known.as_bytes() == name)?;
        Some(Self(self.0 | 1 << bit))
    }

    pub fn names(self) -> impl Iterator<Item = &'static str> {
        (0..).zip(Self::NAMES).filter(move |(bit, _)| self.0 >> bit & 1 == 1).map(|flag| flag.1)
    }

    pub fn forbids_writes(self) -> bool {
        self.names().any(|name| name == "no-writes")
    }

    pub fn runs_when_full(self) -> bool {
        self.names().any(|name| matches!(name, "no-writes" | "allow-oom"))
    }

    pub fn forbids_sharding(self) -> bool {
        self.names().any(|name| name == "no-cluster")
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Digest(pub [u8; 40]);

impl Digest {
    pub fn of(source: &[u8]) -> Self {
        let digest = sha1_smol::Sha1::from(source).digest().to_string();
        Self::parse(digest.as_bytes()).expect("40 digits")
    }

    /// Checks only the length: anything else that is not a digest is just never found.
    pub fn parse(text: &[u8]) -> Option<Self> {
        Some(Self(<[u8; 40]>::try_from(text).ok()?.map(|digit| digit.to_ascii_lowercase())))
    }
}

impl fmt::Display for Digest {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        self.0.escape_ascii().fmt(out)
    }
}

#[derive(Clone, Copy)]
pub struct Script {
    /// It is never evicted.
    pub is_kept: bool,
    /// Those of its shebang, if it has one.
    pub flags: Option<Flags>,
    size_bytes: u64,
}

#[derive(Default)]
struct Totals {
    kept_bytes: u64,
    evictable_bytes: u64,
    oldest_number: u64,
    next_number: u64,
}

/// The key of one of the partition's own records.
pub fn key(kind: &[u8], name: &[u8]) -> Bytes {
    [&Keyspace::PARTITION.first_key(), kind, name].concat().into()
}

/// Deletes all of the partition's own records whose kind starts with `prefix`.
pub fn delete_all(txn: &mut Txn, prefix: &[u8]) {
    let records = txn.read_records(&KeyRange::with_prefix(&key(prefix, &[])), Direction::Forward);
    let keys: Vec<_> = records.map(|(key, _)| key).collect();
    keys.into_iter().for_each(|key| txn.write_record(&key, None));
}

pub fn find(txn: &Txn, digest: Digest) -> Option<Script> {
    let mut reader = Reader(txn.read_record(&key(MARKER, &digest.0))?);
    let is_kept = reader.byte() == 1;
    let flags = Some(reader.byte()).filter(|&flags| flags != NO_SHEBANG).map(Flags);
    Some(Script { is_kept, flags, size_bytes: reader.varint() })
}

/// The script must be one that [`find`] found.
pub fn source(txn: &Txn, digest: Digest) -> Bytes {
    txn.read_record(&key(SOURCE, &digest.0)).expect("a stored script has its source")
}

/// Writes nothing if the script is already stored, unless `is_kept` is new.
pub fn store(
    txn: &mut Txn,
    digest: Digest,
    source: &Bytes,
    flags: Option<Flags>,
    is_kept: bool,
) -> Result<()> {
    let stored = find(txn, digest);
    if stored.is_some_and(|stored| stored.is_kept || !is_kept) {
        return Ok(());
    }
    let size_bytes = (source.len() + OVERHEAD_BYTES) as u64;
    let mut totals = Totals::read(txn);
    match stored {
        Some(_) => totals.evictable_bytes -= size_bytes,
        None => txn.write_record(&key(SOURCE, &digest.0), Some(Bytes::copy_from_slice(source))),
    }
    let mut marker = vec![is_kept.into(), flags.map_or(NO_SHEBANG, |flags| flags.0)];
    put_varint(&mut marker, size_bytes);
    txn.write_record(&key(MARKER, &digest.0), Some(marker.into()));
    if is_kept {
        totals.kept_bytes += size_bytes;
    } else {
        let place = key(QUEUE, &totals.next_number.to_be_bytes());
        txn.write_record(&place, Some(Bytes::copy_from_slice(&digest.0)));
        totals.next_number += 1;
        totals.evictable_bytes += size_bytes;
    }
    if totals.kept_bytes > MAX_LOADED_SCRIPTS_BYTES as u64 {
        return Err(FULL);
    }
    while totals.evictable_bytes > MAX_EVALUATED_SCRIPTS_BYTES as u64 {
        evict_oldest(txn, &mut totals);
    }
    totals.write(txn);
    Ok(())
}

/// A script that was loaded since EVAL stored it only leaves the queue.
fn evict_oldest(txn: &mut Txn, totals: &mut Totals) {
    let place = key(QUEUE, &totals.oldest_number.to_be_bytes());
    let digest = txn.read_record(&place).and_then(|digest| Digest::parse(&digest));
    let digest = digest.expect("the queue has no gaps");
    txn.write_record(&place, None);
    totals.oldest_number += 1;
    if let Some(script) = find(txn, digest).filter(|script| !script.is_kept) {
        txn.write_record(&key(MARKER, &digest.0), None);
        txn.write_record(&key(SOURCE, &digest.0), None);
        totals.evictable_bytes -= script.size_bytes;
    }
}

pub fn flush(txn: &mut Txn) {
    delete_all(txn, b"s");
}

impl Totals {
    fn read(txn: &Txn) -> Self {
        txn.read_record(&key(TOTALS, &[])).map(Reader).map_or_else(Self::default, |mut it| Self {
            kept_bytes: it.varint(),
            evictable_bytes: it.varint(),
            oldest_number: it.varint(),
            next_number: it.varint(),
        })
    }

    fn write(&self, txn: &mut Txn) {
        let mut record = Vec::new();
        let Self { kept_bytes, evictable_bytes, oldest_number, next_number } = *self;
        put_varints(&mut record, [kept_bytes, evictable_bytes, oldest_number, next_number]);
        txn.write_record(&key(TOTALS, &[]), Some(record.into()));
    }
}
