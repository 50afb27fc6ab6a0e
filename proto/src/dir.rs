//! A role's data directory: locked, stamped with its owner, and with small checksummed files.

use std::fs::{self, File, TryLockError};
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use prost::Message;
use serde::{Deserialize, Serialize};

use crate::cluster::Role;
use crate::{ClusterId, MemberId, format};

const STAMP: &str = "stamp.json";
const LOCK: &str = "lock";

/// A process that was killed holds its lock until the last of its threads has gone.
const LOCK_PATIENCE: Duration = Duration::from_secs(3);

#[derive(Debug, thiserror::Error)]
pub enum DirError {
    #[error("{0} is in use by another roost process; stop that one, or choose another --dir")]
    Locked(PathBuf),
    #[error("{0} holds files that are not this role's; choose an empty or new --dir")]
    Foreign(PathBuf),
    #[error("{path} belongs to a {found}, not a {wanted}; choose another --dir")]
    OtherRole { path: PathBuf, found: String, wanted: &'static str },
    #[error(
        "{0} has format {1} and this roost reads up to {newest}; run a newer roost",
        newest = format::release().newest_format
    )]
    NewerFormat(PathBuf, u32),
    #[error(
        "{0} has format {1}, which this roost no longer writes; upgrade to a release in between first"
    )]
    OlderFormat(PathBuf, u32),
    #[error(
        "{path} belongs to cluster {found}, not to {wanted}; \
         correct --join, or choose an empty --dir"
    )]
    OtherCluster { path: PathBuf, found: ClusterId, wanted: ClusterId },
    #[error("{0} is damaged; start with an empty --dir to rejoin as a new member")]
    Damaged(PathBuf),
    #[error("cannot use {0}: {1}")]
    Io(PathBuf, io::Error),
}

#[derive(Clone, Serialize, Deserialize)]
struct Stamp {
    format: u32,
    role: String,
    member: u64,
    cluster: Option<u64>,
}

pub(crate) struct StampFile {
    path: PathBuf,
    stamp: Mutex<Stamp>,
}

impl StampFile {
    pub(crate) fn format(&self) -> u32 {
        self.stamp.lock().format
    }

    /// Blocks.
    pub(crate) fn raise(&self, format: u32) -> Result<(), DirError> {
        if format > self.format() { self.change(|stamp| stamp.format = format) } else { Ok(()) }
    }

    fn change(&self, edit: impl FnOnce(&mut Stamp)) -> Result<(), DirError> {
        // Readers are on the runtime, and must not wait for the disk.
        static ONE_AT_A_TIME: Mutex<()> = Mutex::new(());
        let _writing = ONE_AT_A_TIME.lock();
        let mut stamp = self.stamp.lock().clone();
        edit(&mut stamp);
        write_stamp(&self.path, &stamp)?;
        *self.stamp.lock() = stamp;
        Ok(())
    }
}

pub struct DataDir {
    path: PathBuf,
    member: MemberId,
    stamp: Arc<StampFile>,
    _lock: File,
}

/// Creates `path` if need be, and holds it for this process until the file is dropped. Blocks.
pub fn lock(path: &Path) -> Result<File, DirError> {
    let failed = |error| DirError::Io(path.into(), error);
    fs::create_dir_all(path).map_err(failed)?;
    let file = File::create(path.join(LOCK)).map_err(failed)?;
    let deadline = Instant::now() + LOCK_PATIENCE;
    loop {
        match file.try_lock() {
            Ok(()) => return Ok(file),
            Err(TryLockError::Error(error)) => return Err(failed(error)),
            Err(_) if Instant::now() >= deadline => return Err(DirError::Locked(path.into())),
            Err(_) => std::thread::sleep(LOCK_PATIENCE / 100),
        }
    }
}

/// Fails if `path` exists and holds anything but `allowed` and what an interrupted start leaves.
pub fn expect_only(path: &Path, allowed: &[&str]) -> Result<(), DirError> {
    let Ok(entries) = fs::read_dir(path) else { return Ok(()) };
    let mut names = entries.flatten().map(|entry| entry.file_name().to_string_lossy().into_owned());
    let harmless = |name: &str| [LOCK, "lost+found"].contains(&name) || name.ends_with(".tmp");
    if names.all(|name| harmless(&name) || allowed.contains(&name.as_str())) {
        Ok(())
    } else {
        Err(DirError::Foreign(path.into()))
    }
}

