//! The header and the end that make a node's records an RDB file.

use std::io::{self, Write};

use roost_redis::rdb::{CHECKSUM, Digest, opcode};

/// Redis 7.2's version, which later ones and Valkey load too.
const HEADER: &[u8] = b"REDIS0011";

/// Is given the writer with each call, so that a copy of it is a point to go back to.
#[derive(Clone)]
pub struct Framing(Digest);

impl Framing {
    pub fn begin(out: &mut impl Write) -> io::Result<Self> {
        let mut framing = Self(CHECKSUM.digest());
        framing.write(out, HEADER).map(|()| framing)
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
