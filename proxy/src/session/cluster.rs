//! What a sharded tenant looks like to a Redis Cluster client: one node, this proxy, with every slot.

use bytes::Bytes;
use roost_redis::Reply;
use roost_redis::slot::{SLOT_COUNT, Slot};

use super::{Answer, fields};
use crate::listener::Shared;
use crate::routing::Tenant;

/// ASKING, READONLY and READWRITE come with no subcommand, and have nothing to change.
pub fn command(shared: &Shared, tenant: &Tenant, subcommand: &str, args: &[Bytes]) -> Answer {
    if !tenant.intent.sharded {
        return Err(Reply::error("ERR This instance has cluster support disabled"));
    }
    let id = format!("{:040x}", shared.me.id.0);
    let (host, port) = shared.host_and_port();
    let (first, last) = (Reply::Integer(0), Reply::count(SLOT_COUNT - 1));
    let text = |text: &str| Reply::bulk(text.to_owned());
    Ok(match subcommand {
        "keyslot" => Reply::count(Slot::of(&args[0]).0),
        "myid" => text(&id),
        "slots" => {
            let node = vec![text(host), Reply::count(port), text(&id), Reply::Map(Vec::new())];
            Reply::Array(vec![Reply::Array(vec![first, last, Reply::Array(node)])])
        }
        "shards" => {
            let node = fields([
                ("id", text(&id)),
                ("port", Reply::count(port)),
                ("ip", text(host)),
                ("endpoint", text(host)),
                ("role", text("master")),
                ("replication-offset", Reply::Integer(0)),
                ("health", text("online")),
            ]);
            Reply::Array(vec![fields([("slots", Reply::Array(vec![first, last])), ("nodes", Reply::Array(vec![node]))])])
        }
        "nodes" => {
            Reply::Verbatim(format!("{id} {host}:{port}@0 myself,master - 0 0 1 connected 0-{}\n", SLOT_COUNT - 1).into())
        }
        "info" => Reply::Verbatim(
            format!(
                "cluster_state:ok\r\ncluster_slots_assigned:{SLOT_COUNT}\r\ncluster_slots_ok:{SLOT_COUNT}\r\n\
                 cluster_slots_pfail:0\r\ncluster_slots_fail:0\r\ncluster_known_nodes:1\r\ncluster_size:1\r\n\
                 cluster_current_epoch:1\r\ncluster_my_epoch:1\r\n"
            )
            .into(),
        ),
        _ => Reply::OK,
    })
}
