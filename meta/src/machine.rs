//! The cluster map as a replicated state machine.
//!
//! The leader computes the next map and replicates the difference, so members of different
//! versions need not plan alike. The map is small and changes rarely, so it is saved on each apply.

use std::io::{self, Write};
use std::sync::Arc;

use bytes::Bytes;
use prost::Message;
use roost_proto::cluster::ClusterMap;
use roost_proto::dir::{DataDir, DirError};
use roost_proto::meta::{Change, Checkpoint};
use roost_proto::raft::Applied;
use roost_proto::{blocking, fatal};
use roost_raft::{Committed, SnapshotSink, StateMachine};
use tempfile::TempPath;
use tokio::sync::watch;

const CHECKPOINT_FILE: &str = "checkpoint";

pub struct MapMachine {
    dir: Arc<DataDir>,
    pub map: watch::Sender<Arc<ClusterMap>>,
}

impl MapMachine {
    /// Resumes from the directory, or else starts from `initial`.
    pub async fn open(dir: Arc<DataDir>, initial: Checkpoint) -> Result<(Self, Applied), DirError> {
        let reader = dir.clone();
        let Checkpoint { applied, map } =
            blocking(move || reader.load(CHECKPOINT_FILE)).await?.unwrap_or(initial);
        Ok((Self { dir, map: watch::Sender::new(Arc::new(map)) }, applied))
    }

    async fn adopt(&self, checkpoint: Checkpoint) {
        let dir = self.dir.clone();
        let saved =
            blocking(move || dir.save(CHECKPOINT_FILE, &checkpoint).map(|()| checkpoint.map));
        self.map.send_replace(Arc::new(saved.await.unwrap_or_else(|error| fatal::stop(error))));
    }
}

pub fn difference(current: &ClusterMap, next: &ClusterMap) -> Change {
    let mut changed = next.clone();
    changed.tenants.retain(|tenant| current.tenant(tenant.id) != Some(tenant));
    let ids = current.tenants.iter().map(|tenant| tenant.id);
    Change { next: changed, deleted_tenants: ids.filter(|&id| next.tenant(id).is_none()).collect() }
}

/// A change that was computed from any other version is ignored.
fn apply(map: &mut ClusterMap, Change { mut next, deleted_tenants }: Change) {
    if next.version == map.version + 1 {
        map.tenants
            .retain(|old| next.tenant(old.id).is_none() && !deleted_tenants.contains(&old.id));
        next.tenants.append(&mut map.tenants);
        next.tenants.sort_by_key(|tenant| tenant.id);
        *map = next;
    }
}

#[async_trait::async_trait]
impl StateMachine for MapMachine {
    async fn apply(&self, entries: Vec<Committed>, applied: Applied) {
        let mut map = ClusterMap::clone(&self.map.borrow());
        for data in entries.into_iter().filter_map(|entry| entry.data) {
            let change = Change::decode(data).unwrap_or_else(|error| {
                fatal::stop(format_args!("cannot read a meta entry: {error}"))
            });
            apply(&mut map, change);
        }
        self.adopt(Checkpoint { applied, map }).await;
    }

    /// Every apply is durable already.
    async fn persist(&self, _: u64) {}

    fn export(&self, sink: &mut dyn SnapshotSink) -> io::Result<()> {
        let saved: Option<Checkpoint> =
            self.dir.load(CHECKPOINT_FILE).unwrap_or_else(|e| fatal::stop(e));
        let Checkpoint { applied, map } =
            saved.ok_or_else(|| io::Error::other("nothing is applied yet"))?;
        sink.begin(applied)?;
        sink.chunk(map.encode_to_vec().into())
    }

    fn stage(
        &self,
        applied: &Applied,
        chunks: &mut dyn Iterator<Item = io::Result<Bytes>>,
    ) -> io::Result<TempPath> {
        let map = ClusterMap::decode(&chunks.collect::<io::Result<Vec<_>>>()?.concat()[..])?;
        let mut file = tempfile::NamedTempFile::new_in(self.dir.path())?;
        file.write_all(&Checkpoint { applied: applied.clone(), map }.encode_to_vec())?;
        Ok(file.into_temp_path())
    }

    async fn install(&self, staged: TempPath) {
        let read =
            blocking(move || io::Result::Ok(Checkpoint::decode(&std::fs::read(staged)?[..])?));
        let checkpoint = read.await.unwrap_or_else(|error| {
            fatal::stop(format_args!("cannot read a staged meta snapshot: {error}"))
        });
        self.adopt(checkpoint).await;
    }
}

#[cfg(test)]
mod tests {
    use roost_proto::TenantId;
    use roost_proto::cluster::Tenant;

    use super::*;

    fn map(version: u64, tenants: &[(u64, &str)]) -> ClusterMap {
        let tenant = |&(id, name): &(u64, &str)| Tenant {
            id: TenantId(id),
            name: name.into(),
            ..Tenant::default()
        };
        ClusterMap {
            version,
            tenants: tenants.iter().map(tenant).collect(),
            ..ClusterMap::default()
        }
    }

    #[test]
    fn a_change_carries_only_the_difference_and_applies_only_to_its_base() {
        let before = map(4, &[(1, "kept"), (2, "deleted"), (3, "old")]);
        let after = map(5, &[(1, "kept"), (3, "new"), (7, "added")]);
        let change = difference(&before, &after);
        assert_eq!(change.next.tenants.len(), 2);

        let (mut base, mut other) = (before, map(5, &[]));
        apply(&mut base, change.clone());
        apply(&mut other, change);
        assert_eq!((base, other), (after, map(5, &[])));
    }
}
