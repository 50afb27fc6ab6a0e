//! Reading a dump file from its start to its checksum, in bounded memory.
//!
//! Invariant: checking and loading are the same walk. Only a node finds a member that a value has twice.

mod input;
mod limits;
#[cfg(test)]
mod tests;

use std::io::Read;
use std::sync::atomic::Ordering;

use bytes::Bytes;
use roost_rdb::file::{self, Record};
use roost_rdb::{Decoder, Error as RdbError, Part, code, is_known_version};
use roost_redis::integer;
use roost_redis::limits::{MAX_LIBRARIES_BYTES, MAX_LOADED_SCRIPTS_BYTES};
use serde::Serialize;

use self::input::Input;
pub use self::limits::{Limits, load_library, size_bytes};
use crate::{Error, Progress, Result, quoted};

/// A survey names no more than this of each kind.
const MAX_NAMED: usize = 20;

/// How to turn Redis's append-only files into a dump.
pub const FROM_APPEND_ONLY: &str = "make a dump with `redis-cli --rdb FILE`. If the server is gone, \
    first start one on a copy of its directory: `redis-server --dir COPY --appendonly yes`";

/// What a dump holds.
#[derive(Clone, Debug, Default, Serialize)]
pub struct DumpStats {
    /// The keys that are loaded: neither expired nor skipped.
    pub keys: u64,
    /// Their names and contents. A tenant counts somewhat more.
    pub data_bytes: u64,
    /// About the most that a tenant counts for them.
    #[serde(skip)]
    pub max_stored_bytes: u64,
    pub expired: u64,
    pub libraries: u64,
    /// Keys and libraries that Roost cannot hold.
    pub skipped: u64,
    /// The first of them, each with its place and the reason.
    pub unsupported: Vec<String>,
    /// Modules that saved data of their own beside the keys. It is left out.
    pub modules: Vec<String>,
    /// The script cache, which Redis 5 and 6 save for replicas.
    #[serde(skip)]
    pub(crate) scripts: Vec<Bytes>,
    #[serde(skip)]
    pub(crate) library_bytes: usize,
    /// The database that the commands after a replica's dump start in.
    #[serde(skip)]
    pub(crate) stream_database: u64,
}

impl DumpStats {
    /// Fails if anything would be skipped.
    pub fn expect_all_supported(&self) -> Result<()> {
        let mut list = self.unsupported.join("\n  ");
        match self.skipped - self.unsupported.len() as u64 {
            0 => {}
            more => list += &format!("\n  and {more} more"),
        }
        match self.skipped {
            0 => Ok(()),
            1 => Err(Error::Unsupported(list)),
            _ => Err(Error::Unsupported(format!("these:\n  {list}"))),
        }
    }
}

pub struct Key {
    pub table: u8,
    pub name: Bytes,
    pub deadline_ms: Option<u64>,
}

/// The size of a decoded value.
pub struct Size {
    pub parts: usize,
    pub bytes: usize,
}

/// Gets what is to be loaded.
pub trait Visitor {
    /// [`Visitor::end`] is given a value's encoded form only up to this size.
    const ENCODED_BYTES: usize = 0;

    /// A long string comes in several parts.
    fn part(&mut self, _: &Key, _: Part) -> Result<()> {
        Ok(())
    }

    /// `encoded` starts with the type code.
    fn end(&mut self, _: &Key, _encoded: Option<&[u8]>) -> Result<()> {
        Ok(())
    }

    /// Called for an expired key, in place of its parts and its end. `whole` is given if
    /// [`Visitor::end`] would have been given the encoded value.
    fn expired(&mut self, _: &Key, _whole: Option<Size>) -> Result<()> {
        Ok(())
    }

    /// In place of [`Visitor::end`], for what Roost cannot hold. Parts of it may have come.
    fn skip(&mut self, _: Option<&Key>, _what: &str) -> Result<()> {
        Ok(())
    }

    fn library(&mut self, _source: Bytes) -> Result<()> {
        Ok(())
    }
}

impl Visitor for () {}

/// Reads a whole dump and writes nothing.
pub fn check(source: impl Read, progress: &Progress) -> Result<DumpStats> {
    walk(source, Limits::widest(), progress, &mut ())
}

