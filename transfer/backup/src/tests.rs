use std::fs;
use std::io::{self, Read};
use std::os::unix::fs::symlink;
use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering};

use parking_lot::Mutex;
use roost_api::{AdminError, DumpQuery, DumpSummary, Piece, Pieces, TenantDefinition};

use super::*;
use crate::store::{Files, Store, Upload};

const HALF: u32 = 8192;

/// A cluster whose partitions end at `HALF`, and whose records only name their first slot.
#[derive(Default)]
struct Halves {
    /// The first dumps end in these ways, from the last on.
    mishaps: Mutex<Vec<Option<Piece>>>,
}

impl Source for Halves {
    fn dump(&self, DumpQuery { start_slot, .. }: DumpQuery) -> Pieces<'_> {
        let data = format!("<{start_slot}>").into_bytes();
        let end_slot = start_slot + HALF;
        let rdb_bytes = data.len() as u64;
        let summary =
            DumpSummary { start_slot, end_slot, rdb_bytes, keys: 1, ..Default::default() };
        let last = self.mishaps.lock().pop().unwrap_or(Some(Piece::Summary(summary)));
        Box::new([Piece::Data(data)].into_iter().chain(last))
    }
}

/// A stream that just ends, and one that lost some of its middle.
fn shaky() -> Halves {
    let short = DumpSummary { end_slot: HALF, rdb_bytes: 99, ..DumpSummary::default() };
    Halves { mishaps: Mutex::new(vec![None, Some(Piece::Summary(short))]) }
}

/// As it was before it split.
fn tenant(name: &str, cluster: &str) -> TenantDefinition {
    TenantDefinition {
        cluster: cluster.into(),
        id: 1,
        name: name.into(),
        pool: "default".into(),
        sharded: true,
        partitions: std::iter::once(0..2 * HALF).collect(),
        settings: Default::default(),
        tables: Vec::new(),
        credentials: Default::default(),
    }
}

fn open(path: &Path) -> Location {
    Location::open(path.to_str().unwrap()).unwrap()
}

fn take(location: &Location, tenant: TenantDefinition, schedule: Option<u64>) -> String {
    // Names count milliseconds.
    std::thread::sleep(std::time::Duration::from_millis(2));
    location.take(&Halves::default(), tenant, schedule, &AtomicU64::new(0)).unwrap().manifest.name
}

fn refusal<T>(result: Result<T>) -> String {
    result.err().expect("a refusal").to_string()
}

#[test]
fn a_cut_dump_is_taken_again_and_a_split_makes_more_parts() {
    let dir = tempfile::tempdir().unwrap();
    let progress = AtomicU64::new(0);
    let location = open(dir.path());
    let backup = location.take(&shaky(), tenant("shop", "a"), None, &progress).unwrap();
    let records = backup.manifest.parts.iter().map(|part| {
        let mut file = Vec::new();
        backup.open(part).unwrap().read_to_end(&mut file).unwrap();
        file[..file.len() - 8].escape_ascii().to_string()
    });
    assert_eq!(records.collect::<Vec<_>>(), ["REDIS0011<0>\\xff", "REDIS0011<8192>\\xff"]);
    assert_eq!(progress.load(Ordering::Relaxed), 9);

    let [whole, retried] = [Halves::default(), shaky()].map(|source| {
        let path = dir.path().join("dump.rdb");
        export(&source, 1, &path, &progress).unwrap();
        fs::read(path).unwrap()
    });
    assert!(whole.starts_with(b"REDIS0011<0><8192>\xff") && retried == whole);
}

#[test]
fn a_failure_leaves_nothing_behind_and_the_old_export_in_place() {
    let dir = tempfile::tempdir().unwrap();
    let progress = AtomicU64::new(0);
    let failing =
        || Halves { mishaps: Mutex::new(vec![Some(Piece::Error(AdminError::not_found("gone")))]) };
    let path = dir.path().join("dump.rdb");
    fs::write(&path, "old").unwrap();
    assert_eq!(
        refusal(open(dir.path()).take(&failing(), tenant("a", "a"), None, &progress)),
        "gone"
    );
    assert_eq!(refusal(export(&failing(), 1, &path, &progress)), "gone");
    assert_eq!(fs::read_dir(dir.path()).unwrap().count(), 1);
    assert_eq!(fs::read(path).unwrap(), b"old");
}

