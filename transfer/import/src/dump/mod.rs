//! Reading a dump file from its start to its checksum, in bounded memory.
//!
//! ```text
//! REDISnnnn | VALKEYnnn   (opcode fields | [deadline] [idle | frequency] type name value)*   0xff checksum:8
//! ```
//! Invariant: checking and loading are the same walk. Only a node finds a member that a value has twice.

mod input;
mod rules;
#[cfg(test)]
mod tests;

use std::io::Read;
use std::sync::atomic::Ordering;

use bytes::Bytes;
use roost_engine::rdb::{Decoder, Fault, Part, code, payload};
use roost_redis::integer;
use roost_redis::limits::{MAX_LIBRARIES_BYTES, MAX_LOADED_SCRIPTS_BYTES};
use roost_redis::rdb::opcode;
use serde::Serialize;

use self::input::Input;
pub use self::rules::{Rules, load_library, size_bytes};
use crate::{Error, Progress, Result, quoted};

/// A survey names no more than this of each kind.
const MAX_NAMED: usize = 20;

/// The way from Redis's append-only files to a dump.
pub const FROM_APPEND_ONLY: &str = "make a dump with `redis-cli --rdb FILE`. If the server is gone, \
    first start one on a copy of its directory: `redis-server --dir COPY --appendonly yes`";

/// What a dump holds.
#[derive(Clone, Debug, Default, Serialize)]
pub struct Survey {
    /// Those that are loaded, so neither expired nor skipped.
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

impl Survey {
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

/// Gets what is to be loaded.
pub trait Visitor {
    /// The most that [`Visitor::end`] wants of a value as it is encoded.
    const ENCODED_BYTES: usize = 0;

    /// A long string comes in several.
    fn part(&mut self, _: &Key, _: Part) -> Result<()> {
        Ok(())
    }

    /// `encoded` starts with the type code.
    fn end(&mut self, _: &Key, _encoded: Option<&[u8]>) -> Result<()> {
        Ok(())
    }

