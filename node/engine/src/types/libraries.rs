//! A partition's function libraries. Each key starts with `Keyspace::PARTITION` and `f`.
//!
//! ```text
//! 'c' library     its source
//! 'f' function    flags:1 digest:40 name library     the key holds the name in lower case
//! 'l' library     size {flags:1 name has_description:1 description}
//! 't'             the sum of the sizes
//! ```
//!
//! The digest is that of the library's source. Numbers are varints, and so are strings' lengths.

use bytes::Bytes;
use roost_redis::limits::MAX_LIBRARIES_BYTES;

use super::scripts::{Digest, Flags, OVERHEAD_BYTES, delete_all, key};
use crate::codec::{Reader, Varint, put_bytes};
use crate::error::{Error, Result};
use crate::txn::Txn;
use crate::{Direction, KeyRange};

const SOURCE: &[u8] = b"fc";
const FUNCTION: &[u8] = b"ff";
const LIBRARY: &[u8] = b"fl";
const TOTAL: &[u8] = b"ft";

/// Redis says this of functions' names too.
pub const BAD_NAME: &str = "Library names can only contain letters, numbers, or underscores(_) \
                            and must be at least one character long";

const FULL: Error = Error::new(
    "ERR the function libraries would be too large; nothing was changed. Delete those not in use",
);

pub fn is_valid_name(name: &[u8]) -> bool {
    !name.is_empty() && name.iter().all(|&byte| byte.is_ascii_alphanumeric() || byte == b'_')
}

pub struct Declaration {
    pub name: Bytes,
    pub description: Option<Bytes>,
    pub flags: Flags,
}

impl Declaration {
    pub fn size_bytes(&self) -> usize {
        3 * self.name.len() + self.description.as_ref().map_or(0, Bytes::len) + OVERHEAD_BYTES
    }
}

pub struct Library {
    pub name: Bytes,
    pub functions: Vec<Declaration>,
    size_bytes: u64,
}

/// What FCALL needs to know.
pub struct Function {
    pub flags: Flags,
    pub digest: Digest,
    pub name: Bytes,
    pub library: Bytes,
}

fn function_key(name: &[u8]) -> Bytes {
    key(FUNCTION, &name.to_ascii_lowercase())
}

pub fn find_function(txn: &Txn, name: &[u8]) -> Option<Function> {
    let mut reader = Reader(txn.read_record(&function_key(name))?);
    let flags = Flags(reader.byte());
    let digest = Digest::parse(&reader.0.split_to(40))?;
    Some(Function { flags, digest, name: reader.bytes(), library: reader.bytes() })
}

pub fn find(txn: &Txn, name: &Bytes) -> Option<Library> {
    txn.read_record(&key(LIBRARY, name)).map(|record| decode(name.clone(), record))
}

/// In the order of their names.
pub fn all(txn: &Txn) -> Vec<Library> {
    let prefix = key(LIBRARY, &[]);
    let records = txn.read_records(&KeyRange::with_prefix(&prefix), Direction::Forward);
    records.map(|(key, record)| decode(key.slice(prefix.len()..), record)).collect()
}

fn decode(name: Bytes, record: Bytes) -> Library {
    let mut reader = Reader(record);
    let size_bytes = reader.varint();
    let mut functions = Vec::new();
    while !reader.is_empty() {
        let flags = Flags(reader.byte());
        let name = reader.bytes();
        let is_described = reader.byte() == 1;
        let description = is_described.then_some(reader.bytes());
        functions.push(Declaration { name, description, flags });
    }
    Library { name, functions, size_bytes }
}

/// The library must exist.
pub fn source(txn: &Txn, name: &[u8]) -> Bytes {
    txn.read_record(&key(SOURCE, name)).expect("a stored library has its source")
}

pub fn check_total(size_bytes: u64) -> Result<()> {
    if size_bytes > MAX_LIBRARIES_BYTES as u64 { Err(FULL) } else { Ok(()) }
}

/// No library may have this name yet.
pub fn insert(txn: &mut Txn, name: &[u8], source: &[u8], functions: &[Declaration]) -> Result<()> {
    let function_bytes = functions.iter().map(|function| function.size_bytes() + name.len());
    let size_bytes = (source.len() + OVERHEAD_BYTES + function_bytes.sum::<usize>()) as u64;
    let total = read_total(txn) + size_bytes;
    check_total(total)?;
    let digest = Digest::of(source);
    let mut library = Varint::new(size_bytes).to_vec();
    for function in functions {
        if find_function(txn, &function.name).is_some() {
            return Err(Error::built(
                [b"ERR Function ", &function.name[..], b" already exists"].concat(),
            ));
        }
        let mut record = [&[function.flags.0], &digest.0[..]].concat();
        put_bytes(&mut record, &function.name);
        put_bytes(&mut record, name);
        txn.write_record(&function_key(&function.name), Some(record.into()));

        library.push(function.flags.0);
        put_bytes(&mut library, &function.name);
        library.push(function.description.is_some().into());
        put_bytes(&mut library, function.description.as_deref().unwrap_or_default());
    }
    txn.write_record(&key(LIBRARY, name), Some(library.into()));
    txn.write_record(&key(SOURCE, name), Some(Bytes::copy_from_slice(source)));
    write_total(txn, total);
    Ok(())
}

pub fn remove(txn: &mut Txn, library: &Library) {
    for function in &library.functions {
        txn.write_record(&function_key(&function.name), None);
    }
    txn.write_record(&key(LIBRARY, &library.name), None);
    txn.write_record(&key(SOURCE, &library.name), None);
    write_total(txn, read_total(txn) - library.size_bytes);
}

pub fn flush(txn: &mut Txn) {
    delete_all(txn, b"f");
}

fn read_total(txn: &Txn) -> u64 {
    txn.read_record(&key(TOTAL, &[])).map_or(0, |record| Reader(record).varint())
}

fn write_total(txn: &mut Txn, total: u64) {
    txn.write_record(&key(TOTAL, &[]), (total > 0).then(|| Varint::new(total).to_vec().into()));
}
