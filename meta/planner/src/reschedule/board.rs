//! The pool as a plan changes it. Hosts and items have the indices of the pool's nodes and replicas.

use std::collections::HashMap;
use std::hash::Hash;

use super::host::{Host, Item, Load};
use super::shares::Shares;
use super::{Balance, Pool};

/// Replicas of a pool that is emptier than this get a nominal weight that makes up the difference,
/// so that they spread by number while their load says nothing.
const NOMINAL_USE: f64 = 0.2;
/// The cost of any move, beyond what it carries: a share of the mean replica, up to a limit.
const OVERHEAD_SHARE: f64 = 0.3;
const MAX_OVERHEAD: f64 = 0.005;
/// Shifting RU copies nothing, but is not free either: the caches start cold.
const RU_COST: f64 = 0.5;

pub struct Board {
    pub hosts: Vec<Host>,
    pub items: Vec<Item>,
    /// The items of each partition.
    pub partitions: Vec<Vec<usize>>,
    /// The items of each tenant.
    pub tenants: Vec<Vec<usize>>,
    /// The hosts of each zone that may take replicas.
    pub open_hosts: Vec<Vec<usize>>,
    pub shares: Shares,
    /// The mean node, in the pool's units.
    pub ru_unit: f64,
    overhead: f64,
}

/// Numbers keys in the order in which they first appear.
fn number<K: Hash + Eq>(known: &mut HashMap<K, usize>, key: K) -> usize {
    let next = known.len();
    *known.entry(key).or_insert(next)
}

impl Board {
    /// `pool` is valid.
    pub fn new(pool: &Pool) -> Self {
        let count = pool.nodes.len() as f64;
        let ru_unit = pool.nodes.iter().map(|node| node.ru_capacity).sum::<f64>() / count;
        let storage_unit = pool.nodes.iter().map(|node| node.storage_capacity).sum::<f64>() / count;
        let (mut nodes, mut zones) = (HashMap::new(), HashMap::new());
        let mut hosts = Vec::new();
        let mut items = Vec::with_capacity(pool.replicas.len());
        for node in &pool.nodes {
            number(&mut nodes, &node.id);
            hosts.push(Host {
                zone: number(&mut zones, &node.zone),
                is_draining: node.draining,
                is_busy: node.busy,
                ru_size: node.ru_capacity / ru_unit,
                storage_size: node.storage_capacity / storage_unit,
                ..Host::default()
            });
        }
        let scaled = |ru: &[f64], storage: f64| Load {
            ru: std::array::from_fn(|hour| ru[hour] / ru_unit),
            storage: storage / storage_unit,
            bulk: storage / storage_unit,
        };
        let (mut tenant_numbers, mut partition_numbers) = (HashMap::new(), HashMap::new());
        for replica in &pool.replicas {
            let load = scaled(&replica.ru, replica.storage);
            let tenant = number(&mut tenant_numbers, &replica.tenant);
            items.push(Item {
                tenant,
                partition: number(&mut partition_numbers, (tenant, &replica.partition)),
                host: nodes[&replica.node],
                peak: load.peak(),
                load,
                is_pinned: replica.pinned,
                is_zone_bound: false,
                leads: replica.leader,
                leader_load: replica.leader_ru.as_ref().map(|ru| Box::new(scaled(ru, 0.0))),
            });
        }
        let overhead = set_fair_loads(&mut hosts, &mut items);
        let mut partitions = vec![Vec::new(); partition_numbers.len()];
        let mut tenants = vec![Vec::new(); tenant_numbers.len()];
        for (index, item) in items.iter().enumerate() {
            tenants[item.tenant].push(index);
            partitions[item.partition].push(index);
            let host = &mut hosts[item.host];
            host.load.add(&item.load);
            host.items.push(index);
            *host.counts.entry(item.tenant).or_default() += 1;
        }
        for siblings in &partitions {
            let covers = |zone| siblings.iter().any(|&item| hosts[items[item].host].zone == zone);
            let is_everywhere = (0..zones.len()).all(covers);
            siblings.iter().for_each(|&item| items[item].is_zone_bound = is_everywhere);
        }
        let mut open_hosts = vec![Vec::new(); zones.len()];
        for (index, host) in hosts.iter_mut().enumerate() {
            host.refresh();
            open_hosts[host.zone].extend(host.is_open().then_some(index));
        }
        let shares = Shares::new(&hosts, zones.len(), &items, &partitions, tenants.len());
        Self { hosts, items, partitions, tenants, open_hosts, shares, ru_unit, overhead }
    }

    pub fn balance(&self) -> Balance {
        Balance::of(self.hosts.iter().filter(|host| !host.is_draining).map(Host::uses))
    }

    /// Twice the size of what moves, which makes gain over cost a gap in use between two nodes.
    pub fn move_cost(&self, item: &Item) -> f64 {
        2.0 * (self.overhead + item.load.bulk + RU_COST * item.peak)
    }

