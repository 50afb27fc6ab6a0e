//! A queue of bytes on disk, for one writer and one reader.
//!
//! A source drops a replica that does not read, so its writes wait here while the tenant is behind.

use std::collections::VecDeque;
use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::time::Duration;

use bytes::BytesMut;
use parking_lot::{Condvar, Mutex};

/// Space comes back in steps of this.
const FILE_BYTES: u64 = 16 << 20;
const READ_BYTES: u64 = 256 << 10;

#[derive(Default)]
pub struct Spool {
    queue: Mutex<Queue>,
    has_grown: Condvar,
}

#[derive(Default)]
struct Queue {
    /// Each holds the bytes between two multiples of its size, and has no name.
    files: VecDeque<File>,
    written: u64,
    read: u64,
}

impl Spool {
    pub fn written(&self) -> u64 {
        self.queue.lock().written
    }

    pub fn write(&self, mut bytes: &[u8]) -> io::Result<()> {
        let mut queue = self.queue.lock();
        while !bytes.is_empty() {
            let at = queue.written % FILE_BYTES;
            if at == 0 {
                queue.files.push_back(tempfile::tempfile()?);
            }
            let (now, later) = bytes.split_at(bytes.len().min((FILE_BYTES - at) as usize));
            queue.files.back().expect("a file with room").write_all_at(now, at)?;
            queue.written += now.len() as u64;
            bytes = later;
        }
        self.has_grown.notify_one();
        Ok(())
    }

    /// Appends to `out`, and returns how much. Waits up to `timeout` for anything to come.
    pub fn read(&self, out: &mut BytesMut, timeout: Duration) -> io::Result<u64> {
        let mut queue = self.queue.lock();
        self.has_grown.wait_while_for(&mut queue, |queue| queue.read == queue.written, timeout);
        let at = queue.read % FILE_BYTES;
        let length = (queue.written - queue.read).min(FILE_BYTES - at).min(READ_BYTES);
        if length > 0 {
            let start = out.len();
            out.resize(start + length as usize, 0);
            queue.files[0].read_exact_at(&mut out[start..], at)?;
            queue.read += length;
            if at + length == FILE_BYTES {
                queue.files.pop_front();
            }
        }
        Ok(length)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn bytes_keep_their_order_across_files_and_read_files_go() {
        let spool = Spool::default();
        let mut read = BytesMut::new();
        let portion = Vec::from_iter(0..251).repeat(40_000);
        for _ in 0..4 {
            spool.write(&portion).unwrap();
            while spool.read(&mut read, Duration::ZERO).unwrap() > 0 {}
            assert!(read.split() == portion);
        }
        assert_eq!(spool.queue.lock().files.len(), 1);
    }
}
