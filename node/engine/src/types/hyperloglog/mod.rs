//! HyperLogLogs, as strings with Redis's bytes, so that GET and SET carry them to and from Redis.
//!
//! ```text
//! "HYLL"  encoding:1  unused:3  count:8  registers
//! ```
//! The count is a little-endian cache, stale if its top bit is set. There are 16,384 registers.
//! Dense (encoding 0), each takes six bits, lowest bit first; for encoding 1 see [`sparse`].
//!
//! Clients can SET any bytes, so nothing here may trust them.

mod registers;
mod sparse;

pub use registers::Registers;
use registers::{DENSE_BYTES, REGISTER_BITS, REGISTER_MASK};
use sparse::{Raised, Sparse};

use super::string::Editor;
use crate::error::{Error, Result};
use crate::txn::Txn;

const HEADER_BYTES: usize = 16;
const ENCODING_AT: usize = 4;
const COUNT_AT: usize = 8;

const DENSE: u8 = 0;
const SPARSE: u8 = 1;

const STALE: u64 = 1 << 63;

/// Far beyond any valid encoding. It bounds what editing a corrupt one can cost.
const MAX_READ_SPARSE_BYTES: usize = 1 << 20;

/// What unpacking the registers, and then uniting or estimating them, counts for.
const UNPACKED_ELEMENTS: usize = 200;

/// Finding a sparse register walks half of the runs, on average.
const WALKED_BYTES_PER_ELEMENT: usize = 128;

const CORRUPT: Error = Error::new("INVALIDOBJ Corrupted HLL object detected");

pub struct HyperLogLog<'k> {
    string: Editor<'k>,
    header: [u8; HEADER_BYTES],
    /// Dense registers stay in `string`, where an edit reads and writes only their chunk.
    sparse: Option<Sparse>,
    changed: bool,
}

impl<'k> HyperLogLog<'k> {
    /// A missing key opens as an empty one.
    pub fn open(txn: &mut Txn, key: &'k [u8]) -> Result<Self> {
        let mut string = Editor::open(txn, key)?;
        if !string.existed() {
            let header = *b"HYLL\x01\0\0\0\0\0\0\0\0\0\0\0";
            return Ok(Self { string, header, sparse: Some(Sparse::empty()), changed: false });
        }
        let header: [u8; HEADER_BYTES] = string.read(txn, 0);
        let encoding = header.starts_with(b"HYLL").then_some(header[ENCODING_AT]);
        let sparse = match (encoding, string.len().checked_sub(HEADER_BYTES)) {
            (Some(DENSE), Some(DENSE_BYTES)) => None,
            (Some(SPARSE), Some(..=MAX_READ_SPARSE_BYTES)) => {
                Some(Sparse(string.read_to_end(txn, HEADER_BYTES)))
            }
            (Some(SPARSE), Some(_)) => return Err(CORRUPT),
            _ => return Err(Error::new("WRONGTYPE Key is not a valid HyperLogLog string value.")),
        };
        Ok(Self { string, header, sparse, changed: false })
    }

    pub fn existed(&self) -> bool {
        self.string.existed()
    }

    pub fn is_dense(&self) -> bool {
        self.sparse.is_none()
    }

    pub fn add(&mut self, txn: &Txn, element: &[u8]) -> Result<()> {
        let (index, rank) = registers::place(element);
        self.raise(txn, index, rank)
    }

    pub fn registers(&mut self, txn: &Txn) -> Result<Registers> {
        txn.meter.visit(UNPACKED_ELEMENTS);
        match &self.sparse {
            Some(sparse) => sparse.registers(),
            None => Ok(Registers::from_dense(&self.string.read(txn, HEADER_BYTES))),
        }
    }

    /// Takes on `union`, which must include this one's own registers.
    pub fn merge(&mut self, txn: &Txn, union: &Registers, dense: bool) -> Result<()> {
        self.mark_stale();
        if dense {
            return self.write_dense(txn, union);
        }
        union.nonzero().try_for_each(|(index, rank)| self.raise(txn, index, rank))
    }

    /// The estimate, which it caches. Only corrupt registers make it negative.
    pub fn count(&mut self, txn: &Txn) -> Result<i64> {
        if self.cached_count() & STALE != 0 {
            let estimate = self.registers(txn)?.estimate();
            self.cache_count(estimate as u64);
        }
        Ok(self.cached_count() as i64)
    }

    pub fn mark_stale(&mut self) {
        self.cache_count(self.cached_count() | STALE);
    }

    /// Stores it if it has changed, and says whether it had.
    pub fn save(mut self, txn: &mut Txn) -> Result<bool> {
        if !self.changed {
            return Ok(false);
        }
        match self.sparse {
            Some(sparse) => self.string.replace([&self.header[..], &sparse.0].concat().into()),
            None => self.string.write(txn, 0, &self.header)?,
        }
        self.string.save(txn).map(|()| true)
    }

    fn raise(&mut self, txn: &Txn, index: usize, rank: u8) -> Result<()> {
        let walked_bytes = self.sparse.as_ref().map_or(0, |sparse| sparse.0.len());
        txn.meter.visit(walked_bytes / WALKED_BYTES_PER_ELEMENT);
        txn.check_limits()?;
        let raised =
            match self.sparse.as_mut().map(|sparse| sparse.raise(index, rank)).transpose()? {
                None => self.raise_dense(txn, index, rank)?,
                Some(Raised::Yes) => true,
                Some(Raised::AlreadyAsHigh) => false,
                Some(Raised::DoesNotFit) => {
                    let registers = self.registers(txn)?;
                    self.write_dense(txn, &registers)?;
                    self.raise_dense(txn, index, rank)?;
                    true
                }
            };
        if raised {
            self.mark_stale();
        }
        Ok(())
    }

    fn raise_dense(&mut self, txn: &Txn, index: usize, rank: u8) -> Result<bool> {
        let at = HEADER_BYTES + index * REGISTER_BITS / 8;
        let shift = index * REGISTER_BITS % 8;
        let window = u16::from_le_bytes(self.string.read(txn, at));
        let old = (window >> shift) as u8 & REGISTER_MASK;
        if old < rank {
            let window = (window ^ u16::from(old ^ rank) << shift).to_le_bytes();
            self.string.write(txn, at, &window[..(shift + REGISTER_BITS).div_ceil(8)])?;
        }
        Ok(old < rank)
    }

    fn write_dense(&mut self, txn: &Txn, registers: &Registers) -> Result<()> {
        if self.sparse.take().is_some() {
            self.header[ENCODING_AT] = DENSE;
            self.string.replace(self.header.to_vec().into());
        }
        self.string.write(txn, HEADER_BYTES, &registers.to_dense())
    }

    fn cached_count(&self) -> u64 {
        u64::from_le_bytes(*self.header.last_chunk().expect("the header ends in the count"))
    }

    fn cache_count(&mut self, count: u64) {
        self.header[COUNT_AT..].copy_from_slice(&count.to_le_bytes());
        self.changed = true;
    }
}
