//! The file that says whose a directory is, and in which format. It is kept twice, since nothing
//! else records that.

use std::io;
use std::path::{Path, PathBuf};

use parking_lot::Mutex;
use roost_net::format;
use roost_proto::cluster::Role;
use roost_runtime::random;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::{DirError, read_if_present, sync_parent, write_atomically};

pub(super) const STAMP: &str = "stamp.json";
pub(super) const COPY: &str = "stamp-copy.json";

/// Every format from 2 on has this field: the CRC-32 of the others, sorted and without spaces.
const CHECKSUM: &str = "checksum";

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(super) struct Stamp {
    pub format: u32,
    pub role: String,
    pub member: u64,
    pub cluster: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub damage: Option<Damage>,
}

/// The member has given its directory up.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(super) struct Damage {
    pub reason: String,
    /// The id that it is to rejoin under.
    pub successor: u64,
}

pub(super) struct StampFile {
    dir: PathBuf,
    stamp: Mutex<Stamp>,
}

impl StampFile {
    pub(super) fn exists_in(dir: &Path) -> bool {
        dir.join(STAMP).exists() || dir.join(COPY).exists()
    }

    /// Makes one if there is none, and mends either file from the other. Blocks.
    pub(super) fn open(dir: &Path, role: Role) -> Result<Self, DirError> {
        let [first, copy] = [STAMP, COPY].map(|name| read(&dir.join(name)));
        let is_whole =
            matches!((&first, &copy), (Ok(Some(first)), Ok(Some(copy))) if first == copy);
        let stamp = match (first, copy) {
            (Ok(Some(stamp)), _) | (Ok(None) | Err(DirError::Damaged(_)), Ok(Some(stamp))) => stamp,
            (Err(error), _) | (_, Err(error)) => return Err(error),
            (Ok(None), Ok(None)) => {
                // The directory itself may be new.
                sync_parent(dir).map_err(|error| DirError::Io(dir.into(), error))?;
                Stamp {
                    // The oldest, so that a newcomer can be rolled back with the rest of its cluster.
                    format: format::in_force(),
                    role: role.name().into(),
                    member: random::u64(1..),
                    cluster: None,
                    damage: None,
                }
            }
        };
        if stamp.role != role.name() {
            let wanted = role.name();
            return Err(DirError::OtherRole { path: dir.into(), found: stamp.role, wanted });
        }
        let file = Self { dir: dir.into(), stamp: Mutex::new(stamp) };
        if !is_whole {
            file.change(|_| ())?;
        }
        Ok(file)
    }

    pub(super) fn get(&self) -> Stamp {
        self.stamp.lock().clone()
    }

    /// Blocks.
    pub(super) fn change(&self, edit: impl FnOnce(&mut Stamp)) -> Result<(), DirError> {
        // Readers are on the runtime, and must not wait for the disk.
        static ONE_AT_A_TIME: Mutex<()> = Mutex::new(());
        let _writing = ONE_AT_A_TIME.lock();
        let mut stamp = self.get();
        edit(&mut stamp);
        let mut fields = serde_json::to_value(&stamp).expect("a stamp is plain data");
        fields[CHECKSUM] = checksum(&fields).into();
        let text = format!("{fields:#}\n");
        // The copy is never behind, so falling back on it undoes nothing.
        for name in [COPY, STAMP] {
            write_atomically(&self.dir.join(name), text.as_bytes())?;
        }
        *self.stamp.lock() = stamp;
        Ok(())
    }
}

impl format::Stamp for StampFile {
    fn format(&self) -> u32 {
        self.stamp.lock().format
    }

    fn raise(&self, format: u32) -> io::Result<()> {
        if format > self.format() {
            self.change(|stamp| stamp.format = format).map_err(io::Error::other)?;
        }
        Ok(())
    }
}

fn checksum(fields: &Value) -> u32 {
    let mut sorted = fields.clone();
    sorted.sort_all_objects();
    crc32fast::hash(sorted.to_string().as_bytes())
}

/// Looks at the format before the other fields, since a newer stamp may have others.
fn read(path: &Path) -> Result<Option<Stamp>, DirError> {
    let Some(text) = read_if_present(path)? else { return Ok(None) };
    let damaged = || DirError::Damaged(path.into());
    let mut fields: Value = serde_json::from_slice(&text).map_err(|_| damaged())?;
    let stated = fields.as_object_mut().and_then(|fields| fields.remove(CHECKSUM));
    if stated.as_ref().is_some_and(|stated| *stated != checksum(&fields)) {
        return Err(damaged());
    }
    let format = serde_json::from_value(fields["format"].clone()).map_err(|_| damaged())?;
    match format {
        _ if format > format::release().newest_format => {
            return Err(DirError::NewerFormat(path.into(), format));
        }
        1 => {}
        _ if stated.is_none() => return Err(damaged()),
        // Raising it here would force the new format on peers. A format 1 cluster is upgraded whole.
        _ if format < format::release().oldest_format => {
            return Err(DirError::OlderFormat(path.into(), format));
        }
        _ => {}
    }
    serde_json::from_value(fields).map(Some).map_err(|_| damaged())
}
