//! Every role in one process, joined by function calls instead of sockets.
//!
//! Each role has its own directory under `--dir`, just as it would in a cluster.

use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use roost_meta::{Founding, Meta};
use roost_node::Node;
use roost_proto::DEFAULT_POOL;
use roost_proto::agent::Agent;
use roost_proto::cluster::{Member, Role};
use roost_proto::dir::{self, DataDir};
use roost_proto::net::Directory;
use roost_proxy::Proxy;

use super::{Shutdown, listen, open_meta, welcome};
use crate::cli::ServeFlags;

const ZONE: &str = "zone-1";

pub async fn serve(flags: ServeFlags) -> Result<Shutdown> {
    dir::expect_only(&flags.dir, &[Role::Meta, Role::Node, Role::Proxy].map(Role::name))?;
    let lock = dir::lock(&flags.dir)?;
    let clients = listen(flags.listen.bind, flags.clients.port, "--port")?;
    let admin = listen(flags.listen.bind, flags.admin_port, "--admin-port")?;
    let (client_address, admin_address) = (clients.local_addr()?, admin.local_addr()?);
    let seat = |role: Role, pool: &str, address: String| {
        let dir = Arc::new(DataDir::open(&flags.dir.join(role.name()), role)?);
        let name = format!("{}-1", role.name());
        let me = Member {
            id: dir.member(),
            role: role.into(),
            name,
            zone: ZONE.into(),
            pool: pool.into(),
            address,
        };
        anyhow::Ok((dir, me))
    };

    let (meta_dir, meta_member) = seat(Role::Meta, "", String::new())?;
    let founding = Founding { replicas: 1, default_tenant: true };
    let config = roost_meta::Config {
        me: meta_member.clone(),
        peers: Vec::new(),
        founding,
        dead_after: Duration::MAX,
    };
    let meta = Meta::start(meta_dir.clone(), config).await?;

    let (dir, me) = seat(Role::Node, DEFAULT_POOL, String::new())?;
    let agent = Agent::join(dir.clone(), me, vec![meta.clone()]).await?;
    let node = Node::start(dir, agent, (&flags.storage).into()).await?;
    meta.use_nodes(node.clone());

    let (dir, me) = seat(Role::Proxy, "", client_address.to_string())?;
    let agent = Agent::join(dir, me, vec![meta.clone()]).await?;
    let directory = Directory::new(agent.map().cluster);
    let proxy =
        Proxy::start(clients, agent, directory, node.clone(), (&flags.clients).into()).await;

    open_meta(&meta, meta_dir, meta_member, vec![meta.clone()], admin);
    welcome(&format!("one replica, in {}", flags.dir.display()), client_address, admin_address);
    Ok(Box::pin(async move {
        proxy.shut_down().await;
        node.shut_down().await;
        meta.shut_down().await;
        drop(lock);
    }))
}