#[test]
fn any_damage_to_a_manifest_or_a_part_is_noticed() {
    let dir = tempfile::tempdir().unwrap();
    let location = open(dir.path());
    let folder = dir.path().join(take(&location, tenant("shop", "a"), None));
    let check = || location.newest("shop")?.verify();
    for (file, step) in [("manifest.json", 7), ("part-08192.rdb.lz4", 1)] {
        let path = folder.join(file);
        let whole = fs::read(folder.join(file)).unwrap();
        for index in (0..whole.len()).step_by(step) {
            let mut flipped = whole.clone();
            flipped[index] ^= 1;
            for damaged in [&flipped[..], &whole[..index]] {
                fs::write(&path, damaged).unwrap();
                assert!(refusal(check()).contains(file), "{file} at {index}");
            }
        }
        fs::write(&path, whole).unwrap();
    }
    let mut manifest = check().and_then(|()| location.newest("shop")).unwrap().manifest;
    manifest.parts[1].dump.start_slot += 16;
    assert!(refusal(manifest.encode()).contains("every slot once"));
}

#[test]
fn the_newest_backup_is_chosen_only_where_that_is_certain() {
    let dir = tempfile::tempdir().unwrap();
    let location = open(dir.path());
    let newest = |tenant| location.newest(tenant).map(|backup| backup.manifest.name);
    assert!(refusal(newest("my-shop")).contains("no complete backup"));
    let [old, new, unfinished] = [(); 3].map(|()| take(&location, tenant("my-shop", "a"), None));
    fs::remove_file(dir.path().join(&unfinished).join("manifest.json")).unwrap();
    assert_eq!([newest("my-shop").unwrap(), newest("copy").unwrap()], [new.clone(), new.clone()]);
    assert_eq!(open(&dir.path().join(&old)).newest("copy").unwrap().manifest.name, old);
    assert!(refusal(open(&dir.path().join(unfinished)).newest("copy")).contains("no complete"));

    take(&location, tenant("blog", "a"), None);
    assert_eq!(newest("my-shop").unwrap(), new);
    assert!(refusal(newest("copy")).contains("several"));
    take(&location, tenant("blog", "b"), None);
    assert!(refusal(newest("blog")).contains("several"));

    fs::write(dir.path().join(new).join("manifest.json"), r#"{"format": 99}"#).unwrap();
    assert!(refusal(newest("my-shop")).contains("backup format 99"));
    assert!(refusal(newest("copy")).contains("backup format 99"), "despite others' newer ones");
}

#[test]
fn a_schedule_deletes_only_its_own_backups_and_never_its_last_good_one() {
    let dir = tempfile::tempdir().unwrap();
    let location = open(dir.path());
    let schedules = [Some(1), Some(2), None, Some(1), Some(1), Some(1), Some(1), None];
    let [good, other, manual, old, annotated, newest, abandoned, under_way] =
        schedules.map(|schedule| take(&location, tenant("shop", "a"), schedule));
    for name in [&abandoned, &under_way] {
        fs::remove_file(dir.path().join(name).join("manifest.json")).unwrap();
    }
    let notes = dir.path().join(&annotated).join("notes.txt");
    fs::write(&notes, "mine").unwrap();

    assert!(surplus(&location.scheduled(1).unwrap(), &abandoned, 1, &[]).is_empty());
    location.delete_abandoned(1).unwrap();
    let prune = |in_use: &[String]| {
        let names = surplus(&location.scheduled(1).unwrap(), &good, 2, in_use);
        names.iter().for_each(|name| location.delete(name).unwrap());
        names
    };
    assert_eq!(prune(std::slice::from_ref(&old)), [annotated.as_str()]);
    assert_eq!(prune(&[]), [old]);
    let left: Vec<_> = location.list(None).unwrap().into_iter().map(|it| it.name).collect();
    assert_eq!(left, [good, other, manual, annotated, newest, under_way]);
    assert!(notes.exists());
}

#[derive(Clone, Copy, Debug)]
enum Fault {
    Errors,
    /// Listings leave out a file, and downloads end early.
    Omits(&'static str),
    /// As a volume does that is not mounted.
    LooksEmpty,
}

/// A directory whose reads have a fault while their number is in `faulty`.
struct Flaky {
    sound: Box<dyn Store>,
    fault: Fault,
    faulty: std::ops::Range<u64>,
    reads: AtomicU64,
}

impl Flaky {
    fn at(path: &Path, fault: Fault, faulty: std::ops::Range<u64>) -> Location {
        let mut location = open(path);
        let sound = open(path).store;
        location.store = Box::new(Self { sound, fault, faulty, reads: AtomicU64::new(0) });
        location
    }

    fn next_fault(&self) -> io::Result<Option<Fault>> {
        match (self.faulty.contains(&self.reads.fetch_add(1, Ordering::Relaxed)), self.fault) {
            (false, _) => Ok(None),
            (true, Fault::Errors) => Err(io::Error::other("input/output error")),
            (true, fault) => Ok(Some(fault)),
        }
    }
}

impl Store for Flaky {
    fn folders(&self) -> io::Result<Vec<String>> {
        self.next_fault().and_then(|_| self.sound.folders())
    }

    fn files(&self, folder: &str) -> io::Result<Files> {
        let mut files = self.sound.files(folder)?;
        match self.next_fault()? {
            Some(Fault::Omits(file)) => _ = files.remove(file),
            Some(_) => files.clear(),
            None => {}
        }
        Ok(files)
    }

    fn has(&self, folder: &str, file: &str) -> io::Result<bool> {
        Ok(!matches!(self.next_fault()?, Some(Fault::LooksEmpty))
            && self.sound.has(folder, file)?)
    }

    fn open(&self, folder: &str, file: &str, size_bytes: u64) -> io::Result<Box<dyn Read + '_>> {
        match self.next_fault()? {
            Some(Fault::Omits(_)) => {
                Ok(Box::new(self.sound.open(folder, file, size_bytes)?.take(9)))
            }
            Some(_) => Err(io::ErrorKind::NotFound.into()),
            None => self.sound.open(folder, file, size_bytes),
        }
    }

    fn make_folder(&self, folder: &str) -> io::Result<()> {
        self.sound.make_folder(folder)
    }

    fn remove_folder_if_empty(&self, folder: &str) {
        self.sound.remove_folder_if_empty(folder);
    }

    fn create(&self, folder: &str, file: &str) -> io::Result<Box<dyn Upload + '_>> {
        self.sound.create(folder, file)
    }

    fn delete(&self, folder: &str, file: &str) -> io::Result<()> {
        self.sound.delete(folder, file)
    }
}

