//! The log's files: what a restart makes of them, and the order of their writes.

use std::fs;
use std::ops::RangeInclusive;

use openraft::EntryPayload;
use openraft::storage::{IOFlushed, RaftLogStorage};
use roost_member::dir::OnDamage;
use roost_proto::MemberId;
use roost_proto::cluster::Role;
use tempfile::TempDir;

use super::files::Files;
use super::*;
use crate::tests::cluster::open_dir;
use crate::types::LogId;

const GROUP: GroupId = GroupId(1000);
const RECORDS: u64 = 50;

pub fn scratch_files() -> (TempDir, Files) {
    let temp = tempfile::tempdir().unwrap();
    let dir = open_dir(&temp.path().join("dir"), MemberId(1));
    (temp, Files(End::create(dir, Default::default()).unwrap()))
}

struct Disk(TempDir);

impl Disk {
    fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    fn dir(&self) -> PathBuf {
        self.0.path().join("dir")
    }

    fn file(&self, queue: Queue, number: u64) -> PathBuf {
        queue.path(&self.dir().join(LOG_DIR), number)
    }

    fn open(&self) -> Result<Arc<SharedLog>, LogError> {
        SharedLog::open_with(open_dir(&self.dir(), MemberId(1)), 0, SMALL_FILE_BYTES).map(Arc::new)
    }

    fn refusal(&self) -> String {
        self.open().err().expect("a refusal").to_string()
    }

    /// Writes [`RECORDS`] records of `size` bytes, and returns the spans that are left.
    async fn fill(&self, size: usize) -> end::Spans {
        let log = self.open().unwrap();
        for record in 0..RECORDS {
            log.write(GroupId(record), move |it| it.put(record, b"key".into(), vec![7; size]))
                .await;
        }
        log.end.spans()
    }

    /// The first file's bytes, without the zeros that are written ahead.
    async fn fill_one_file(&self) -> Vec<u8> {
        let [span, _] = self.fill(100).await;
        fs::read(self.file(Queue::Append, 1)).unwrap()[..span.last_file_bytes as usize].to_vec()
    }
}

fn count_records(log: &SharedLog) -> u64 {
    (0..RECORDS).filter(|&record| log.engine.get(record, b"key").is_some()).count() as u64
}

fn at(index: u64) -> LogId {
    WireForm::from_wire(wire::Position { term: 1, index })
}

async fn append(log: &mut GroupLog, indexes: RangeInclusive<u64>) {
    let entries = indexes.map(|index| Entry { log_id: at(index), payload: EntryPayload::Blank });
    log.append(entries, IOFlushed::noop()).await.unwrap();
    log.flush().await;
}

/// Writes and purges until none of the present files is left.
async fn turn_over(log: &SharedLog) {
    let newest = log.end.spans()[0].last_file;
    while log.end.spans()[0].first_file <= newest {
        log.write(GroupId(0), |batch| batch.put(0, b"filler".into(), vec![7; 20_000])).await;
        log.delete_unused_files().await;
    }
}

#[tokio::test]
async fn a_torn_write_beyond_the_recorded_end_is_dropped() {
    let disk = Disk::new();
    let bytes = disk.fill_one_file().await;
    for (kept, zeros, records) in
        [(bytes.len() - 1, 0, RECORDS - 1), (bytes.len() - 120, 4096, RECORDS - 1), (10, 0, 0)]
    {
        // As if the record had not been fsynced yet.
        fs::remove_file(disk.dir().join(END_FILE)).unwrap();
        fs::write(disk.file(Queue::Append, 1), [&bytes[..kept], &vec![0; zeros]].concat()).unwrap();
        assert_eq!(count_records(&disk.open().unwrap()), records);
    }
}

#[tokio::test]
async fn damage_anywhere_is_refused_and_names_the_file() {
    let disk = Disk::new();
    let bytes = disk.fill_one_file().await;
    for at in (0..bytes.len()).rev().step_by(61) {
        let mut flipped = bytes.clone();
        flipped[at] ^= 0x40;
        let zeroed = [&bytes[..at], &vec![0; bytes.len() - at]].concat();
        for damaged in [flipped, zeroed, bytes[..at].to_vec()].iter().filter(|it| **it != bytes) {
            fs::write(disk.file(Queue::Append, 1), damaged).unwrap();
            let refusal = disk.refusal();
            assert!(refusal.contains("0000000000000001.raftlog is damaged"), "{at}: {refusal}");
        }
    }
    fs::write(disk.file(Queue::Append, 1), bytes).unwrap();
    assert_eq!(count_records(&disk.open().unwrap()), RECORDS, "a refusal changes nothing");
}

