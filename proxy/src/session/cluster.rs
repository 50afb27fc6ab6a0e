//! What a sharded tenant looks like to a Redis Cluster client.
//!
//! Any proxy serves any key, so the slot map is only advice. Usually it names this proxy alone. With
//! proxy groups it gives each group a range of slots, so that the group's caches hold only those.

use std::net::IpAddr;

use bytes::Bytes;
use roost_proto::cluster::Member;
use roost_redis::Reply;
use roost_redis::slot::{MAX_PARTITIONS, SLOT_COUNT, Slot, SlotRange};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::{Answer, Shared, fields};
use crate::client::Client;
use crate::routing::Tenant;

/// A proxy, as one client is told of it.
struct Node {
    proxy: Member,
    slots: Vec<SlotRange>,
}

/// Each proxy comes with whether it can be reached. Groups are formed from all of them, so one that
/// dies moves only its own clients. Within a group, a hash of `client` picks the proxy.
fn assign(proxies: &[(Member, bool)], groups: usize, client: u64) -> Vec<Node> {
    let groups = groups.min(proxies.len()).clamp(1, MAX_PARTITIONS.into());
    let reachable = |first, step| -> Vec<_> {
        proxies.iter().skip(first).step_by(step).filter(|p| p.1).map(|p| &p.0).collect()
    };
    let mut nodes = Vec::<Node>::new();
    for (group, slots) in SlotRange::divide(groups as u16).enumerate() {
        let members = Some(reachable(group, groups)).filter(|members| !members.is_empty());
        let members = members.unwrap_or_else(|| reachable(0, 1));
        let pick = xxh3_64_with_seed(&group.to_le_bytes(), client) as usize;
        let proxy = members[pick % members.len()];
        match nodes.iter_mut().find(|node| node.proxy.id == proxy.id) {
            Some(node) => node.slots.push(slots),
            None => nodes.push(Node { proxy: proxy.clone(), slots: vec![slots] }),
        }
    }
    nodes
}

/// The same for as long as the connection lasts and no proxy comes or goes.
fn nodes(shared: &Shared, tenant: &Tenant, client: &Client) -> Vec<Node> {
    let me = &shared.me;
    let Some(groups) = tenant.intent.settings.proxy_groups else {
        return vec![Node { proxy: me.clone(), slots: vec![SlotRange::ALL] }];
    };
    let mut proxies = shared.routing.proxies();
    proxies.retain(|(proxy, _)| proxy.id != me.id);
    for (proxy, is_live) in &mut proxies {
        *is_live &= !host_and_port(proxy).0.is_empty();
    }
    proxies.push((me.clone(), true));
    proxies.sort_unstable_by_key(|(proxy, _)| proxy.id);
    assign(&proxies, groups as usize, shared.partitions.session.0 ^ client.id as u64)
}

/// ASKING, READONLY and READWRITE come with no subcommand, and have nothing to change.
pub fn command(
    shared: &Shared,
    tenant: &Tenant,
    client: &Client,
    subcommand: &str,
    args: &[Bytes],
) -> Answer {
    if !tenant.is_sharded() {
        return Err(Reply::error("ERR This instance has cluster support disabled"));
    }
    let nodes = || nodes(shared, tenant, client);
    Ok(match subcommand {
        "keyslot" => Reply::count(Slot::of(&args[0]).0),
        "myid" => Reply::bulk(id(&shared.me)),
        "slots" => Reply::Array(nodes().iter().flat_map(Node::slot_entries).collect()),
        "shards" => Reply::Array(nodes().iter().map(Node::shard).collect()),
        "nodes" => {
            let mut nodes = nodes();
            // Clients expect to find the one that they asked.
            if nodes.iter().all(|node| node.proxy.id != shared.me.id) {
                nodes.push(Node { proxy: shared.me.clone(), slots: Vec::new() });
            }
            let lines = nodes.iter().map(|node| node.line(node.proxy.id == shared.me.id));
            Reply::Verbatim(lines.collect::<String>().into())
        }
        "info" => {
            let nodes = nodes();
            let size = nodes.len();
            let known = size + usize::from(nodes.iter().all(|node| node.proxy.id != shared.me.id));
            let text = format!(
                "cluster_state:ok\r\ncluster_slots_assigned:{SLOT_COUNT}\r\ncluster_slots_ok:{SLOT_COUNT}\r\n\
                 cluster_slots_pfail:0\r\ncluster_slots_fail:0\r\ncluster_known_nodes:{known}\r\n\
                 cluster_size:{size}\r\ncluster_current_epoch:1\r\ncluster_my_epoch:1\r\n"
            );
            Reply::Verbatim(text.into())
        }
        _ => Reply::OK,
    })
}

