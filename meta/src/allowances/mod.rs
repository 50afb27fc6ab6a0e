//! What the leader tells each proxy and node about its tenants' limits.
//!
//! A heartbeat waits for up to an interval. A small change goes out with its reply when that is due,
//! and an urgent one is sent at once.

mod shares;
mod storage;

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use roost_proto::cluster::{ClusterMap, Role};
use roost_proto::meta::{Allowances, Share, Storage};
use roost_proto::{MemberId, TenantId};
use roost_runtime::time::Instant;

use self::shares::Demand;
use crate::observed::{Observed, SUSPECT_AFTER};

/// A share that changes by this part of itself is urgent, as is storage by this part of its quota.
const URGENT_SHARE: f32 = 0.1;
const URGENT_STORAGE: f64 = 0.01;

#[derive(Clone)]
pub struct Grant {
    pub allowances: Arc<Allowances>,
    pub serial: u64,
    /// Of the last change that was urgent.
    urgent_serial: u64,
    urgent: Arc<Allowances>,
}

impl Grant {
    /// `known` is the serial that the member has, perhaps from another leader.
    pub fn is_urgent_for(&self, known: u64) -> bool {
        !(self.urgent_serial..=self.serial).contains(&known)
    }
}

pub type Grants = HashMap<MemberId, Grant>;

/// Lives as long as one leadership.
pub struct Allocator {
    leading_since: Instant,
    updated: Option<Instant>,
    serial: u64,
    proxies: Vec<MemberId>,
    demands: BTreeMap<TenantId, Demand>,
    /// The map's version and the reports' revision that nodes' grants were made from.
    storage_inputs: (u64, u64),
    pub grants: Grants,
}

impl Allocator {
    /// Serials count up from `first_serial`, which must be far from any other leader's.
    pub fn new(first_serial: u64, now: Instant) -> Self {
        Self {
            leading_since: now,
            updated: None,
            serial: first_serial,
            proxies: Vec::new(),
            demands: BTreeMap::new(),
            storage_inputs: (0, 0),
            grants: Grants::new(),
        }
    }

    /// Returns whether any grant has changed.
    pub fn update(&mut self, map: &ClusterMap, observed: &Observed, now: Instant) -> bool {
        let before = self.serial;
        let since = self.leading_since;
        let has_heard = |role| {
            now >= since + SUSPECT_AFTER
                || map.members_in(role).all(|member| observed.was_heard_since(member.id, since))
        };
        if self.updated.is_some() || has_heard(Role::Proxy) {
            self.update_shares(map, observed, now);
        }
        if self.storage_inputs != (map.version, observed.revision) && has_heard(Role::Node) {
            self.storage_inputs = (map.version, observed.revision);
            let mut by_node = storage::by_node(map, observed);
            for node in map.members_in(Role::Node) {
                let storage = by_node.remove(&node.id).unwrap_or_default();
                self.grant(map, node.id, Allowances { storage, ..Allowances::default() });
            }
            self.grants.retain(|&member, _| map.member(member).is_some());
        }
        self.serial != before
    }

    fn update_shares(&mut self, map: &ClusterMap, observed: &Observed, now: Instant) {
        let proxies = map.members_in(Role::Proxy).map(|proxy| proxy.id);
        let mut proxies: Vec<_> =
            proxies.filter(|&proxy| observed.at(now).is_live(proxy)).collect();
        proxies.sort();
        if proxies != self.proxies {
            let position = |proxy| self.proxies.iter().position(|old| old == proxy);
            let old_positions: Vec<_> = proxies.iter().map(position).collect();
            self.demands.values_mut().for_each(|demand| demand.rearrange(&old_positions));
            self.proxies.clone_from(&proxies);
        }
        let mut heard = demands(map, observed, &proxies);
        let last = self.updated.replace(now);
        for (&tenant, demands) in &heard {
            self.demands.entry(tenant).or_insert_with(|| match last {
                Some(_) => Demand::new(proxies.len()),
                None => Demand::inherited(demands),
            });
        }
        let elapsed = now.saturating_duration_since(last.unwrap_or(now));
        let mut lists = vec![Vec::new(); proxies.len()];
        self.demands.retain(|&tenant, demand| {
            let demands = heard.remove(&tenant).unwrap_or_else(|| vec![0.0; proxies.len()]);
            demand.observe(&demands, elapsed);
            if demand.has_faded() {
                return false;
            }
            let may_burst = demand.may_burst();
            for (list, fraction) in lists.iter_mut().zip(demand.shares()) {
                list.push(Share { tenant, fraction: fraction as f32, may_burst });
            }
            true
        });
        for (&proxy, shares) in proxies.iter().zip(lists) {
            let live_proxies = proxies.clone();
            self.grant(map, proxy, Allowances { shares, live_proxies, ..Allowances::default() });
        }
    }

    fn grant(&mut self, map: &ClusterMap, member: MemberId, new: Allowances) {
        let old = self.grants.get(&member);
        if old.is_some_and(|old| *old.allowances == new) {
            return;
        }
        self.serial += 1;
        let allowances = Arc::new(new);
        let (urgent_serial, urgent) = match old {
            Some(old) if !is_urgent(map, &old.urgent, &allowances) => {
                (old.urgent_serial, old.urgent.clone())
            }
            _ => (self.serial, allowances.clone()),
        };
        self.grants
            .insert(member, Grant { allowances, serial: self.serial, urgent_serial, urgent });
    }
}

/// Of each busy tenant that has a quota: the part of it that is asked for on each proxy.
fn demands(
    map: &ClusterMap,
    observed: &Observed,
    proxies: &[MemberId],
) -> HashMap<TenantId, Vec<f64>> {
    let mut demands = HashMap::new();
    for (position, &proxy) in proxies.iter().enumerate() {
        let reports = observed.usage(proxy).into_iter().flat_map(|usage| usage.busy.values());
        for report in reports.filter(|report| report.demand_rate > 0) {
            if let Some(quota) = map.tenant(report.tenant).and_then(|t| t.settings.quota_ru) {
                let list = demands.entry(report.tenant).or_insert_with(|| vec![0.0; proxies.len()]);
                list[position] = report.demand_rate as f64 / 1000.0 / quota as f64;
            }
        }
    }
    demands
}

fn is_urgent(map: &ClusterMap, old: &Allowances, new: &Allowances) -> bool {
    let has_moved = |share: &Share| {
        let known = old.shares.binary_search_by_key(&share.tenant, |share| share.tenant);
        let even = (1.0 / new.live_proxies.len() as f32, true);
        let (fraction, may_burst) =
            known.map_or(even, |at| (old.shares[at].fraction, old.shares[at].may_burst));
        may_burst != share.may_burst || (share.fraction - fraction).abs() > fraction * URGENT_SHARE
    };
    let has_grown_or_shrunk = |storage: &Storage| {
        let known = old.storage.binary_search_by_key(&storage.tenant, |storage| storage.tenant);
        let bytes = known.map_or(0, |at| old.storage[at].bytes);
        let quota = map.tenant(storage.tenant).and_then(|tenant| tenant.settings.storage_bytes);
        quota.is_some_and(|quota| {
            (bytes >= quota) != (storage.bytes >= quota)
                || bytes.abs_diff(storage.bytes) as f64 > quota as f64 * URGENT_STORAGE
        })
    };
    old.live_proxies != new.live_proxies
        || new.shares.iter().any(has_moved)
        || new.storage.iter().any(has_grown_or_shrunk)
}

#[cfg(test)]
mod tests;