pub fn walk(
    source: impl Read,
    limits: Limits,
    progress: &Progress,
    visitor: &mut impl Visitor,
) -> Result<DumpStats> {
    let mut input = Input::new(source, progress);
    let version = version(&mut input)?;
    let mut walk = Walk {
        decoder: Decoder::for_file(input, version),
        limits,
        progress,
        visitor,
        survey: DumpStats::default(),
        database: 0,
        deadline_ms: None,
        key: None,
        script_bytes: 0,
    };
    match walk.records() {
        Ok(()) => Ok(walk.survey),
        Err(Stop::Failed(error)) => Err(error),
        Err(Stop::Rdb(RdbError::Io(error))) => Err(Error::Io(error)),
        Err(Stop::Rdb(error)) => Err(Error::Damaged {
            offset: walk.decoder.source.offset(),
            key: walk.key.map(|name| quoted(&name)),
            flaw: match error {
                RdbError::Corrupt(flaw) => flaw,
                _ => "an impossibly large element",
            },
        }),
    }
}

fn version(input: &mut impl Read) -> Result<u16> {
    let mut head = Vec::new();
    input.take(file::HEADER_BYTES as u64).read_to_end(&mut head).map_err(Error::Io)?;
    let unpack =
        |tool| format!("this is compressed; pipe it in: {tool} FILE | roost import TENANT -");
    Err(Error::NotADump(match (file::version_in(&head), &head[..]) {
        (Some(version), _) if is_known_version(version) => return Ok(version),
        (Some(version), _) => format!(
            "this dump has the format version {version}, and this Roost reads those of Redis up \
             to 8.8 (14) and Valkey up to 9.1 (80)"
        ),
        (_, []) => "this is empty, and not a dump".into(),
        (_, [0x1f, 0x8b, ..]) => unpack("gunzip -c"),
        (_, [0x28, 0xb5, 0x2f, 0xfd, ..]) => unpack("zstdcat"),
        (_, [0xfd, b'7', b'z', b'X', b'Z', ..]) => unpack("xzcat"),
        (_, [b'B', b'Z', b'h', ..]) => unpack("bzcat"),
        (_, [b'P', b'K', 3, 4, ..]) => unpack("unzip -p"),
        (_, [b'*', b'0'..=b'9', ..] | [b'f', b'i', b'l', b'e', b' ', ..]) => {
            format!("this is part of an append-only file, not a dump; {FROM_APPEND_ONLY}")
        }
        _ => format!("this is not a dump of Redis or Valkey: it starts with {}", quoted(&head)),
    }))
}

enum Stop {
    Rdb(RdbError),
    Failed(Error),
}

impl From<RdbError> for Stop {
    fn from(error: RdbError) -> Self {
        Self::Rdb(error)
    }
}

impl From<Error> for Stop {
    fn from(error: Error) -> Self {
        Self::Failed(error)
    }
}

type Walked = std::result::Result<(), Stop>;

struct Walk<'a, R, V> {
    decoder: Decoder<Input<'a, R>>,
    limits: Limits,
    progress: &'a Progress,
    visitor: &'a mut V,
    survey: DumpStats,
    database: u64,
    /// The deadline of the next key.
    deadline_ms: Option<u64>,
    /// The key whose value is being read.
    key: Option<Bytes>,
    script_bytes: usize,
}

