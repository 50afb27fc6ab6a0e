//! The disk and the clocks under one process, through the shim that is preloaded into it.

use std::fs::{self, File};
use std::io;
use std::net::Ipv4Addr;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicI64, Ordering};
use std::time::Duration;

/// At most this much of a file's unsynced end survives power loss, as a torn write.
const MAX_TORN_BYTES: u64 = 300;

const CRASH_FILE: &str = "crash-point";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Disk {
    Working,
    /// Every write fails.
    Full,
    FsyncFails,
    /// Reads and fsyncs wait until it works again.
    Hung,
    /// It claims to have only so many bytes. Writes beyond them still succeed.
    Small(u64),
}

/// The fields of the shim's control file.
#[derive(Clone, Copy)]
enum Field {
    ClockOffsetMs,
    DiskIsFull,
    FsyncFails,
    SourceIp,
    DiskBytes,
    DiskHangs,
    SuspendedMs,
}

pub struct Machine {
    dir: PathBuf,
    control: File,
    suspended_ms: AtomicI64,
}

impl Machine {
    pub fn create(dir: PathBuf, ip: Ipv4Addr) -> io::Result<Self> {
        fs::create_dir_all(&dir)?;
        let control = File::create(dir.join("control"))?;
        let machine = Self { control, dir, suspended_ms: 0.into() };
        machine.make_all_durable()?;
        machine.add_suspend(Duration::ZERO)?;
        machine.set(Field::SourceIp, ip.to_bits().into())?;
        machine.set_disk(Disk::Working)?;
        Ok(machine)
    }

    pub fn environment(&self, shim: &Path) -> Vec<(String, String)> {
        let path = |path: &Path| path.display().to_string();
        // The shim is in front of the simulator, if the harness runs under that.
        let preloaded = std::env::var("LD_PRELOAD").unwrap_or_default();
        let name = self.dir.file_name().unwrap_or_default();
        vec![
            ("LD_PRELOAD".into(), format!("{}:{preloaded}", shim.display())),
            ("ROOST_SIM_NAME".into(), name.display().to_string()),
            ("ROOST_SHIM_DIR".into(), path(&self.dir)),
            ("ROOST_CRASH_FILE".into(), path(&self.dir.join(CRASH_FILE))),
        ]
    }

    pub fn set_crash_point(&self, name: Option<&str>) -> io::Result<()> {
        fs::write(self.dir.join(CRASH_FILE), name.unwrap_or_default())
    }

    pub fn set_clock(&self, offset_ms: i64) -> io::Result<()> {
        self.set(Field::ClockOffsetMs, offset_ms)
    }

    /// The process must have been still for that long, and still be.
    pub fn add_suspend(&self, duration: Duration) -> io::Result<()> {
        let more_ms = duration.as_millis() as i64;
        self.set(
            Field::SuspendedMs,
            self.suspended_ms.fetch_add(more_ms, Ordering::Relaxed) + more_ms,
        )
    }

    pub fn set_disk(&self, disk: Disk) -> io::Result<()> {
        self.set(Field::DiskBytes, if let Disk::Small(bytes) = disk { bytes as i64 } else { 0 })?;
        self.set(Field::DiskIsFull, (disk == Disk::Full).into())?;
        self.set(Field::DiskHangs, (disk == Disk::Hung).into())?;
        self.set(Field::FsyncFails, (disk == Disk::FsyncFails).into())
    }

    fn set(&self, field: Field, value: i64) -> io::Result<()> {
        self.control.write_all_at(&value.to_ne_bytes(), field as u64 * 8)
    }

    /// Forgets what was not fsynced, so that power loss leaves it. The process must be dead.
    pub fn make_all_durable(&self) -> io::Result<()> {
        ["unsynced", "listed"].into_iter().try_for_each(|name| {
            let _ = fs::remove_dir_all(self.dir.join(name));
            fs::create_dir(self.dir.join(name))
        })
    }

    /// Takes `dir` back to the entries that it had when it was last fsynced, and those under it too.
    fn lose_entries(&self, dir: &Path) -> io::Result<()> {
        let Ok(metadata) = dir.metadata() else { return Ok(()) };
        let listing = self.dir.join("listed").join(metadata.ino().to_string());
        for entry in fs::read_dir(dir)? {
            let entry = entry?;
            let listed = listing.join(entry.file_name());
            let is_lost = listing.exists() && listed.symlink_metadata().is_err();
            match (entry.path().is_dir(), is_lost) {
                (true, true) => fs::remove_dir_all(entry.path())?,
                (true, false) => self.lose_entries(&entry.path())?,
                // Those that are listed are linked again below, as they were then.
                (false, _) if listing.exists() => fs::remove_file(entry.path())?,
                (false, _) => {}
            }
        }
        for listed in fs::read_dir(listing).into_iter().flatten() {
            let listed = listed?;
            if listed.file_type()?.is_file() {
                fs::hard_link(listed.path(), dir.join(listed.file_name()))?;
            }
        }
        Ok(())
    }

    /// Takes back what was written under `data` but never fsynced, and most times the directories'
    /// entries too. The process must be dead.
    pub fn lose_unsynced(&self, data: &Path, rng: &mut fastrand::Rng) -> io::Result<()> {
        if rng.u8(..4) > 0 {
            self.lose_entries(data)?;
        }
        let unsynced = self.dir.join("unsynced");
        for path in files_under(data)? {
            let file = File::options().write(true).open(&path)?;
            let metadata = file.metadata()?;
            let mark = fs::read_link(unsynced.join(metadata.ino().to_string())).ok();
            let Some(synced) = mark.and_then(|text| text.to_str()?.parse::<u64>().ok()) else {
                continue;
            };
            let torn = if rng.bool() { rng.u64(..MAX_TORN_BYTES) } else { 0 };
            file.set_len(metadata.len().min(synced + torn))?;
        }
        self.make_all_durable()
    }
}

pub fn files_under(dir: &Path) -> io::Result<Vec<PathBuf>> {
    let mut files = Vec::new();
    // A process that was killed as it started may have made nothing yet.
    for entry in fs::read_dir(dir).into_iter().flatten() {
        let path = entry?.path();
        if path.is_dir() { files.extend(files_under(&path)?) } else { files.push(path) }
    }
    files.sort();
    Ok(files)
}