/// Where clients reach a proxy. An empty host tells cluster clients to keep the one they used.
pub fn host_and_port(proxy: &Member) -> (&str, u16) {
    let (host, port) = proxy.address.rsplit_once(':').unwrap_or_default();
    let host = host.trim_matches(['[', ']']);
    let is_wildcard = host.parse().is_ok_and(|ip: IpAddr| ip.is_unspecified());
    (if is_wildcard { "" } else { host }, port.parse().unwrap_or(0))
}

fn id(proxy: &Member) -> String {
    format!("{:040x}", proxy.id.0)
}

fn ends(slots: &SlotRange) -> [Reply; 2] {
    [Reply::count(slots.start), Reply::count(slots.end - 1)]
}

impl Node {
    fn slot_entries(&self) -> impl Iterator<Item = Reply> {
        let (host, port) = host_and_port(&self.proxy);
        self.slots.iter().map(move |slots| {
            let [first, last] = ends(slots);
            let host = Reply::bulk(host.to_owned());
            let id = Reply::bulk(id(&self.proxy));
            let node = Reply::Array(vec![host, Reply::count(port), id, Reply::Map(Vec::new())]);
            Reply::Array(vec![first, last, node])
        })
    }

    fn shard(&self) -> Reply {
        let (host, port) = host_and_port(&self.proxy);
        let node = fields([
            ("id", Reply::bulk(id(&self.proxy))),
            ("port", Reply::count(port)),
            ("ip", Reply::bulk(host.to_owned())),
            ("endpoint", Reply::bulk(host.to_owned())),
            ("role", Reply::bulk("master")),
            ("replication-offset", Reply::Integer(0)),
            ("health", Reply::bulk("online")),
        ]);
        let slots = Reply::Array(self.slots.iter().flat_map(ends).collect());
        fields([("slots", slots), ("nodes", Reply::Array(vec![node]))])
    }

    fn line(&self, is_me: bool) -> String {
        let (host, port) = host_and_port(&self.proxy);
        let flags = if is_me { "myself,master" } else { "master" };
        let ranges = self.slots.iter().map(|slots| format!(" {}-{}", slots.start, slots.end - 1));
        let ranges: String = ranges.collect();
        format!("{} {host}:{port}@0 {flags} - 0 0 1 connected{ranges}\n", id(&self.proxy))
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use roost_proto::MemberId;

    use super::*;

    /// For each group, the proxies that some client is sent to.
    fn spread(dead: &[u64], groups: usize) -> Vec<Vec<u64>> {
        let proxy = |id| (Member { id: MemberId(id), ..Member::default() }, !dead.contains(&id));
        let proxies: Vec<_> = (0..6).map(proxy).collect();
        let nodes: Vec<_> = (0..100).flat_map(|client| assign(&proxies, groups, client)).collect();
        let named = |slots| {
            let owners = nodes.iter().filter(|node| node.slots.contains(&slots));
            Vec::from_iter(owners.map(|node| node.proxy.id.0).collect::<BTreeSet<_>>())
        };
        SlotRange::divide(groups.min(6) as u16).map(named).collect()
    }

    #[test]
    fn a_group_keeps_its_slots_and_spreads_them_over_its_live_proxies() {
        assert_eq!(spread(&[], 3), [[0, 3], [1, 4], [2, 5]]);
        assert_eq!(spread(&[1], 3), [vec![0, 3], vec![4], vec![2, 5]]);
        assert_eq!(spread(&[1, 4], 3), [vec![0, 3], vec![0, 2, 3, 5], vec![2, 5]]);
        assert_eq!(spread(&[], 99), [[0], [1], [2], [3], [4], [5]]);
    }
}