#[test]
fn no_run_of_failed_reads_deletes_a_complete_backup() {
    let dir = tempfile::tempdir().unwrap();
    let location = open(dir.path());
    take(&location, tenant("shop", "a"), Some(1));
    let omissions = ["manifest.json", "part-08192.rdb.lz4"].map(Fault::Omits);
    for fault in [Fault::Errors, Fault::LooksEmpty].into_iter().chain(omissions) {
        for faulty in (0..12).flat_map(|start| (1..12).map(move |length| start..start + length)) {
            let flaky = Flaky::at(dir.path(), fault, faulty.clone());
            let _ = flaky.delete_abandoned(1);
            let _ = flaky.read_back(1, ..);
            let verified = location.newest("shop").and_then(|backup| backup.verify());
            assert!(verified.is_ok(), "{fault:?} in {faulty:?}: {verified:?}");
        }
    }
}

#[test]
fn a_backup_that_is_out_of_reach_is_neither_deleted_nor_passed_over() {
    let dir = tempfile::tempdir().unwrap();
    let location = open(&dir.path().join("backups"));
    let [_, newer] = [(); 2].map(|()| take(&location, tenant("shop", "a"), Some(1)));
    let folder = dir.path().join("backups").join(&newer);
    let aside = dir.path().join("aside");
    for path in [folder.join("manifest.json"), folder] {
        fs::rename(&path, &aside).unwrap();
        symlink(dir.path().join("unmounted"), &path).unwrap();
        location.delete_abandoned(1).unwrap();
        assert!(refusal(location.newest("shop")).contains(&newer));
        assert!(refusal(location.named(&newer)).contains(&newer));
        fs::remove_file(&path).unwrap();
        fs::rename(&aside, &path).unwrap();
        location.named(&newer).unwrap().unwrap().verify().unwrap();
    }
}

#[test]
fn backups_that_could_not_be_read_back_are_tried_again_and_do_not_pile_up() {
    let dir = tempfile::tempdir().unwrap();
    let location = open(dir.path());
    // Only the listing of the folders works.
    let read_back = || Flaky::at(dir.path(), Fault::Errors, 1..u64::MAX).read_back(1, ..);
    let older = take(&location, tenant("shop", "a"), Some(1));
    assert!(read_back().unwrap().is_none());
    let newer = take(&location, tenant("shop", "a"), Some(1));
    assert!(refusal(read_back()).contains("input/output error"));

    fs::write(dir.path().join(&newer).join("part-00000.rdb.lz4"), "damaged").unwrap();
    assert_eq!(location.read_back(1, ..).unwrap().unwrap().name, older);
    assert!(!dir.path().join(newer).exists());
}
