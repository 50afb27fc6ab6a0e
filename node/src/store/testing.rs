//! What tests of the store and of its users share.

use std::sync::Arc;

use roost_member::dir::DataDir;

use super::{ReplicaStore, Store};

/// An empty replica on a real RocksDB.
pub struct Scratch {
    pub replica: ReplicaStore,
    pub _dir: tempfile::TempDir,
}

impl Scratch {
    pub fn new() -> Self {
        let dir = tempfile::tempdir().unwrap();
        let role = roost_proto::cluster::Role::Node;
        let on_damage = roost_member::dir::OnDamage::Stop;
        let data_dir = DataDir::open(dir.path(), role, on_damage).unwrap();
        let store = Arc::new(Store::open(data_dir.into(), 1 << 20, Arc::default()).unwrap());
        let (partition, tenant) = (roost_proto::GroupId(2), roost_proto::TenantId(1));
        Self { replica: ReplicaStore::new(store, tenant, partition), _dir: dir }
    }
}
