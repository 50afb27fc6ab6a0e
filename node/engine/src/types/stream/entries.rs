//! Adding, reading, deleting and trimming entries.

use std::iter::once_with;
use std::ops::RangeInclusive;

use bytes::Bytes;

use super::run::Run;
use super::{Id, Stream};
use crate::Direction;
use crate::codec::{Reader, put_bytes};
use crate::error::Result;
use crate::txn::Txn;

const ENTRY: u8 = b'e';

pub struct Entry {
    pub id: Id,
    record: Bytes,
}

impl Entry {
    /// Fields and values in turn.
    pub fn pairs(&self) -> impl Iterator<Item = Bytes> + Clone + use<> {
        Reader(self.record.clone()).all_bytes()
    }
}

#[derive(Clone, Copy, Debug)]
pub enum Threshold {
    MaxLength(u64),
    MinId(Id),
}

#[derive(Clone, Copy, Debug)]
pub struct Trim {
    pub threshold: Threshold,
    /// Deletes only whole runs.
    pub is_approximate: bool,
    /// Stops before a run that would take the deleted entries above this.
    pub limit: u64,
}

impl Stream {
    /// `id` must be above `last_id`.
    pub fn append(&mut self, txn: &mut Txn, id: Id, pairs: &[Bytes]) {
        // XSETID can turn ids back, to within a run or even to before an empty one.
        let mut open_run = self.newest_run.filter(|run| run.first < id);
        if let Some(mut full) = open_run.take_if(|run| !run.has_room_for(pairs)) {
            full.last = full.last.min(id.previous().expect("an id above another"));
            self.older_runs_mut(txn).insert(txn, full.last, full);
        }
        let run = open_run.unwrap_or_else(|| Run::starting_with(id, pairs));
        self.newest_run.insert(run).add(id, pairs);

        let mut record = Vec::new();
        pairs.iter().for_each(|text| put_bytes(&mut record, text));
        self.store.write(txn, &entry_key(id), None, Some(record));
        if self.length == 0 {
            self.first_id = id;
        }
        self.length += 1;
        self.entries_added = self.entries_added.wrapping_add(1);
        self.last_id = id;
    }

    pub fn entry(&self, txn: &Txn, id: Id) -> Option<Entry> {
        self.store.body.get(txn, &entry_key(id)).map(|record| Entry { id, record })
    }

    pub fn entries<'a>(
        &'a self,
        txn: &'a Txn,
        ids: RangeInclusive<Id>,
        direction: Direction,
    ) -> impl Iterator<Item = Entry> {
        let start = self.first_id.max(*ids.start());
        let end = *ids.end();
        self.runs(txn, start, end, direction).flat_map(move |run| {
            let start = start.max(run.first);
            let end = end.min(run.last);
            let after_end = [&entry_key(end)[..], &[0]].concat();
            let records = (run.live > 0 && start <= end).then(|| {
                self.store.body.range(txn, &entry_key(start), Some(&after_end), direction)
            });
            records.into_iter().flatten().map(|(key, record)| Entry { id: entry_id(&key), record })
        })
    }

    /// The entry at the end from which `direction` starts.
    pub fn edge(&self, txn: &Txn, direction: Direction) -> Option<Entry> {
        self.entries(txn, Id::MIN..=Id::MAX, direction).next()
    }

    /// Says whether the entry was there.
    pub fn delete(&mut self, txn: &mut Txn, id: Id) -> bool {
        let Some(entry) = self.entry(txn, id) else { return false };
        let run = self.runs(txn, id, id, Direction::Forward).next().expect("an entry is in a run");
        self.delete_from_run(txn, run, &[entry], run.live == 1);
        self.max_deleted_id = self.max_deleted_id.max(id);
        if id == self.first_id {
            self.find_first_id(txn);
        }
        true
    }

    /// Returns how many entries it deleted.
    pub fn trim(&mut self, txn: &mut Txn, trim: Trim) -> Result<u64> {
        let length_before = self.length;
        loop {
            let (surplus, min_id) = match trim.threshold {
                Threshold::MaxLength(length) => (self.length.saturating_sub(length), None),
                Threshold::MinId(id) => (u64::MAX, Some(id)),
            };
            let is_trimmed = |id| min_id.is_none_or(|min_id| id < min_id);
            let oldest_run = || self.runs(txn, Id::MIN, Id::MAX, Direction::Forward).next();
            let Some(run) = (surplus > 0).then(oldest_run).flatten() else { break };
            let is_whole = run.live <= surplus && is_trimmed(run.last);
            let is_over_limit = length_before - self.length + run.live > trim.limit;
            if is_over_limit || (trim.is_approximate && !is_whole) {
                break;
            }
            let entries = self.entries(txn, run.first..=run.last, Direction::Forward);
            let entries = entries.take(run.live.min(surplus) as usize);
            let trimmed: Vec<_> = entries.take_while(|entry| is_trimmed(entry.id)).collect();
            self.delete_from_run(txn, run, &trimmed, is_whole);
            txn.check_limits()?;
            if !is_whole {
                break;
            }
        }
        if self.length < length_before {
            self.find_first_id(txn);
        }
        Ok(length_before - self.length)
    }

    /// The runs that may hold `start..=end`. The older ones are read only once they are needed.
    fn runs<'a>(
        &'a self,
        txn: &'a Txn,
        start: Id,
        end: Id,
        direction: Direction,
    ) -> Box<dyn Iterator<Item = Run> + 'a> {
        let needs_older = self.newest_run.is_some_and(|run| start < run.first);
        let older = once_with(move || needs_older.then(|| self.older_runs(txn))).flatten();
        match direction {
            Direction::Forward => {
                let older = older.flat_map(move |runs| runs.range(txn, start..=Id::MAX, direction));
                let runs = older.map(|item| item.1).chain(self.newest_run);
                Box::new(runs.take_while(move |run| run.first <= end))
            }
            Direction::Backward => {
                let older = older.flat_map(move |runs| {
                    let last = runs.seek(txn, end, Direction::Forward).map_or(end, |item| item.0);
                    runs.range(txn, start..=last, direction)
                });
                Box::new(self.newest_run.into_iter().chain(older.map(|item| item.1)))
            }
        }
    }

    /// Leaves `first_id` as only a lower bound.
    fn delete_from_run(&mut self, txn: &mut Txn, mut run: Run, entries: &[Entry], drops_run: bool) {
        for entry in entries {
            self.store.write(txn, &entry_key(entry.id), Some(entry.record.len()), None);
        }
        self.length -= entries.len() as u64;
        run.live -= entries.len() as u64;
        let is_newest = self.newest_run.is_some_and(|newest| newest.first == run.first);
        match (is_newest, drops_run) {
            (true, false) => self.newest_run = Some(run),
            (true, true) => {
                let runs = self.older_runs_mut(txn);
                let previous = runs.seek(txn, Id::MAX, Direction::Backward);
                self.newest_run = previous.and_then(|(last, _)| runs.remove(txn, last));
            }
            (false, false) => drop(self.older_runs_mut(txn).insert(txn, run.last, run)),
            (false, true) => drop(self.older_runs_mut(txn).remove(txn, run.last)),
        }
    }

    fn find_first_id(&mut self, txn: &Txn) {
        self.first_id = self.edge(txn, Direction::Forward).map_or(Id::MIN, |entry| entry.id);
    }
}

fn entry_key(id: Id) -> Vec<u8> {
    [&[ENTRY][..], &id.to_be_bytes()].concat()
}

fn entry_id(key: &[u8]) -> Id {
    Id::from_be_bytes(*key.last_chunk().expect("an entry's key"))
}
