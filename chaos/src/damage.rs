//! What can happen to a member's files behind its back.

use std::fs;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use fastrand::Rng;

use crate::machine::files_under;

const BLOCK_BYTES: u64 = 4096;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Harm {
    FlipBit,
    ZeroBlock,
    Truncate,
    Delete,
}

impl Harm {
    pub const ALL: [Self; 4] = [Self::FlipBit, Self::ZeroBlock, Self::Truncate, Self::Delete];

    /// `at` is the offset of a byte that it hits.
    pub fn apply(self, path: &Path, at: u64) -> Result<()> {
        let file = fs::File::options().read(true).write(true).open(path)?;
        match self {
            Self::FlipBit => {
                let mut byte = [0];
                file.read_exact_at(&mut byte, at)?;
                file.write_all_at(&[byte[0] ^ 0x10], at)?;
            }
            Self::ZeroBlock => {
                let start = at - at % BLOCK_BYTES;
                let length = BLOCK_BYTES.min(file.metadata()?.len() - start);
                file.write_all_at(&vec![0; length as usize], start)?;
            }
            Self::Truncate => file.set_len(at)?,
            Self::Delete => fs::remove_file(path)?,
        }
        Ok(())
    }
}

/// Without the zeros that a log writes ahead.
pub fn used_bytes(path: &Path) -> u64 {
    let bytes = fs::read(path).unwrap_or_default();
    bytes.iter().rposition(|&byte| byte != 0).map_or(0, |last| last as u64 + 1)
}

/// Such as `sst`, `MANIFEST` or `log-end`.
fn kind_of(path: &Path) -> String {
    let name = path.file_name().unwrap_or_default().to_string_lossy();
    name.trim_matches(|it: char| it.is_ascii_digit() || it == '.' || it == '-').into()
}

/// The member's files that hold anything, by their kind.
pub fn files_of_kind(dir: &Path, kind: &str) -> Result<Vec<PathBuf>> {
    let files = files_under(dir)?.into_iter();
    Ok(files.filter(|file| kind_of(file) == kind && used_bytes(file) > 0).collect())
}

/// Any file of the first of `kinds` that the member has, and a byte in it: every other time its last.
pub fn choose(dir: &Path, kinds: &[&str], rng: &mut Rng) -> Result<(PathBuf, u64)> {
    let mut candidates = kinds.iter().flat_map(|kind| files_of_kind(dir, kind));
    let file = candidates.find_map(|files| rng.choice(files)).context("it has no such file")?;
    let last = used_bytes(&file).saturating_sub(1);
    Ok((file, if rng.bool() { last } else { rng.u64(..=last) }))
}

pub fn copy_dir(from: &Path, to: &Path) -> Result<()> {
    let _ = fs::remove_dir_all(to);
    fs::create_dir_all(to)?;
    for file in files_under(from)? {
        let copy = to.join(file.strip_prefix(from)?);
        fs::create_dir_all(copy.parent().unwrap_or(to))?;
        fs::copy(file, copy)?;
    }
    Ok(())
}
