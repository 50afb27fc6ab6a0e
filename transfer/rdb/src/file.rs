//! A dump file: its header, the records around its values, and its footer.
//!
//! ```text
//! REDISnnnn | VALKEYnnn   (opcode fields | [deadline] [idle | frequency] type name value)*   0xff checksum:8
//! ```

use std::io::{self, Read, Write};

use bytes::Bytes;

use crate::{CHECKSUM, Decoder, Digest, Error, Result, WRITTEN_VERSION, code, ensure, opcode};

pub const HEADER_BYTES: usize = 9;

const EARLY_LIBRARY: &str = "functions of a prerelease of Redis 7.0";
const KEY_METADATA: &str = "a module's data about a key, or a slot that is being migrated";

pub enum Record {
    /// The database of the keys that follow.
    Select(u64),
    /// The next key's deadline, in Unix milliseconds.
    Deadline(Option<u64>),
    /// A type code. The key's name and its value follow.
    Key(u8),
    /// A named fact about the file or its server.
    Field(Bytes, Bytes),
    /// The source of a function library.
    Library(Bytes),
    /// The name of a module whose own data was skipped.
    ModuleData(String),
    /// A size or an eviction statistic, which was skipped.
    Hint,
    /// The footer follows.
    End,
}

/// The format's version, if `header` is that of a dump.
pub fn version_in(header: &[u8]) -> Option<u16> {
    let header = header.get(..HEADER_BYTES)?;
    let digits = header.strip_prefix(b"REDIS").or(header.strip_prefix(b"VALKEY"))?;
    str::from_utf8(digits).ok()?.parse().ok()
}

impl<R: Read> Decoder<R> {
    /// `source` starts after the header. Strings of any length are read in bounded memory.
    pub fn for_file(source: R, version: u16) -> Self {
        Self { version, splits_strings: true, ..Self::new(source, u64::MAX) }
    }

    /// Nothing can be read after an unsupported record.
    pub fn record(&mut self) -> Result<Record> {
        Ok(match self.byte()? {
            opcode::END => Record::End,
            opcode::SELECT => Record::Select(self.length()?),
            opcode::DEADLINE_MS => match i64::from_le_bytes(self.array()?) {
                -1 => Record::Deadline(None),
                deadline_ms => Record::Deadline(Some(deadline_ms.max(0) as u64)),
            },
            opcode::DEADLINE_SECONDS => {
                Record::Deadline(Some(u64::from(u32::from_le_bytes(self.array()?)) * 1000))
            }
            opcode::FREQUENCY => self.byte().map(|_| Record::Hint)?,
            opcode::IDLE_TIME => self.hint(1)?,
            opcode::TABLE_SIZES => self.hint(2)?,
            opcode::SLOT_INFO => self.hint(3)?,
            opcode::FIELD => Record::Field(self.string()?, self.string()?),
            opcode::LIBRARY => Record::Library(self.string()?),
            opcode::MODULE_DATA => Record::ModuleData(self.skip_module_data()?),
            opcode::EARLY_LIBRARY => return Err(Error::Unsupported(EARLY_LIBRARY)),
            opcode::KEY_METADATA => return Err(Error::Unsupported(KEY_METADATA)),
            code @ ..=code::ARRAY => Record::Key(code),
            _ => return Err(Error::Corrupt("an unknown type")),
        })
    }

    fn hint(&mut self, numbers: usize) -> Result<Record> {
        (0..numbers).try_for_each(|_| self.length().map(drop)).map(|()| Record::Hint)
    }

    /// Checks all that follows [`Record::End`]. `checksum` is that of the file up to there.
    pub fn footer(&mut self, checksum: u64) -> Result<()> {
        const FIRST_VERSION_WITH_CHECKSUM: u16 = 5;
        /// `redis-cli --rdb -` passes on the mark that ends a diskless transfer.
        const MARK_BYTES: usize = 40;
        if self.version >= FIRST_VERSION_WITH_CHECKSUM {
            // Zero is what `rdbchecksum no` writes.
            let stored = u64::from_le_bytes(self.array()?);
            ensure(
                [0, checksum].contains(&stored),
                "its checksum does not match what came before",
            )?;
        }
        let mut rest = Vec::new();
        let mut input = self.source.by_ref().take(MARK_BYTES as u64 + 1);
        input.read_to_end(&mut rest).map_err(Error::Io)?;
        let is_mark = rest.len() == MARK_BYTES && rest.iter().all(u8::is_ascii_hexdigit);
        let flaw = "more follows its end, as in an append-only file or two joined dumps";
        ensure(rest.is_empty() || is_mark, flaw)
    }
}

/// Puts a header and a footer around records. It does not own its output, so a clone of it is a
/// point to go back to.
#[derive(Clone)]
pub struct FileWriter(Digest);

impl FileWriter {
    pub fn begin(out: &mut impl Write) -> io::Result<Self> {
        let mut writer = Self(CHECKSUM.digest());
        writer.write(out, format!("REDIS{WRITTEN_VERSION:04}").as_bytes()).map(|()| writer)
    }

    pub fn write(&mut self, out: &mut impl Write, records: &[u8]) -> io::Result<()> {
        self.0.update(records);
        out.write_all(records)
    }

    pub fn end(mut self, out: &mut impl Write) -> io::Result<()> {
        self.write(out, &[opcode::END])?;
        out.write_all(&self.0.finalize().to_le_bytes())
    }
}
