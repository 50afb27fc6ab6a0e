//! Lists the stored replicas, and makes child replicas out of one without copying its data.

use std::sync::Arc;

use bytes::Bytes;
use prost::Message;
use roost_engine::layout::Keyspace;
use roost_proto::node::{Proposal, ReplicaState};
use roost_proto::{GroupId, TenantId};
use roost_redis::slot::SlotRange;

use super::dirty::Layer;
use super::writer::Writer;
use super::{CATALOG, PROGRESS, ReplicaStore};
use crate::store::Store;
use crate::store::scope::{SCOPE_BYTES, Scope, bounded};

impl Store {
    /// Finishes the installs that a crash cut short, and lists all that is here. Blocks.
    pub fn stored_replicas(self: &Arc<Self>) -> Vec<(GroupId, ReplicaState)> {
        self.finish_installs();
        // Damage to a tenant's first record must not keep the node from starting.
        let mut states_only = rocksdb::ReadOptions::default();
        states_only.set_iterate_upper_bound(Scope::data(TenantId(0)).key(&[]).to_vec());
        let mut found = Vec::new();
        let mut cursor = self.db.raw_iterator_opt(states_only);
        cursor.seek_to_first();
        while let Some(id) = cursor.key().and_then(partition_of) {
            let state = ReplicaStore::new(self.clone(), TenantId::default(), id).progress();
            found.extend(state.map(|state| (id, state)));
            cursor.seek(Scope::state(id).everything().end);
        }
        self.expect_read(cursor.status());
        found
    }
}

fn partition_of(key: &[u8]) -> Option<GroupId> {
    let id = GroupId(u64::from_be_bytes(*key.get(1..)?.first_chunk()?));
    Scope::state(id).holds(key).then_some(id)
}

/// A new replica, whose data is in place already.
pub struct Child {
    pub id: GroupId,
    pub state: ReplicaState,
    pub catalog: Bytes,
}

impl ReplicaStore {
    /// Applies a proposal and, in the same batch, writes the child's first state.
    pub fn split(&self, proposal: &Proposal, progress: &ReplicaState, child: &Child) {
        self.checkpoint();
        let mut layer = Layer::default();
        layer.add(proposal, progress);
        let mut writer = self.writer_of(&layer);
        self.write_child(child, &mut writer);
        writer.commit();
    }

    /// Replaces this replica with `children`, and deletes the slots that are `dropped`, atomically
    /// and durably.
    pub fn replace_with(&self, children: &[Child], dropped: &[SlotRange]) {
        self.checkpoint();
        let mut writer = self.writer(0);
        children.iter().for_each(|child| self.write_child(child, &mut writer));
        let frozen = self.freeze();
        dropped.iter().flat_map(|&slots| frozen.ranges(slots)).for_each(|it| writer.drop_range(it));
        writer.drop_range(self.state().scope.everything());
        writer.commit();
        self.store.flush();
    }

    /// Of this replica's own state, only the records in [`Keyspace::PARTITION`], such as scripts, go
    /// along. Cached replies do not: proxies number their batches to a child from the start.
    fn write_child(&self, child: &Child, writer: &mut Writer) {
        let from = self.state().scope;
        let to = Scope::state(child.id);
        let mut cursor = self.store.db.raw_iterator_opt(bounded(from.everything()));
        cursor.seek(from.key(&Keyspace::PARTITION.first_key()));
        while let Some((key, value)) = cursor.item() {
            writer.put(to, &key[SCOPE_BYTES..], value);
            cursor.next();
        }
        self.store.expect_read(cursor.status());
        writer.put(to, CATALOG, &child.catalog);
        writer.put(to, PROGRESS, &child.state.encode_to_vec());
    }
}