#[tokio::test]
async fn any_missing_file_is_named() {
    let disk = Disk::new();
    let [span, _] = disk.fill(2000).await;
    assert!(span.last_file > 2);
    let files = (1..=span.last_file).map(|number| disk.file(Queue::Append, number));
    for file in files.chain([disk.file(Queue::Rewrite, 1)]) {
        let aside = disk.0.path().join("aside");
        fs::rename(&file, &aside).unwrap();
        assert_eq!(disk.refusal(), format!("the Raft log file {} is missing", file.display()));
        fs::rename(&aside, &file).unwrap();
    }
}

#[tokio::test]
async fn the_end_of_what_was_rewritten_is_guarded_too_and_a_deleted_file_may_come_back() {
    let disk = Disk::new();
    disk.fill(100).await;
    let log = disk.open().unwrap();
    let deleted = fs::read(disk.file(Queue::Append, 1)).unwrap();
    turn_over(&log).await;
    turn_over(&log).await;
    let [_, span] = log.end.spans();
    drop(log);
    fs::write(disk.file(Queue::Append, 1), deleted).unwrap();
    assert_eq!(count_records(&disk.open().unwrap()), RECORDS);

    let file = fs::File::options().write(true).open(disk.file(Queue::Rewrite, span.last_file));
    file.unwrap().set_len(span.last_file_bytes - 1).unwrap();
    assert!(disk.refusal().contains(".rewrite is damaged"));
}

#[tokio::test]
async fn a_scrub_finds_damage_in_a_log_that_is_in_use() {
    let disk = Disk::new();
    disk.fill(2000).await;
    let log = disk.open().unwrap();
    let find = || recovery::find_damage(&log.path, || log.end.spans()).map(|it| it.to_string());
    assert_eq!(find(), None);
    fs::write(disk.file(Queue::Append, 2), "").unwrap();
    assert!(find().unwrap().contains("2.raftlog is damaged"));
}

#[tokio::test]
async fn accepting_the_loss_keeps_what_is_before_the_damage_and_sets_the_rest_aside() {
    let disk = Disk::new();
    let [span, _] = disk.fill(2000).await;
    fs::write(disk.file(Queue::Append, 2), "rot").unwrap();
    let dir = DataDir::open(&disk.dir(), Role::Node, OnDamage::AcceptLoss).unwrap();
    let kept = count_records(&SharedLog::open_with(dir.into(), 0, SMALL_FILE_BYTES).unwrap());
    assert!((10..20).contains(&kept), "{kept}");
    assert_eq!(count_records(&disk.open().unwrap()), kept);

    let mut entries = fs::read_dir(disk.dir()).unwrap().map(|entry| entry.unwrap());
    let aside = entries.find(|it| it.file_name().to_string_lossy().starts_with("damaged-log"));
    assert_eq!(fs::read_dir(aside.unwrap().path()).unwrap().count() as u64, span.last_file);
}

#[tokio::test]
async fn a_truncation_that_was_written_over_hides_nothing_once_the_log_has_turned_over() {
    let disk = Disk::new();
    let mut group = GroupLog::open(disk.open().unwrap(), GROUP);
    append(&mut group, 1..=5).await;
    group.truncate_after(Some(at(3))).await.unwrap();
    turn_over(&group.log).await;
    append(&mut group, 4..=6).await;
    turn_over(&group.log).await;
    drop(group);
    assert_eq!(GroupLog::open(disk.open().unwrap(), GROUP).last_index(), 6);
}

#[tokio::test]
async fn entries_that_a_snapshot_replaced_leave_no_hole_once_the_log_has_turned_over() {
    let disk = Disk::new();
    let mut group = GroupLog::open(disk.open().unwrap(), GROUP);
    append(&mut group, 1..=5).await;
    turn_over(&group.log).await;
    group.purge(at(100)).await.unwrap();
    group.flush().await;
    turn_over(&group.log).await;
    drop(group);

    let mut group = GroupLog::open(disk.open().unwrap(), GROUP);
    assert_eq!(
        group.log.engine.first_index(GROUP.0),
        Some(1),
        "raft-engine has forgotten the purge"
    );
    group.reopen().await;
    append(&mut group, 101..=101).await;
    assert_eq!(group.log.engine.first_index(GROUP.0), Some(101));
}

#[test]
fn a_small_write_overtakes_large_ones_but_not_its_own_groups() {
    let disk = Disk::new();
    let log = disk.open().unwrap();
    let queue = WriteQueue::default();
    let (durable, order) = std::sync::mpsc::channel();
    for (name, group, is_large) in [("large", 1, true), ("own", 1, false), ("other", 2, false)] {
        let fill =
            move |batch: &mut raft_engine::LogBatch| batch.put(group, name.into(), Vec::new());
        let write = Write::new(GroupId(group), fill);
        let durable = durable.clone();
        let write =
            write.of_size(usize::from(is_large) << 20).then(move || durable.send(name).unwrap());
        queue.push(write);
    }
    queue.close();
    write_until_closed(&log.engine, &log.dir, &Histogram::default(), &queue);
    assert_eq!(order.try_iter().collect::<Vec<_>>(), ["other", "large", "own"]);
}