    pub fn transfer_cost(&self, load: &Load) -> f64 {
        2.0 * (self.overhead / 4.0 + RU_COST * load.peak())
    }

    pub fn movable(&self, host: usize) -> impl Iterator<Item = usize> {
        self.hosts[host].items.iter().copied().filter(|&item| !self.items[item].is_pinned)
    }

    /// The replicas of the item's partition in `zone`, counting the item itself.
    pub fn copies_in(&self, item: usize, zone: usize) -> usize {
        let siblings = self.partitions[self.items[item].partition].iter();
        siblings.filter(|&&sibling| self.hosts[self.items[sibling].host].zone == zone).count()
    }

    /// Its own zone, and those that have no replica of its partition.
    pub fn zones_for(&self, item: usize) -> impl Iterator<Item = usize> {
        let own = self.hosts[self.items[item].host].zone;
        let zones =
            if self.items[item].is_zone_bound { own..own + 1 } else { 0..self.open_hosts.len() };
        zones.filter(move |&zone| zone == own || self.copies_in(item, zone) == 0)
    }

    pub fn holds_partition_of(&self, host: usize, item: usize) -> bool {
        let siblings = &self.partitions[self.items[item].partition];
        siblings.iter().any(|&sibling| self.items[sibling].host == host)
    }

    /// Where the item may go, room apart.
    pub fn targets(&self, item: usize) -> impl Iterator<Item = usize> {
        let hosts = self.zones_for(item).flat_map(|zone| self.open_hosts[zone].iter().copied());
        hosts.filter(move |&host| !self.holds_partition_of(host, item))
    }

    pub fn may_go(&self, item: usize, target: usize) -> bool {
        self.zones_for(item).any(|zone| zone == self.hosts[target].zone)
            && !self.holds_partition_of(target, item)
    }

    /// By how many replicas a move would take the tenant further from its even spread: -2 to 2.
    pub fn spread_change(&self, item: usize, target: usize) -> i32 {
        let Item { tenant, host: source, .. } = self.items[item];
        let change = |host: usize, by: i32| {
            let count = self.hosts[host].count(tenant) as i32;
            let (least, most) = self.shares.bounds(tenant, host);
            let outside = |count: i32| (count - most).max(least - count).max(0);
            outside(count + by) - outside(count)
        };
        change(source, -1) + change(target, 1)
    }

    pub fn relocate(&mut self, index: usize, target: usize) {
        let item = &mut self.items[index];
        let source = &mut self.hosts[std::mem::replace(&mut item.host, target)];
        source.items.retain(|&other| other != index);
        *source.counts.entry(item.tenant).or_default() -= 1;
        source.load.subtract(&item.load);
        source.refresh();
        let target = &mut self.hosts[target];
        target.items.push(index);
        *target.counts.entry(item.tenant).or_default() += 1;
        target.load.add(&item.load);
        target.refresh();
    }

    pub fn transfer(&mut self, leader: usize, follower: usize) {
        let load = self.items[leader].leader_load.take().unwrap_or_default();
        for (index, leads) in [(leader, false), (follower, true)] {
            let change = if leads { Load::add } else { Load::subtract };
            let item = &mut self.items[index];
            change(&mut item.load, &load);
            item.peak = item.load.peak();
            item.leads = leads;
            change(&mut self.hosts[item.host].load, &load);
            self.hosts[item.host].refresh();
        }
        self.items[follower].leader_load = Some(load);
    }
}

/// Returns the overhead of a move. No step changes what is worked out here, so the imbalance that
/// one plan lowers is the very one that the next plan sees.
fn set_fair_loads(hosts: &mut [Host], items: &mut [Item]) -> f64 {
    let staying = |size: fn(&Host) -> f64| {
        let sizes = hosts.iter().filter(|host| !host.is_draining).map(size);
        sizes.reduce(|sum, size| sum + size).unwrap_or(1.0)
    };
    let (ru_size, storage_size) = (staying(|host| host.ru_size), staying(|host| host.storage_size));
    let mut total = Load::default();
    items.iter().for_each(|item| total.add(&item.load));
    let ru_use = total.peak() / ru_size;
    let storage_use = total.storage / storage_size;
    let nominal_use = (NOMINAL_USE - ru_use.max(storage_use)).max(0.0);
    let count = items.len().max(1) as f64;
    items.iter_mut().for_each(|item| item.load.bulk += nominal_use * storage_size / count);
    let bulk_use = storage_use + nominal_use;
    for host in hosts {
        host.fair_peak = ru_use * host.ru_size;
        host.fair_bulk = bulk_use * host.storage_size;
    }
    let mean_replica = total.peak().max(bulk_use * storage_size) / count;
    (OVERHEAD_SHARE * mean_replica).min(MAX_OVERHEAD)
}
