//! Where each tenant's partitions are, and how to reach them.
//!
//! [`Routing`] is the cluster map, arranged for look-ups on the request path. [`delivery`] sends
//! batches along its routes and tells it of splits. It tells [`pubsub`] of every new route.

mod delivery;
mod partition;
mod pubsub;
mod request_tracker;
mod routes;
mod tenant;

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

pub use delivery::{CoarseTimer, Failure, PartitionClient, Undelivered};
use parking_lot::{Mutex, RwLock};
pub use partition::{Partition, Route};
pub use pubsub::subscription_bytes;
use roost_proto::cluster::{ClusterMap, Member, Role};
use roost_proto::meta::Allowances;
use roost_proto::node::Moved;
use roost_proto::{MemberId, TenantId};
pub use routes::overlap;
pub use tenant::Tenant;
use tokio::sync::Notify;

#[derive(Default)]
struct Tenants {
    by_id: HashMap<TenantId, Arc<Tenant>>,
    by_name: HashMap<Vec<u8>, Arc<Tenant>>,
}

impl Tenants {
    fn insert(&mut self, tenant: Arc<Tenant>) {
        self.by_name.insert(tenant.intent.name.clone().into(), tenant.clone());
        self.by_id.insert(tenant.id, tenant);
    }
}

/// What the tenants were last told.
#[derive(Default)]
struct Applied {
    proxies: Vec<Member>,
    allowances: Arc<Allowances>,
}

#[derive(Default)]
pub struct Routing {
    tenants: RwLock<Tenants>,
    /// Held throughout any change, so that none is built on what another has replaced.
    applied: Mutex<Applied>,
    zone: String,
    nodes_in_zone: RwLock<HashSet<MemberId>>,
    enforces_quotas: bool,
    /// Some tenant's share should be looked at soon.
    pub report_soon: Arc<Notify>,
}

impl Routing {
    pub fn new(zone: String, enforces_quotas: bool) -> Self {
        Self { zone, enforces_quotas, ..Self::default() }
    }

    pub fn update(&self, map: &ClusterMap) {
        let mut applied = self.applied.lock();
        let proxies = map.members_in(Role::Proxy).count();
        let has_new_proxies = applied.proxies.len() != proxies;
        applied.proxies = map.members_in(Role::Proxy).cloned().collect();
        let near = map.members_in(Role::Node).filter(|node| node.zone == self.zone);
        *self.nodes_in_zone.write() = near.map(|node| node.id).collect();
        let mut tenants = Tenants::default();
        let mut changed = Vec::new();
        for intent in &map.tenants {
            let old = self.tenant(intent.id);
            let same = old.clone().filter(|old| old.intent == *intent);
            let is_changed = same.is_none();
            let tenant = same.unwrap_or_else(|| {
                Arc::new(Tenant::new(intent, old.as_deref(), &self.report_soon))
            });
            let quota = &tenant.activity.quota;
            if old.is_none() {
                tenant.pubsub.follow(&tenant.routes);
                let mut shares = applied.allowances.shares.iter();
                quota.set_share(shares.find(|share| share.tenant == intent.id).copied());
            }
            if is_changed || has_new_proxies {
                let quota_ru = if self.enforces_quotas { intent.settings.quota_ru } else { None };
                quota.set_quota(quota_ru, proxies);
            }
            if is_changed && let Some(old) = old {
                changed.push((old, tenant.clone()));
            }
            tenants.insert(tenant);
        }
        let old = std::mem::replace(&mut *self.tenants.write(), tenants);
        for (old, new) in changed {
            new.pubsub.follow(&new.routes);
            old.retire(Some(&new));
        }
        let deleted = old.by_id.values().filter(|old| map.tenant(old.id).is_none());
        deleted.for_each(|old| old.retire(None));
    }

    /// Learns of a split from the partition itself. Returns whether `route` is out of use now.
    pub fn splice(&self, route: &Route, moved: &Moved) -> bool {
        let _applied = self.applied.lock();
        let Some(old) = self.tenant(route.partition.tenant) else { return true };
        let is_parent = |known: &Route| known.partition.id == route.partition.id;
        let Some(position) = old.routes.iter().position(is_parent) else { return true };
        let Some(routes) = routes::splice(&old.routes, position, moved) else {
            return old.routes[position].epoch > route.epoch;
        };
        let new = Arc::new(Tenant { routes: routes.into(), ..Tenant::clone(&old) });
        self.tenants.write().insert(new.clone());
        new.pubsub.follow(&new.routes);
        true
    }

    /// Touches only the tenants that have a share, or had one.
    pub fn allow(&self, allowances: Arc<Allowances>) {
        let mut applied = self.applied.lock();
        let old = applied.allowances.shares.iter().map(|share| (share.tenant, None));
        let new = allowances.shares.iter().map(|share| (share.tenant, Some(*share)));
        for (id, share) in old.chain(new).collect::<HashMap<_, _>>() {
            self.tenant(id).inspect(|tenant| tenant.activity.quota.set_share(share));
        }
        applied.allowances = allowances;
    }

    /// Each with whether the meta group has lately heard from it.
    pub fn proxies(&self) -> Vec<(Member, bool)> {
        let Applied { proxies, allowances } = &*self.applied.lock();
        let is_live = |proxy: &Member| allowances.live_proxies.contains(&proxy.id);
        proxies.iter().map(|proxy| (proxy.clone(), is_live(proxy))).collect()
    }

    /// The partition's follower in this proxy's zone, if it is worth asking.
    pub fn nearby_follower(&self, partition: &Partition) -> Option<MemberId> {
        let near = self.nodes_in_zone.read();
        partition.follower(|node| near.contains(node))
    }

    pub fn tenant(&self, id: TenantId) -> Option<Arc<Tenant>> {
        self.tenants.read().by_id.get(&id).cloned()
    }

    pub fn tenants(&self) -> Vec<Arc<Tenant>> {
        self.tenants.read().by_id.values().cloned().collect()
    }

    pub fn tenant_named(&self, name: &[u8]) -> Option<Arc<Tenant>> {
        self.tenants.read().by_name.get(name).cloned()
    }
}
