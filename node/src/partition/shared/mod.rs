//! What a replica shares with the rest of its node. Using it starts no task and wakes no thread.

mod failure;

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::Duration;

use parking_lot::{Mutex, RwLock};
use roost_engine::Context;
use roost_proto::node::ReplicaState;
use roost_proto::{GroupId, cluster};
use roost_redis::slot::SlotRange;
use roost_telemetry::micros;
use tokio::sync::Notify;

pub use self::failure::{Failure, PANICKED};
use super::inbox::Inbox;
use super::watches::Watches;
use crate::meter;
use crate::store::{ReplicaStore, slots_of};
use crate::tenant::{Settings, Tenant};

/// A partition's slots, and its epoch, which each split raises.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Descriptor {
    pub slots: SlotRange,
    pub epoch: u64,
}

impl Descriptor {
    pub fn of(state: &ReplicaState) -> Self {
        Self { slots: slots_of(state), epoch: state.epoch }
    }
}

/// A replica that is stored, but not running.
#[derive(Default)]
pub struct StoppedReplica {
    pub state: ReplicaState,
    /// It should be its group's first leader.
    pub leads_first: bool,
    /// Present in the child of a split, on the node that led its parent.
    pub watches: Option<Watches>,
}

/// The replicas that wait for the node to start them.
#[derive(Default)]
pub struct PendingReplicas {
    pub stopped: Mutex<HashMap<GroupId, StoppedReplica>>,
    /// A replica has been added here, has given up slots, or has failed.
    pub changed: Notify,
}

pub struct Shared {
    pub id: GroupId,
    pub tenant: Arc<Tenant>,
    pub store: ReplicaStore,
    /// Changes only in a time slice.
    pub(super) descriptor: RwLock<Descriptor>,
    /// What the map says of it. A child that the map does not know yet has none.
    pub intent: RwLock<Option<cluster::Partition>>,
    pub(super) inbox: Mutex<Inbox>,
    pub(super) failure: RwLock<Option<Failure>>,
    /// Whether it leads. Only then are `keys` and `bytes` as of its last commit.
    pub is_counted: AtomicBool,
    pub keys: AtomicU64,
    pub bytes: AtomicU64,
    /// How long its time slices have waited for files.
    pub(super) disk_us: AtomicU64,
    pub(super) pending_replicas: Arc<PendingReplicas>,
}

impl Shared {
    pub fn new(
        tenant: Arc<Tenant>,
        store: ReplicaStore,
        descriptor: Descriptor,
        pending_replicas: Arc<PendingReplicas>,
    ) -> Self {
        Self {
            id: store.partition,
            inbox: Mutex::new(Inbox::new(tenant.clone())),
            tenant,
            store,
            descriptor: RwLock::new(descriptor),
            intent: RwLock::default(),
            failure: RwLock::default(),
            is_counted: AtomicBool::new(false),
            keys: AtomicU64::new(0),
            bytes: AtomicU64::new(0),
            disk_us: AtomicU64::new(0),
            pending_replicas,
        }
    }

    pub fn descriptor(&self) -> Descriptor {
        *self.descriptor.read()
    }

    /// Books this time slice's time on files since the last call, and returns it in microseconds.
    pub(super) fn settle_disk_time(&self) -> u64 {
        let time_us = micros(meter::take_disk_time());
        if time_us > 0 {
            self.disk_us.fetch_add(time_us, Ordering::Relaxed);
        }
        time_us
    }

    pub(super) fn settings(&self) -> Settings {
        *self.tenant.settings.read()
    }

    pub(super) fn context<'a>(&self, settings: &'a Settings, now: Duration) -> Context<'a> {
        let slots = self.descriptor().slots;
        Context {
            owner: self.id.0,
            slots,
            // A split may be applied before the map that made the tenant sharded.
            sharded: settings.sharded || slots != SlotRange::ALL,
            default_ttls_ms: &settings.default_ttl_ms,
            max_value_bytes: self.tenant.max_value_bytes,
            ..Context::plain(now.as_millis() as u64)
        }
    }
}
