//! A role's data directory: locked, stamped with its owner, and with small checksummed files.

mod damage;
pub mod runs;
mod stamp;
mod watchdog;

use std::fs::{File, TryLockError};
use std::io::Write;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;
use std::{fs, io};

pub use damage::{OnDamage, REJOIN_FILE};
use prost::Message;
use roost_net::format;
use roost_proto::cluster::Role;
use roost_proto::{ClusterId, MemberId};
use roost_runtime::time::Instant;
use roost_runtime::{fatal, thread};
use runs::Runs;
use stamp::StampFile;
pub use watchdog::Watchdog;

const LOCK: &str = "lock";

/// A process that was killed holds its lock until the last of its threads has gone.
const LOCK_TIMEOUT: Duration = Duration::from_secs(3);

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
    #[error(
        "{0} is damaged, and so is its copy; start with an empty --dir to rejoin as a new member"
    )]
    Damaged(PathBuf),
    #[error("cannot use {0}: {1}")]
    Io(PathBuf, io::Error),
}

pub struct DataDir {
    path: PathBuf,
    member: MemberId,
    stamp: Arc<StampFile>,
    on_damage: OnDamage,
    pub runs: Runs,
    pub watchdog: Watchdog,
    _lock: File,
}

/// Creates `path` if need be, and holds it for this process until the file is dropped. Blocks.
pub fn lock(path: &Path) -> Result<File, DirError> {
    let failed = |error| DirError::Io(path.into(), error);
    fs::create_dir_all(path).map_err(failed)?;
    let file = File::create(path.join(LOCK)).map_err(failed)?;
    let deadline = Instant::now() + LOCK_TIMEOUT;
    loop {
        match file.try_lock() {
            Ok(()) => return Ok(file),
            Err(TryLockError::Error(error)) => return Err(failed(error)),
            Err(_) if Instant::now() >= deadline => return Err(DirError::Locked(path.into())),
            Err(_) => thread::sleep(LOCK_TIMEOUT / 100),
        }
    }
}

/// Fails if `path` exists and holds anything but `allowed` and what an interrupted start leaves.
pub fn expect_only(path: &Path, allowed: &[&str]) -> Result<(), DirError> {
    let Ok(entries) = fs::read_dir(path) else { return Ok(()) };
    let mut names = entries.flatten().map(|entry| entry.file_name().to_string_lossy().into_owned());
    let harmless = |name: &str| [LOCK, "lost+found"].contains(&name) || name.ends_with(".tmp");
    let is_own = names.all(|name| harmless(&name) || allowed.contains(&name.as_str()));
    if is_own { Ok(()) } else { Err(DirError::Foreign(path.into())) }
}

