//! Finds the damaged blob file, which RocksDB's own error does not name.
//!
//! ```text
//! file    header:30 record... footer:32
//! record  key_length:8 value_length:8 expiration:8 header_crc:4 blob_crc:4 key value
//! ```

use std::path::{Path, PathBuf};

use bytes::Buf;

const FILE_HEADER_BYTES: usize = 30;
const FILE_FOOTER_BYTES: usize = 32;
const CHECKED_HEADER_BYTES: usize = 24;

/// Reads every blob file, so it is only for a node that is about to stop.
pub fn find_damaged(dir: &Path) -> Option<PathBuf> {
    let paths = std::fs::read_dir(dir).ok()?.flatten().map(|entry| entry.path());
    let mut blobs: Vec<_> =
        paths.filter(|path| path.extension().is_some_and(|it| it == "blob")).collect();
    // The newest may be half written, so it is suspected last.
    blobs.sort();
    blobs.into_iter().find(|path| std::fs::read(path).is_ok_and(|file| verify(&file).is_none()))
}

fn verify(file: &[u8]) -> Option<()> {
    let mut records = file.get(FILE_HEADER_BYTES..file.len().checked_sub(FILE_FOOTER_BYTES)?)?;
    while !records.is_empty() {
        let mut header = records.split_off(..CHECKED_HEADER_BYTES + 8)?;
        let checked = header.split_off(..CHECKED_HEADER_BYTES)?;
        let mut lengths = checked;
        let blob = records
            .split_off(..lengths.get_u64_le().checked_add(lengths.get_u64_le())? as usize)?;
        (header.get_u32_le() == masked_crc(checked) && header.get_u32_le() == masked_crc(blob))
            .then_some(())?;
    }
    Some(())
}

fn masked_crc(bytes: &[u8]) -> u32 {
    crc32c::crc32c(bytes).rotate_right(15).wrapping_add(0xa282_ead8)
}