impl DataDir {
    pub fn open(path: &Path, role: Role) -> Result<Self, DirError> {
        let stamp_path = path.join(STAMP);
        if !stamp_path.exists() {
            expect_only(path, &[])?;
        }
        let lock = lock(path)?;
        let stamp = match read_if_present(&stamp_path)? {
            Some(text) => parse_stamp(&text, &stamp_path)?,
            None => {
                let member = fastrand::u64(1..);
                // The oldest, so that a newcomer can be rolled back with the rest of its cluster.
                let format = format::in_force();
                let stamp = Stamp { format, role: role.name().into(), member, cluster: None };
                write_stamp(&stamp_path, &stamp)?;
                // The directory itself may be new.
                sync_parent(path).map_err(|error| DirError::Io(path.into(), error))?;
                stamp
            }
        };
        if stamp.role != role.name() {
            let (found, wanted) = (stamp.role, role.name());
            return Err(DirError::OtherRole { path: path.into(), found, wanted });
        }
        let member = MemberId(stamp.member);
        let stamp = Arc::new(StampFile { path: stamp_path, stamp: Mutex::new(stamp) });
        format::govern(&stamp)?;
        Ok(Self { path: path.into(), member, stamp, _lock: lock })
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn member(&self) -> MemberId {
        self.member
    }

    pub fn cluster(&self) -> Option<ClusterId> {
        self.stamp.stamp.lock().cluster.map(ClusterId)
    }

    /// Ties the directory to `cluster` for good. Blocks.
    pub fn bind(&self, cluster: ClusterId) -> Result<(), DirError> {
        match self.cluster() {
            Some(found) if found == cluster => Ok(()),
            Some(found) => {
                Err(DirError::OtherCluster { path: self.path.clone(), found, wanted: cluster })
            }
            None => self.stamp.change(|stamp| stamp.cluster = Some(cluster.0)),
        }
    }

    /// Replaces the file `name` atomically and durably. Blocks.
    pub fn save(&self, name: &str, message: &impl Message) -> Result<(), DirError> {
        let mut bytes = message.encode_to_vec();
        bytes.extend(crc32fast::hash(&bytes).to_be_bytes());
        write_atomically(&self.path.join(name), &bytes)
    }

    /// Reads what [`DataDir::save`] wrote. Blocks.
    pub fn load<M: Message + Default>(&self, name: &str) -> Result<Option<M>, DirError> {
        let path = self.path.join(name);
        let Some(bytes) = read_if_present(&path)? else { return Ok(None) };
        let message = bytes
            .split_last_chunk()
            .filter(|(body, checksum)| crc32fast::hash(body).to_be_bytes() == **checksum)
            .and_then(|(body, _)| M::decode(body).ok());
        message.map(Some).ok_or(DirError::Damaged(path))
    }
}

/// Reads the format on its own first, since a newer stamp may have other fields.
fn parse_stamp(text: &[u8], path: &Path) -> Result<Stamp, DirError> {
    #[derive(Deserialize)]
    struct Versioned {
        format: u32,
    }
    let damaged = |_| DirError::Damaged(path.into());
    let Versioned { format } = serde_json::from_slice(text).map_err(damaged)?;
    if format > format::release().newest_format {
        return Err(DirError::NewerFormat(path.into(), format));
    }
    // Raising it here would force the new format on peers. Only format 1 has none that could mind.
    if (2..format::release().oldest_format).contains(&format) {
        return Err(DirError::OlderFormat(path.into(), format));
    }
    serde_json::from_slice(text).map_err(damaged)
}

fn write_stamp(path: &Path, stamp: &Stamp) -> Result<(), DirError> {
    write_atomically(path, &serde_json::to_vec_pretty(stamp).expect("a stamp is plain data"))
}

fn read_if_present(path: &Path) -> Result<Option<Vec<u8>>, DirError> {
    match fs::read(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        result => result.map(Some).map_err(|error| DirError::Io(path.into(), error)),
    }
}

pub fn write_atomically(path: &Path, bytes: &[u8]) -> Result<(), DirError> {
    let write = || {
        let temporary = path.with_added_extension("tmp");
        let mut file = File::create(&temporary)?;
        file.write_all(bytes)?;
        file.sync_all()?;
        fs::rename(&temporary, path)?;
        sync_parent(path)
    };
    write().map_err(|error| DirError::Io(path.into(), error))
}

/// Makes the creation, renaming or removal of `path` durable.
pub fn sync_parent(path: &Path) -> io::Result<()> {
    let path = std::path::absolute(path)?;
    File::open(path.parent().unwrap_or(&path))?.sync_all()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn refusal(path: &Path, role: Role) -> DirError {
        DataDir::open(path, role).err().expect("a refusal")
    }

    #[test]
    fn a_directory_keeps_its_identity_and_refuses_any_other() {
        let temp = tempfile::tempdir().unwrap();
        let dir = DataDir::open(temp.path(), Role::Node).unwrap();
        dir.bind(ClusterId(7)).unwrap();
        assert!(matches!(refusal(temp.path(), Role::Node), DirError::Locked(_)));
        let member = dir.member();
        drop(dir);

        assert!(matches!(refusal(temp.path(), Role::Meta), DirError::OtherRole { .. }));
        let dir = DataDir::open(temp.path(), Role::Node).unwrap();
        assert_eq!(dir.member(), member);
        assert!(matches!(dir.bind(ClusterId(8)), Err(DirError::OtherCluster { .. })));
    }

    #[test]
    fn foreign_files_and_newer_formats_are_left_alone() {
        let temp = tempfile::tempdir().unwrap();
        fs::write(temp.path().join("thesis.txt"), "").unwrap();
        assert!(matches!(refusal(temp.path(), Role::Node), DirError::Foreign(_)));
        fs::write(temp.path().join(STAMP), r#"{"format": 99}"#).unwrap();
        assert!(matches!(refusal(temp.path(), Role::Node), DirError::NewerFormat(_, 99)));
    }

    #[test]
    fn a_damaged_file_is_named() {
        let temp = tempfile::tempdir().unwrap();
        let dir = DataDir::open(temp.path(), Role::Proxy).unwrap();
        dir.save("id", &ClusterId(7)).unwrap();
        assert_eq!(dir.load("id").unwrap(), Some(ClusterId(7)));

        let path = temp.path().join("id");
        let mut bytes = fs::read(&path).unwrap();
        bytes[1] ^= 1;
        fs::write(&path, bytes).unwrap();
        assert!(matches!(dir.load::<ClusterId>("id"), Err(DirError::Damaged(p)) if p == path));
    }
}
