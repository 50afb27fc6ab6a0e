//! How many of a tenant's replicas each node should hold: a share by its size, rounded either way.
//!
//! The shares do not depend on where the replicas are, so no move shifts the goal.

use super::host::{Host, Item};

/// A share that is whole but for rounding counts as whole.
const ROUNDING: f64 = 1e-9;

pub struct Shares {
    /// Each host's zone, and its part of that zone's size.
    hosts: Vec<(usize, f64)>,
    /// Replicas by tenant and zone. Empty for a tenant with one partition: it cannot pile up.
    by_zone: Vec<Vec<f64>>,
}

impl Shares {
    pub fn new(
        hosts: &[Host],
        zones: usize,
        items: &[Item],
        partitions: &[Vec<usize>],
        tenants: usize,
    ) -> Self {
        let size =
            |host: &Host| if host.is_draining { 0.0 } else { host.ru_size + host.storage_size };
        let mut zone_sizes = vec![0.0; zones];
        hosts.iter().for_each(|host| zone_sizes[host.zone] += size(host));
        let part = |host: &Host| size(host) / f64::max(zone_sizes[host.zone], f64::MIN_POSITIVE);
        let mut totals = vec![(0, 0); tenants];
        for replicas in partitions {
            let total = &mut totals[items[replicas[0]].tenant];
            *total = (total.0 + 1, total.1 + replicas.len());
        }
        let deal = |(partitions, replicas)| match partitions {
            1 => Vec::new(),
            _ => deal_to_zones(&zone_sizes, partitions as f64, replicas as f64),
        };
        Self {
            hosts: hosts.iter().map(|host| (host.zone, part(host))).collect(),
            by_zone: totals.into_iter().map(deal).collect(),
        }
    }

    pub fn tenants_to_spread(&self) -> Vec<usize> {
        (0..self.by_zone.len()).filter(|&tenant| !self.by_zone[tenant].is_empty()).collect()
    }

    /// The fewest and the most.
    pub fn bounds(&self, tenant: usize, host: usize) -> (i32, i32) {
        let (zone, part) = self.hosts[host];
        let Some(in_zone) = self.by_zone[tenant].get(zone) else { return (0, 1) };
        let share = in_zone * part;
        ((share + ROUNDING) as i32, (share - ROUNDING).ceil() as i32)
    }
}

/// By size, except that a zone takes one replica of each partition at most, if the zones suffice.
fn deal_to_zones(sizes: &[f64], partitions: f64, mut replicas: f64) -> Vec<f64> {
    let mut zones: Vec<_> = (0..sizes.len()).filter(|&zone| sizes[zone] > 0.0).collect();
    zones.sort_by(|&a, &b| sizes[b].total_cmp(&sizes[a]));
    let most = partitions.max(replicas / zones.len().max(1) as f64);
    let mut shares = vec![0.0; sizes.len()];
    for (dealt, &zone) in zones.iter().enumerate() {
        let size_left: f64 = zones[dealt..].iter().map(|&zone| sizes[zone]).sum();
        shares[zone] = (replicas * sizes[zone] / size_left).min(most);
        replicas -= shares[zone];
    }
    shares
}
