//! The bytes of a dump: buffered, counted and checksummed.

use std::io::{self, Read};
use std::sync::atomic::Ordering;

use roost_rdb::{CHECKSUM, Digest};

use crate::Progress;

const BUFFER_BYTES: usize = 128 << 10;

pub struct Input<'a, R> {
    source: R,
    progress: &'a Progress,
    buffer: Vec<u8>,
    /// `buffer[taken..filled]` is still to be read.
    taken: usize,
    filled: usize,
    /// These two cover what came before the buffer.
    passed_bytes: u64,
    digest: Digest,
    copy: Vec<u8>,
    /// How much more is copied. `None` once that was not enough.
    copy_room: Option<usize>,
}

impl<'a, R: Read> Input<'a, R> {
    pub fn new(source: R, progress: &'a Progress) -> Self {
        Self {
            source,
            progress,
            buffer: vec![0; BUFFER_BYTES],
            taken: 0,
            filled: 0,
            passed_bytes: 0,
            digest: CHECKSUM.digest(),
            copy: Vec::new(),
            copy_room: None,
        }
    }

    pub fn offset(&self) -> u64 {
        self.passed_bytes + self.taken as u64
    }

    /// The checksum of all that has been read.
    pub fn checksum(&self) -> u64 {
        let mut digest = self.digest.clone();
        digest.update(&self.buffer[..self.taken]);
        digest.finalize()
    }

    pub fn start_copy(&mut self, first: u8, most_bytes: usize) {
        self.copy.clear();
        self.copy.push(first);
        self.copy_room = Some(most_bytes);
    }

    /// All that was read since [`Input::start_copy`], unless that was too much.
    pub fn end_copy(&mut self) -> Option<&[u8]> {
        self.copy_room.take().map(|_| &self.copy[..])
    }
}

impl<R: Read> Read for Input<'_, R> {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        if self.taken == self.filled {
            self.digest.update(&self.buffer[..self.filled]);
            self.passed_bytes += self.filled as u64;
            self.taken = 0;
            self.filled = 0;
            self.filled = self.source.read(&mut self.buffer)?;
            self.progress.bytes.fetch_add(self.filled as u64, Ordering::Relaxed);
        }
        let length = out.len().min(self.filled - self.taken);
        let bytes = &self.buffer[self.taken..][..length];
        out[..length].copy_from_slice(bytes);
        self.taken += length;
        self.copy_room = self.copy_room.and_then(|room| room.checked_sub(length));
        if self.copy_room.is_some() {
            self.copy.extend_from_slice(bytes);
        }
        Ok(length)
    }
}
