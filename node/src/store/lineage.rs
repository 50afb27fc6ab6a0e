//! Which replicas the store holds, and new ones that come from old ones without a copy of the data.

use std::sync::Arc;

use bytes::Bytes;
use prost::Message;
use roost_engine::layout::Keyspace;
use roost_proto::node::{Proposal, ReplicaState};
use roost_proto::{GroupId, TenantId};
use roost_redis::slot::SlotRange;

use super::dirty::Layer;
use super::replica::PROGRESS;
use super::view::{SCOPE_BYTES, bounded};
use super::writer::Writer;
use super::{ReplicaStore, Scope, Store};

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

impl ReplicaStore {
    /// Applies a proposal and, in the same batch, writes the child's first state: its progress, one
    /// `record` of its own, and the parent's scripts.
    pub fn split(
        &self,
        proposal: &Proposal,
        progress: &ReplicaState,
        child: GroupId,
        child_progress: &ReplicaState,
        record: (&[u8], &[u8]),
    ) {
        self.checkpoint();
        let mut layer = Layer::default();
        layer.add(proposal, progress);
        let mut writer = self.writer_of(&layer);
        let child = Scope::state(child);
        self.copy_scripts(child, &mut writer);
        writer.put(child, record.0, record.1);
        writer.put(child, PROGRESS, &child_progress.encode_to_vec());
        writer.commit();
    }

    /// Makes this replica into `heirs`, and deletes the slots that are `dropped`, atomically and
    /// durably. Each heir gets its progress, its value of the record `key`, and the scripts. No other
    /// state goes along: proxies number their batches to an heir from the start.
    pub fn bequeath(
        &self,
        heirs: &[(GroupId, &ReplicaState, Bytes)],
        key: &[u8],
        dropped: &[SlotRange],
    ) {
        self.checkpoint();
        let mut writer = self.writer(0);
        for (id, progress, value) in heirs {
            let heir = Scope::state(*id);
            self.copy_scripts(heir, &mut writer);
            writer.put(heir, key, value);
            writer.put(heir, PROGRESS, &progress.encode_to_vec());
        }
        let frozen = self.freeze();
        dropped.iter().flat_map(|&slots| frozen.ranges(slots)).for_each(|it| writer.drop_range(it));
        writer.drop_range(self.state().scope.everything());
        writer.commit();
        self.store.flush();
    }

    fn copy_scripts(&self, to: Scope, writer: &mut Writer) {
        let own = self.state().scope;
        let mut cursor = self.store.db.raw_iterator_opt(bounded(own.everything()));
        cursor.seek(own.key(&Keyspace::PARTITION.first_key()));
        while let Some((key, value)) = cursor.item() {
            writer.put(to, &key[SCOPE_BYTES..], value);
            cursor.next();
        }
        self.store.expect_read(cursor.status());
    }
}