impl DataDir {
    pub fn open(path: &Path, role: Role, on_damage: OnDamage) -> Result<Self, DirError> {
        if !StampFile::exists_in(path) {
            expect_only(path, &[])?;
        }
        let lock = lock(path)?;
        let stamp = Arc::new(StampFile::open(path, role)?);
        format::register_stamp(stamp.clone()).map_err(|error| DirError::Io(path.into(), error))?;
        let dir = Self {
            path: path.into(),
            member: MemberId(stamp.get().member),
            stamp,
            on_damage,
            runs: Runs::default(),
            watchdog: Watchdog::default(),
            _lock: lock,
        };
        match (on_damage, dir.stamp.get().damage) {
            (OnDamage::Rejoin, _) => fatal::allow_restart(),
            (OnDamage::Stop, Some(damage)) => dir.give_up(damage.reason),
            _ => {}
        }
        Ok(dir)
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn member(&self) -> MemberId {
        self.member
    }

    pub fn cluster(&self) -> Option<ClusterId> {
        self.stamp.get().cluster.map(ClusterId)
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
        write_atomically(&self.path.join(name), &add_checksum(message.encode_to_vec()))
    }

    /// Reads what [`DataDir::save`] wrote, and [gives up](DataDir::give_up) if that is damaged. Blocks.
    pub fn load<M: Message + Default>(&self, name: &str) -> Result<Option<M>, DirError> {
        self.read(name, !self.accepts_loss())
    }

    /// [`DataDir::load`] for a file that the member can do without. A damaged one counts as absent.
    pub fn load_hint<M: Message + Default>(&self, name: &str) -> Result<Option<M>, DirError> {
        self.read(name, false)
    }

    fn read<M: Message + Default>(&self, name: &str, vital: bool) -> Result<Option<M>, DirError> {
        let path = self.path.join(name);
        let Some(bytes) = read_if_present(&path)? else { return Ok(None) };
        let message = strip_checksum(&bytes).and_then(|body| M::decode(body).ok());
        if message.is_none() {
            if vital {
                self.give_up(format_args!("{} is damaged", path.display()));
            }
            tracing::warn!("{} is damaged, and is made anew", path.display());
            let _ = fs::rename(&path, path.with_added_extension("damaged"));
        }
        Ok(message)
    }
}

pub fn add_checksum(mut bytes: Vec<u8>) -> Vec<u8> {
    bytes.extend(crc32fast::hash(&bytes).to_be_bytes());
    bytes
}

/// Undoes [`add_checksum`]. `None` if the checksum is wrong.
pub fn strip_checksum(bytes: &[u8]) -> Option<&[u8]> {
    let (body, checksum) = bytes.split_last_chunk()?;
    (crc32fast::hash(body).to_be_bytes() == *checksum).then_some(body)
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
    use super::stamp::{COPY, STAMP};
    use super::*;

    fn open(path: &Path, role: Role) -> Result<DataDir, DirError> {
        DataDir::open(path, role, OnDamage::Stop)
    }

    fn refusal(path: &Path, role: Role) -> DirError {
        open(path, role).err().expect("a refusal")
    }

    #[test]
    fn a_directory_keeps_its_identity_and_refuses_any_other() {
        let temp = tempfile::tempdir().unwrap();
        let dir = open(temp.path(), Role::Node).unwrap();
        dir.bind(ClusterId(7)).unwrap();
        assert!(matches!(refusal(temp.path(), Role::Node), DirError::Locked(_)));
        let member = dir.member();
        drop(dir);

        assert!(matches!(refusal(temp.path(), Role::Meta), DirError::OtherRole { .. }));
        let dir = open(temp.path(), Role::Node).unwrap();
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
    fn a_stamp_with_any_bit_flipped_is_mended_from_its_copy() {
        let temp = tempfile::tempdir().unwrap();
        let member = open(temp.path(), Role::Node).unwrap().member();
        let stamp = temp.path().join(STAMP);
        let whole = fs::read(&stamp).unwrap();
        for at in 0..whole.len() {
            let mut damaged = whole.clone();
            damaged[at] ^= 1;
            fs::write(&stamp, damaged).unwrap();
            assert_eq!(open(temp.path(), Role::Node).unwrap().member(), member, "byte {at}");
            assert_eq!(fs::read(&stamp).unwrap(), whole);
        }
        fs::remove_file(&stamp).unwrap();
        assert_eq!(open(temp.path(), Role::Node).unwrap().member(), member);
        [STAMP, COPY].iter().for_each(|name| fs::write(temp.path().join(name), "{").unwrap());
        assert!(matches!(refusal(temp.path(), Role::Node), DirError::Damaged(_)));
    }

    #[test]
    fn a_damaged_file_is_not_read() {
        let temp = tempfile::tempdir().unwrap();
        let dir = open(temp.path(), Role::Proxy).unwrap();
        dir.save("id", &ClusterId(7)).unwrap();
        assert_eq!(dir.load("id").unwrap(), Some(ClusterId(7)));

        let path = temp.path().join("id");
        let mut bytes = fs::read(&path).unwrap();
        bytes[1] ^= 1;
        fs::write(&path, bytes).unwrap();
        assert_eq!(dir.load_hint::<ClusterId>("id").unwrap(), None);
    }
}
