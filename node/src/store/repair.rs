//! Gets rid of a damaged table file, on which compaction would fail for ever.
//!
//! RocksDB can drop files only by a range of keys, and not from its top level. That decides the
//! [`Extent`] of what is lost with the file.

use std::time::Duration;

use rocksdb::{LiveFile, WriteBatch};
use roost_engine::KeyRange;
use roost_engine::layout::Keyspace;
use roost_proto::TenantId;
use roost_redis::slot::SlotRange;
use roost_runtime::{fatal, thread};

use super::damage::{UNNAMED, take_met_damage};
use super::replica::ReplicaStore;
use super::scope::{SCOPE_BYTES, Scope};
use super::{Store, StoreError};

/// A file cannot be dropped during one of the compactions that keep failing on it.
const DROP_ATTEMPTS: usize = 50;
const DROP_PAUSE: Duration = Duration::from_millis(100);

/// What goes with a damaged file.
#[derive(Clone, Debug, PartialEq)]
pub enum Extent {
    /// Tenants' data from the first key to the last, with both.
    Keys {
        first: Vec<u8>,
        last: Vec<u8>,
    },
    Everything,
}

impl Extent {
    fn of(file: &LiveFile) -> Self {
        match file.start_key.clone().zip(file.end_key.clone()) {
            // A split may write a new replica's state anywhere among the others' at any time.
            Some((first, last))
                if file.level > 0 && first[..] >= Scope::data(TenantId(0)).key(&[])[..] =>
            {
                Self::Keys { first, last }
            }
            _ => Self::Everything,
        }
    }

    /// Whether a replica of `tenant` with these slots may have records in it.
    pub fn touches(&self, tenant: TenantId, slots: SlotRange) -> bool {
        let Self::Keys { first, last } = self else { return true };
        let data = Scope::data(tenant);
        let overlaps = |range: &KeyRange| range.start <= *last && *first < range.end;
        let shared = SCOPE_BYTES + size_of::<Keyspace>();
        if !data.holds(first) || first.len() < shared || !last.starts_with(&first[..shared]) {
            return overlaps(&data.everything());
        }
        let ranges = Keyspace::of(&first[SCOPE_BYTES..]).ranges(slots);
        ranges.iter().any(|range| overlaps(&data.range(range)))
    }
}

pub struct DamagedFile {
    name: String,
    pub reason: String,
    pub extent: Extent,
}

impl DamagedFile {
    /// `known` is what is known to be damaged in it.
    pub fn whole_store(known: Option<Self>) -> Self {
        let reason =
            known.map_or("damaged data could not be deleted by itself".into(), |it| it.reason);
        Self { name: UNNAMED.into(), reason, extent: Extent::Everything }
    }
}

impl Store {
    /// One of those that are known and still in use. Blocks.
    pub fn damaged_file(&self) -> Option<DamagedFile> {
        if self.findings.files.lock().is_empty() {
            return None;
        }
        let live = self.db.live_files().ok()?;
        let mut files = self.findings.files.lock();
        if let Some(cause) = files.get(UNNAMED) {
            let reason = StoreError::new(self.db.path(), cause).to_string();
            return Some(DamagedFile { name: UNNAMED.into(), reason, extent: Extent::Everything });
        }
        files.retain(|name, _| live.iter().any(|file| file.name == *name));
        let file = live.iter().find(|file| files.contains_key(&file.name))?;
        let reason = StoreError::new(self.db.path(), &files[&file.name]).to_string();
        Some(DamagedFile { name: file.name.clone(), reason, extent: Extent::of(file) })
    }

    /// Deletes stopped replicas, and then the file, whose extent must touch no others. It returns
    /// whether all of that is gone. If not, the replicas are no longer listed, but the store is of no
    /// more use. Blocks.
    pub fn erase_damaged(
        &self,
        file: Option<&DamagedFile>,
        replicas: &[(ReplicaStore, SlotRange)],
    ) -> bool {
        let keys = file.and_then(|file| match &file.extent {
            Extent::Keys { first, last } => Some((first, [last, &[0][..]].concat())),
            Extent::Everything => None,
        });
        // With their states go the replicas, so that no crash leaves one with a hole in it.
        let mut batch = WriteBatch::default();
        for (replica, slots) in replicas {
            let whole_tenant = (*slots == SlotRange::ALL).then(|| Scope::data(replica.tenant));
            for scope in whole_tenant.into_iter().chain([Scope::state(replica.partition)]) {
                batch.delete_range(scope.everything().start, scope.everything().end);
            }
        }
        // The file may hide older records, which would come back without it.
        keys.iter().for_each(|(start, end)| batch.delete_range(*start, end));
        self.write(batch);
        self.flush();

        let is_gone = |file: &DamagedFile| {
            keys.iter().for_each(|(start, end)| _ = self.db.delete_file_in_range(*start, end));
            let is_gone =
                self.db.live_files().is_ok_and(|all| all.iter().all(|it| it.name != file.name));
            if !is_gone {
                thread::sleep(DROP_PAUSE);
            }
            is_gone
        };
        let clear = || replicas.iter().for_each(|(replica, slots)| replica.clear(*slots));
        let is_done = file.is_none_or(|file| (0..DROP_ATTEMPTS).any(|_| is_gone(file)))
            && fatal::contain(clear).is_ok();
        take_met_damage();
        is_done
    }
}

#[cfg(test)]
mod tests {
    use roost_redis::slot::Slot;

    use super::*;

    #[test]
    fn a_file_touches_only_the_replicas_that_may_have_keys_in_it() {
        let key = |tenant, keyspace, name: &str| {
            Scope::data(TenantId(tenant))
                .key(&Keyspace(keyspace).value_key(name.as_bytes()))
                .to_vec()
        };
        let (lower, upper) =
            (SlotRange { start: 0, end: 8192 }, SlotRange { start: 8192, end: 16384 });
        assert!(lower.contains(Slot::of(b"b")) && lower.contains(Slot::of(b"c")));
        let touched = |first, last| {
            let extent = Extent::Keys { first, last };
            [(4, lower), (5, lower), (5, upper), (6, SlotRange::ALL)]
                .map(|(tenant, slots)| extent.touches(TenantId(tenant), slots))
        };
        assert_eq!(touched(key(5, 1, "b"), key(5, 1, "c")), [false, true, false, false]);
        assert_eq!(touched(key(5, 1, "b"), key(5, 2, "c")), [false, true, true, false]);
        assert_eq!(touched(key(5, 1, "b"), key(6, 1, "c")), [false, true, true, true]);
    }
}
