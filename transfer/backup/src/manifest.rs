//! What a backup holds.
//!
//! Invariant: a manifest that is written or read covers every slot exactly once.

use roost_api::{DumpSummary, TenantDefinition};
use roost_redis::slot::SLOT_COUNT;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use crate::{Amount, Error, Result};

/// The format of backups. `docs/formats.md` says when it rises.
pub const FORMAT: u32 = 1;

pub(crate) const MANIFEST: &str = "manifest.json";

/// Stands for the manifest's own checksum while that is computed.
const BLANK: &str = "0000000000000000000000000000000000000000000000000000000000000000";

#[derive(Clone, Serialize, Deserialize)]
pub struct Manifest {
    pub name: String,
    /// The version of the program that wrote it.
    pub roost: String,
    pub started_ms: u64,
    pub tenant: TenantDefinition,
    /// Sorted by slot.
    pub parts: Vec<Part>,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Part {
    #[serde(flatten)]
    pub dump: DumpSummary,
    /// The size and the checksum of the compressed file.
    pub file_bytes: u64,
    pub sha256: String,
}

#[derive(Serialize)]
struct Sealed<'a> {
    format: u32,
    sha256: &'a str,
    #[serde(flatten)]
    manifest: &'a Manifest,
}

/// Read first, since a newer manifest may differ in all else.
#[derive(Deserialize)]
struct Versioned {
    format: u32,
}

#[derive(Deserialize)]
struct Seal {
    sha256: String,
}

impl Part {
    pub fn file(&self) -> String {
        part_file(self.dump.start_slot)
    }
}

pub(crate) fn part_file(start_slot: u32) -> String {
    format!("part-{start_slot:05}.rdb.lz4")
}

pub(crate) fn is_part_file(file: &str) -> bool {
    let number = file.strip_prefix("part-").and_then(|rest| rest.get(..5)?.parse().ok());
    number.is_some_and(|start_slot| part_file(start_slot) == file)
}

pub(crate) fn hex(digest: Sha256) -> String {
    hex::encode(digest.finalize())
}

impl Manifest {
    pub fn keys(&self) -> u64 {
        self.total(|part| part.dump.keys)
    }

    pub fn amount(&self) -> Amount {
        Amount { keys: self.keys(), bytes: self.total(|part| part.dump.stored_bytes) }
    }

    pub fn total(&self, of: impl Fn(&Part) -> u64) -> u64 {
        self.parts.iter().map(of).fold(0, u64::saturating_add)
    }

    pub(crate) fn encode(&self) -> Result<String> {
        self.check_slots(&self.name)?;
        let sealed = Sealed { format: FORMAT, sha256: BLANK, manifest: self };
        let text = serde_json::to_string_pretty(&sealed).expect("a manifest is plain data") + "\n";
        Ok(text.replacen(BLANK, &hex(Sha256::new_with_prefix(&text)), 1))
    }

    /// Errors name `place`.
    pub(crate) fn decode(text: &[u8], place: &str) -> Result<Self> {
        let damaged = |error: serde_json::Error| Error::Damaged(place.into(), error.to_string());
        let Versioned { format } = serde_json::from_slice(text).map_err(damaged)?;
        if format > FORMAT {
            return Err(Error::NewerFormat(place.into(), format));
        }
        let Seal { sha256 } = serde_json::from_slice(text).map_err(damaged)?;
        let blanked = String::from_utf8_lossy(text).replacen(&sha256, BLANK, 1);
        if hex(Sha256::new_with_prefix(blanked)) != sha256 {
            return Err(Error::Damaged(place.into(), "its checksum is wrong".into()));
        }
        let manifest: Self = serde_json::from_slice(text).map_err(damaged)?;
        manifest.check_slots(place).map(|()| manifest)
    }

    fn check_slots(&self, place: &str) -> Result<()> {
        let end = self.parts.iter().try_fold(0, |next, Part { dump, .. }| {
            (dump.start_slot == next && dump.end_slot > next).then_some(dump.end_slot)
        });
        if end == Some(SLOT_COUNT.into()) {
            Ok(())
        } else {
            Err(Error::Damaged(place.into(), "its parts do not hold every slot once".into()))
        }
    }
}
