//! The cluster map, arranged for look-ups on the request path.

use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::RwLock;
use roost_proto::TenantId;
use roost_proto::cluster::{self, ClusterMap};
use roost_redis::slot::Slot;

use crate::activity::Activity;
use crate::delivery::Route;
use crate::hub::Hub;
use crate::login::Login;

pub struct Tenant {
    pub id: TenantId,
    pub intent: cluster::Tenant,
    pub login: Arc<Login>,
    pub activity: Arc<Activity>,
    pub hub: Arc<Hub>,
    /// One for each of the intent's partitions.
    pub routes: Vec<Arc<Route>>,
}

impl Tenant {
    /// Keeps what has been learned of `old`: above all its routes' sequence numbers.
    fn new(intent: &cluster::Tenant, old: Option<&Self>) -> Self {
        let login =
            old.map(|old| old.login.clone()).filter(|login| login.hash == intent.password_hash);
        let routes = intent.partitions.iter().map(|partition| {
            let known =
                old.and_then(|old| old.routes.iter().find(|route| route.partition == partition.id));
            let route =
                known.cloned().unwrap_or_else(|| Arc::new(Route::new(intent.id, partition.id)));
            route.set_replicas(&partition.replicas);
            route
        });
        Self {
            id: intent.id,
            intent: intent.clone(),
            login: login.unwrap_or_else(|| Arc::new(Login::new(intent.password_hash.clone()))),
            activity: old.map(|old| old.activity.clone()).unwrap_or_default(),
            hub: old.map(|old| old.hub.clone()).unwrap_or_default(),
            routes: routes.collect(),
        }
    }

    /// As INFO and HELLO give it.
    pub fn mode(&self) -> &'static str {
        if self.intent.sharded { "cluster" } else { "standalone" }
    }

    /// Ends the connections that would otherwise wait for a deleted tenant for ever.
    fn close(&self) {
        self.hub.closed.cancel();
        for client in self.activity.clients.lock().values() {
            let profile = client.profile.lock();
            if profile.is_blocked || profile.is_monitor || profile.subscriptions != [0; 3] {
                client.evicted.cancel();
            }
        }
    }

    /// A position in `routes`.
    pub fn partition_of(&self, slot: Slot) -> usize {
        self.intent.partitions.partition_point(|partition| partition.end_slot <= slot.0.into())
    }
}

#[derive(Default)]
struct Tenants {
    by_id: HashMap<TenantId, Arc<Tenant>>,
    by_name: HashMap<Vec<u8>, Arc<Tenant>>,
}

#[derive(Default)]
pub struct Routing(RwLock<Tenants>);

impl Routing {
    pub fn update(&self, map: &ClusterMap) {
        let mut tenants = Tenants::default();
        for intent in &map.tenants {
            let tenant = match self.tenant(intent.id) {
                Some(old) if old.intent == *intent => old,
                old => Arc::new(Tenant::new(intent, old.as_deref())),
            };
            tenants.by_name.insert(intent.name.clone().into(), tenant.clone());
            tenants.by_id.insert(intent.id, tenant);
        }
        let old = std::mem::replace(&mut *self.0.write(), tenants);
        old.by_id.values().filter(|old| map.tenant(old.id).is_none()).for_each(|old| old.close());
    }

    pub fn tenant(&self, id: TenantId) -> Option<Arc<Tenant>> {
        self.0.read().by_id.get(&id).cloned()
    }

    pub fn tenant_named(&self, name: &[u8]) -> Option<Arc<Tenant>> {
        self.0.read().by_name.get(name).cloned()
    }
}