    /// In place of its parts and its end. `whole` has the number of parts and their bytes, if
    /// [`Visitor::end`] would have had it as it is encoded.
    fn expired(&mut self, _: &Key, _whole: Option<(usize, usize)>) -> Result<()> {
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
pub fn check(source: impl Read, progress: &Progress) -> Result<Survey> {
    walk(source, Rules::widest(), progress, &mut ())
}

pub fn walk(
    source: impl Read,
    rules: Rules,
    progress: &Progress,
    visitor: &mut impl Visitor,
) -> Result<Survey> {
    let mut input = Input::new(source, progress);
    let version = version(&mut input)?;
    let mut walk = Walk {
        decoder: Decoder::new(input, u64::MAX).of_version(version),
        rules,
        progress,
        visitor,
        survey: Survey::default(),
        database: 0,
        deadline_ms: None,
        key: None,
        script_bytes: 0,
    };
    match walk.records().and_then(|()| walk.trailer(version)) {
        Ok(()) => Ok(walk.survey),
        Err(Stop::Failed(error)) => Err(error),
        Err(Stop::Fault(Fault::Io(error))) => Err(Error::Io(error)),
        Err(Stop::Fault(fault)) => Err(Error::Damaged {
            offset: walk.decoder.source_mut().offset(),
            key: walk.key.map(|name| quoted(&name)),
            flaw: if let Fault::Corrupt(flaw) = fault {
                flaw
            } else {
                "an impossibly large element"
            },
        }),
    }
}

fn version(input: &mut impl Read) -> Result<u16> {
    let mut head = Vec::new();
    input.take(9).read_to_end(&mut head).map_err(Error::Io)?;
    let digits = head.strip_prefix(b"REDIS").or(head.strip_prefix(b"VALKEY"));
    let number = digits.and_then(|digits| str::from_utf8(digits).ok()?.parse().ok());
    let unpack =
        |tool| format!("this is compressed; pipe it in: {tool} FILE | roost import TENANT -");
    Err(Error::NotADump(match (number, &head[..]) {
        (Some(version), [_, _, _, _, _, _, _, _, _]) if payload::is_known_version(version) => {
            return Ok(version);
        }
        (Some(version), [_, _, _, _, _, _, _, _, _]) => format!(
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
    Fault(Fault),
    Failed(Error),
}

impl From<Fault> for Stop {
    fn from(fault: Fault) -> Self {
        Self::Fault(fault)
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
    rules: Rules,
    progress: &'a Progress,
    visitor: &'a mut V,
    survey: Survey,
    database: u64,
    /// Of the next key.
    deadline_ms: Option<u64>,
    /// Whose value is being read.
    key: Option<Bytes>,
    script_bytes: usize,
}

impl<R: Read, V: Visitor> Walk<'_, R, V> {
    fn records(&mut self) -> Walked {
        loop {
            let decoder = &mut self.decoder;
            let offset = decoder.source_mut().offset();
            let cannot = |what| Err(Error::Unsupported(format!("{what}, at byte {offset}")).into());
            match decoder.byte()? {
                opcode::END => return Ok(()),
                opcode::SELECT => self.database = decoder.length()?,
                opcode::DEADLINE_MS => {
                    let deadline_ms = i64::from_le_bytes(decoder.array()?);
                    self.deadline_ms = (deadline_ms != -1).then(|| deadline_ms.max(0) as u64);
                }
                opcode::DEADLINE_SECONDS => {
                    self.deadline_ms = Some(u64::from(u32::from_le_bytes(decoder.array()?)) * 1000);
                }
                opcode::FREQUENCY => decoder.byte().map(drop)?,
                opcode::IDLE_TIME => decoder.length().map(drop)?,
                opcode::TABLE_SIZES => (0..2).try_for_each(|_| decoder.length().map(drop))?,
                opcode::SLOT_INFO => (0..3).try_for_each(|_| decoder.length().map(drop))?,
                opcode::FIELD => self.field()?,
                opcode::LIBRARY => self.library(offset)?,
                opcode::MODULE_DATA => {
                    let name = decoder.skip_module_data()?;
                    let modules = &mut self.survey.modules;
                    if modules.len() < MAX_NAMED && !modules.contains(&name) {
                        modules.push(name);
                    }
                }
                opcode::EARLY_LIBRARY => return cannot("functions of a prerelease of Redis 7.0"),
                opcode::UNSETTLED => {
                    return cannot("a module's data about a key, or a slot that is being migrated");
                }
                code => self.key(code, offset)?,
            }
        }
    }

    fn field(&mut self) -> Walked {
        let (name, value) = (self.decoder.string()?, self.decoder.string()?);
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

    fn library(&mut self, offset: u64) -> Walked {
        let source = self.decoder.string()?;
        if let Some(objection) = rules::objection_to_library(source.clone()) {
            return self.skip(None, format!("{objection}, at byte {offset}"));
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
        if code > code::ARRAY {
            return Err(Fault::Corrupt("an unknown type").into());
        }
        let name = self.key.insert(self.decoder.string()?).clone();
        let key = Key { table: self.database as u8, name, deadline_ms: self.deadline_ms.take() };
        let is_expired = key.deadline_ms.is_some_and(|deadline| deadline < self.rules.now_ms);
        let mut objection = rules::objection_to_key(self.database, &key.name);
        let mut parts = 0;
        let mut value_bytes = 0;
        let mut failure = None;
        let mut stored_bytes = rules::max_key_bytes(&key.name);

        self.decoder.source_mut().start_copy(code, V::ENCODED_BYTES);
        let mut sink = |part: Part| {
            parts += 1;
            value_bytes += size_bytes(&part);
            stored_bytes += rules::max_stored_bytes(&part);
            if is_expired || objection.is_some() {
                return Ok(());
            }
            objection = self.rules.objection_to_part(&part, value_bytes);
            if objection.is_none() {
                failure = self.visitor.part(&key, part).err();
            }
            // Any fault ends the decoding, and `failure` comes first below.
            if failure.is_some() { Err(Fault::TooLarge) } else { Ok(()) }
        };
        let decoded = match code {
            code::STRING => self.decoder.string_in_pieces(|piece| sink(Part::String(piece))),
            _ => self.decoder.value(code, sink),
        };
        failure.map_or(Ok(()), Err)?;
        match decoded {
            Err(Fault::Unsupported(what)) => objection = Some(what.into()),
            decoded => decoded?,
        }
        self.key = None;
        self.progress.keys.fetch_add(1, Ordering::Relaxed);

        // What these codes mean depends on the server that wrote them.
        let is_portable = !(code::FIRST_EXPIRING_HASH..=code::LAST_EXPIRING_HASH).contains(&code);
        let encoded = self.decoder.source_mut().end_copy().filter(|_| is_portable);
        if is_expired {
            self.survey.expired += 1;
            if objection.is_none() {
                self.visitor.expired(&key, encoded.map(|_| (parts, value_bytes)))?;
            }
        } else if let Some(objection) = objection {
            let name = quoted(&key.name);
            let database = self.database;
            let what = format!("{objection}: {name} in database {database}, at byte {offset}");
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

    fn trailer(&mut self, version: u16) -> Walked {
        const FIRST_WITH_CHECKSUM: u16 = 5;
        /// `redis-cli --rdb -` passes on the mark that ends a diskless transfer.
        const MARK_BYTES: usize = 40;
        let actual = self.decoder.source_mut().checksum();
        // Zero is what `rdbchecksum no` writes.
        if version >= FIRST_WITH_CHECKSUM
            && ![0, actual].contains(&u64::from_le_bytes(self.decoder.array()?))
        {
            return Err(Fault::Corrupt("its checksum does not match what came before").into());
        }
        let mut rest = Vec::new();
        let mut input = self.decoder.source_mut().take(MARK_BYTES as u64 + 1);
        input.read_to_end(&mut rest).map_err(Error::Io)?;
        if rest.is_empty() || rest.len() == MARK_BYTES && rest.iter().all(u8::is_ascii_hexdigit) {
            return Ok(());
        }
        Err(Fault::Corrupt("more follows its end, as in an append-only file or two joined dumps")
            .into())
    }
}