impl<R: Read, V: Visitor> Walk<'_, R, V> {
    fn records(&mut self) -> Walked {
        loop {
            let offset = self.decoder.source.offset();
            let record = match self.decoder.record() {
                Err(RdbError::Unsupported(what)) => {
                    return Err(Error::Unsupported(format!("{what}, at byte {offset}")).into());
                }
                record => record?,
            };
            match record {
                Record::End => return Ok(self.decoder.footer(self.decoder.source.checksum())?),
                Record::Select(database) => self.database = database,
                Record::Deadline(deadline_ms) => self.deadline_ms = deadline_ms,
                Record::Key(code) => self.key(code, offset)?,
                Record::Field(name, value) => self.field(&name, value)?,
                Record::Library(source) => self.library(source, offset)?,
                Record::ModuleData(name) => {
                    let modules = &mut self.survey.modules;
                    if modules.len() < MAX_NAMED && !modules.contains(&name) {
                        modules.push(name);
                    }
                }
                Record::Hint => {}
            }
        }
    }

    fn field(&mut self, name: &Bytes, value: Bytes) -> Walked {
        if name == "repl-stream-db" {
            self.survey.stream_database = integer::parse(&value).map_or(0, i64::unsigned_abs);
        } else if name == "aof-base" && value == "1" {
            let what = "only the base of an append-only file, without the writes that came after";
            return Err(Error::NotADump(format!("this is {what}; {FROM_APPEND_ONLY}")).into());
        } else if name == "lua" {
            self.script_bytes += value.len().max(size_of::<Bytes>());
            if self.script_bytes <= MAX_LOADED_SCRIPTS_BYTES {
                self.survey.scripts.push(value);
            }
        }
        Ok(())
    }

    fn library(&mut self, source: Bytes, offset: u64) -> Walked {
        if let Some(refusal) = limits::library_refusal(source.clone()) {
            return self.skip(None, format!("{refusal}, at byte {offset}"));
        }
        if self.survey.library_bytes + source.len() > MAX_LIBRARIES_BYTES {
            let limit = MAX_LIBRARIES_BYTES >> 20;
            return self
                .skip(None, format!("a library beyond {limit} MiB in all, at byte {offset}"));
        }
        self.survey.libraries += 1;
        self.survey.library_bytes += source.len();
        Ok(self.visitor.library(source)?)
    }

    fn key(&mut self, code: u8, offset: u64) -> Walked {
        let name = self.key.insert(self.decoder.string()?).clone();
        let key = Key { table: self.database as u8, name, deadline_ms: self.deadline_ms.take() };
        let is_expired = key.deadline_ms.is_some_and(|deadline| deadline < self.limits.now_ms);
        let mut refusal = limits::key_refusal(self.database, &key.name);
        let mut parts = 0;
        let mut value_bytes = 0;
        let mut stored_bytes = limits::max_key_bytes(&key.name);

        self.decoder.source.start_copy(code, V::ENCODED_BYTES);
        let decoded = self.decoder.value(code, |part| -> Walked {
            parts += 1;
            value_bytes += size_bytes(&part);
            stored_bytes += limits::max_stored_bytes(&part);
            if is_expired || refusal.is_some() {
                return Ok(());
            }
            refusal = self.limits.part_refusal(&part, value_bytes);
            if refusal.is_none() {
                self.visitor.part(&key, part)?;
            }
            Ok(())
        });
        match decoded {
            Err(Stop::Rdb(RdbError::Unsupported(what))) => refusal = Some(what.into()),
            decoded => decoded?,
        }
        self.key = None;
        self.progress.keys.fetch_add(1, Ordering::Relaxed);

        // What these codes mean depends on the server that wrote them.
        let is_portable = !(code::FIRST_EXPIRING_HASH..=code::LAST_EXPIRING_HASH).contains(&code);
        let copy = self.decoder.source.end_copy();
        let encoded = if is_portable { copy } else { None };
        if is_expired {
            self.survey.expired += 1;
            if refusal.is_none() {
                self.visitor.expired(&key, encoded.map(|_| Size { parts, bytes: value_bytes }))?;
            }
        } else if let Some(refusal) = refusal {
            let name = quoted(&key.name);
            let database = self.database;
            let what = format!("{refusal}: {name} in database {database}, at byte {offset}");
            self.skip(Some(&key), what)?;
        } else {
            self.survey.keys += 1;
            self.survey.data_bytes += (key.name.len() + value_bytes) as u64;
            self.survey.max_stored_bytes += stored_bytes as u64;
            self.visitor.end(&key, encoded)?;
        }
        Ok(())
    }

    fn skip(&mut self, key: Option<&Key>, what: String) -> Walked {
        self.visitor.skip(key, &what)?;
        self.survey.skipped += 1;
        if self.survey.unsupported.len() < MAX_NAMED {
            self.survey.unsupported.push(what);
        }
        Ok(())
    }
}
