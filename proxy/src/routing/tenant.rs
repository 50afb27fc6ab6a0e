//! One tenant, as it was at one moment. A new map or a split makes another.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use roost_proto::{RequestUnits, TenantId, cluster};
use roost_redis::slot::Slot;
use roost_redis::table::Command;
use tokio::sync::Notify;

use super::pubsub::PubSub;
use super::{Route, routes};
use crate::activity::Activity;
use crate::auth::Credentials;
use crate::cache::Cache;

#[derive(Clone)]
pub struct Tenant {
    pub id: TenantId,
    /// Its partitions may be older than `routes`.
    pub intent: cluster::Tenant,
    pub credentials: Arc<Credentials>,
    pub activity: Arc<Activity>,
    pub pubsub: Arc<PubSub>,
    /// Present if its reads may be stale.
    pub cache: Option<Arc<Cache>>,
    /// Sorted by slot. A position means nothing in another `Tenant`.
    pub routes: Arc<[Route]>,
}

impl Tenant {
    /// Keeps what has been learned of `old`: above all its partitions' sequence numbers.
    pub(super) fn new(
        intent: &cluster::Tenant,
        old: Option<&Self>,
        report_soon: &Arc<Notify>,
    ) -> Self {
        let credentials = old.map(|old| old.credentials.clone());
        let credentials =
            credentials.unwrap_or_else(|| Arc::new(Credentials::new(intent.salt.clone())));
        credentials.update(&intent.credentials);
        let activity = old.map(|old| old.activity.clone());
        let activity = activity.unwrap_or_else(|| Arc::new(Activity::new(report_soon.clone())));
        activity.buffers.set_limit(intent.settings.buffer_limit_bytes());
        Self {
            id: intent.id,
            intent: intent.clone(),
            credentials,
            pubsub: old
                .map_or_else(|| Arc::new(PubSub::new(activity.clone())), |old| old.pubsub.clone()),
            cache: Cache::for_tenant(&intent.settings, old.and_then(|old| old.cache.as_ref())),
            activity,
            routes: routes::from_map(intent, old.map_or(&[], |old| &old.routes)).into(),
        }
    }

    /// A split may be known before the map that made the tenant sharded.
    pub fn is_sharded(&self) -> bool {
        self.intent.sharded || self.routes.len() > 1
    }

    /// As INFO and HELLO give it.
    pub fn mode(&self) -> &'static str {
        if self.is_sharded() { "cluster" } else { "standalone" }
    }

    pub fn replicas(&self) -> usize {
        self.intent.partitions[0].replicas.len()
    }

    pub fn max_wait(&self) -> Duration {
        Duration::from_millis(self.intent.settings.max_wait_ms.min(u32::MAX.into()))
    }

    pub fn estimate(&self, command: &Command, table: u8) -> RequestUnits {
        self.activity.estimates.estimate(command, table, self.replicas())
    }

    /// A position in `routes`.
    pub fn partition_of(&self, slot: Slot) -> usize {
        self.routes.partition_point(|route| route.slots.end <= slot.0)
    }

    /// Tells those who still use it what has changed. Its `successor` is in the routing already.
    pub(super) fn retire(&self, successor: Option<&Self>) {
        let routes = successor.map_or(&[][..], |successor| &successor.routes);
        let kept: HashSet<_> = routes.iter().map(|route| route.partition.id).collect();
        // Connections keep the tenant that they logged in to, and so its cache.
        let generation = |tenant: &Self| tenant.cache.as_ref().map(|cache| cache.generation);
        if successor.and_then(generation) != generation(self) {
            self.cache.iter().for_each(|cache| cache.release());
        }
        if successor.is_none() {
            self.close();
        }
        for route in self.routes.iter().filter(|route| !kept.contains(&route.partition.id)) {
            route.partition.gone.cancel();
        }
    }

    /// Ends the connections that would otherwise wait for a deleted tenant for ever.
    fn close(&self) {
        self.pubsub.follow(&Arc::default());
        for client in self.activity.clients.lock().values() {
            let profile = client.profile.lock();
            if profile.is_blocked || profile.is_monitor || profile.subscriptions != [0; 3] {
                client.close.requested.cancel();
            }
        }
    }
}
