//! The imports under way in a partition. They are in its catalog, so a split's child inherits them.

use super::RequestId;
use crate::codec::{Reader, put_varints};
use crate::error::{Error, Result};

/// How long an import outlasts its latest request. Keys outlive their deadlines for this long
/// after an importer that holds expiry was killed.
const LEASE_MS: u64 = 5 * 60_000;

const MAX_IMPORTS: usize = 128;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Imports(Vec<Import>);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Import {
    id: u64,
    last_number: u64,
    until_ms: u64,
    holds_expiry: bool,
}

impl Imports {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// A source decides when its keys expire: it may have extended one in a write still to come.
    pub fn holds_expiry(&self, now_ms: u64) -> bool {
        self.0.iter().any(|import| import.holds_expiry && now_ms <= import.until_ms)
    }

    pub fn begin(&mut self, id: u64, holds_expiry: bool, now_ms: u64) -> Result<()> {
        self.0.retain(|import| now_ms <= import.until_ms);
        if self.0.iter().all(|import| import.id != id) {
            if self.0.len() == MAX_IMPORTS {
                return Err(Error::new("ERR too many imports into this tenant are under way"));
            }
            self.0.push(Import { id, last_number: 0, until_ms: now_ms + LEASE_MS, holds_expiry });
        }
        Ok(())
    }

    /// Whether the request is still to be run. If so, it counts as run from now on.
    pub fn admit(&mut self, request: RequestId, now_ms: u64) -> Result<bool> {
        let import = self.0.iter_mut().find(|import| import.id == request.import);
        let import = import.ok_or(Error::new("ERR another import has taken this one's place"))?;
        if import.holds_expiry && import.until_ms < now_ms {
            return Err(Error::new(
                "ERR the import was silent for too long, so keys may have expired too early",
            ));
        }
        import.until_ms = import.until_ms.max(now_ms + LEASE_MS);
        let is_new = request.number == RequestId::UNNUMBERED || request.number > import.last_number;
        import.last_number = import.last_number.max(request.number);
        Ok(is_new)
    }

    pub fn end(&mut self, id: u64) {
        self.0.retain(|import| import.id != id);
    }

    pub fn end_all_but(&mut self, id: u64) {
        self.0.retain(|import| import.id == id);
    }

    pub fn encode(&self, out: &mut Vec<u8>) {
        for import in &self.0 {
            put_varints(out, [import.id, import.last_number, import.until_ms]);
            out.push(import.holds_expiry.into());
        }
    }

    /// Reads to the end.
    pub fn decode(reader: &mut Reader) -> Self {
        let mut imports = Vec::new();
        while !reader.is_empty() {
            imports.push(Import {
                id: reader.varint(),
                last_number: reader.varint(),
                until_ms: reader.varint(),
                holds_expiry: reader.byte() != 0,
            });
        }
        Self(imports)
    }
}
