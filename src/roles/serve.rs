//! Every role in one process, joined by function calls instead of sockets.
//!
//! Each role has its own directory under `--dir`, just as it would in a cluster. With `--peer-port`
//! they also listen for other members, and are the first of a cluster.

use std::net::SocketAddr;
use std::sync::Arc;

use anyhow::{Result, ensure};
use roost_member::agent::{Agent, stored_map};
use roost_member::dir::{self, DataDir, OnDamage};
use roost_meta::{Founding, LocalAndRemoteNodes, Meta, PeerService};
use roost_net::{Directory, format, serve_peers};
use roost_node::{Node, Storage};
use roost_proto::DEFAULT_POOL;
use roost_proto::cluster::{Member, Role};
use roost_proxy::Proxy;
use roost_tenancy::memory::MemoryBudget;
use tokio::net::TcpListener;

use super::flags::ServeFlags;
use super::{
    Shutdown, Welcome, listen, meta_config, node_config, open_default_tenant, proxy_config,
    report_as_meta,
};
use crate::security::Protection;
use crate::telemetry::Telemetry;

impl ServeFlags {
    /// A role that does not listen has no address.
    fn open_role(
        &self,
        role: Role,
        listener: Option<&TcpListener>,
    ) -> Result<(Arc<DataDir>, Member)> {
        let on_damage =
            if self.loss.accept_data_loss { OnDamage::AcceptLoss } else { OnDamage::Stop };
        let dir = Arc::new(DataDir::open(&self.dir.join(role.name()), role, on_damage)?);
        let advertised = |at: SocketAddr| match &self.advertise_host {
            Some(host) => format!("{host}:{}", at.port()),
            None => at.to_string(),
        };
        let bound = listener.map(TcpListener::local_addr).transpose()?;
        let me = Member {
            tls: false,
            release: format::release().clone(),
            id: dir.member(),
            role: role.into(),
            name: format!("{}-1", role.name()),
            zone: self.zone.clone(),
            pool: if role == Role::Node { DEFAULT_POOL.into() } else { String::new() },
            address: bound.map(advertised).unwrap_or_default(),
        };
        Ok((dir, me))
    }

    fn listen_for_peers(&self, offset: u16) -> Result<Option<TcpListener>> {
        ensure!(
            self.peer_port.is_none()
                || self.advertise_host.is_some()
                || !self.listen.bind.is_unspecified(),
            "--bind {} is no address for others to connect to; add --advertise-host HOST",
            self.listen.bind
        );
        self.peer_port
            .map(|port| listen(self.listen.bind, port + offset, "--peer-port"))
            .transpose()
    }
}

pub async fn serve(flags: ServeFlags) -> Result<Shutdown> {
    let protection = Protection::load(&flags.listen.protection, flags.listen.bind)?;
    let http_server = protection.for_http("the admin port", flags.advertise_host.as_deref())?;
    let tls = protection.for_clients(flags.clients.plain_clients)?;
    let is_default_open = open_default_tenant(&flags.clients, &protection);
    if flags.peer_port.is_some() {
        protection.for_peers()?;
    }
    dir::expect_only(&flags.dir, &[Role::Meta, Role::Node, Role::Proxy].map(Role::name))?;
    let lock = dir::lock(&flags.dir)?;
    roost_member::clock_sync::set_zone(&flags.zone);
    let clients = listen(flags.listen.bind, flags.clients.port, "--port")?;
    let admin = listen(flags.listen.bind, flags.admin_port, "--admin-port")?;
    let meta_peers = flags.listen_for_peers(0)?;
    let node_peers = flags.listen_for_peers(1)?;
    let welcome = Welcome {
        clients: clients.local_addr()?,
        admin: admin.local_addr()?,
        secrets: &flags.listen.protection.secrets,
        has_own_certificate: flags.listen.protection.tls_cert.is_some(),
        has_plain_clients: flags.clients.plain_clients,
        is_default_open,
    };

    let (meta_dir, meta_member) = flags.open_role(Role::Meta, meta_peers.as_ref())?;
    let (node_dir, node_member) = flags.open_role(Role::Node, node_peers.as_ref())?;
    let node_id = node_member.id;
    let is_other =
        |it: &&Member| it.role() != Role::Proxy && ![meta_member.id, node_id].contains(&it.id);
    let (proxy_dir, proxy_member) = flags.open_role(Role::Proxy, Some(&clients))?;
    let known = stored_map(&node_dir)?;
    let others = known.members.iter().filter(is_other).count();
    ensure!(
        others == 0 || flags.peer_port.is_some(),
        "{} has become part of a cluster; start it with the --peer-port that the others join",
        flags.dir.display()
    );
    if flags.loss.accept_data_loss {
        ensure!(
            others == 0,
            "{} has become part of a cluster, which can mend it: run its meta/, node/ and proxy/ as \
             three processes with --join, and without --accept-data-loss",
            flags.dir.display()
        );
        let known = vec![known, stored_map(&proxy_dir)?];
        roost_meta::recover_alone(meta_dir.clone(), &meta_member, known)?;
    }

    let name = format!("serve-{node_id}");
    let telemetry = Telemetry::start(&flags.telemetry, "serve", &name, &flags.zone)?;
    let founding = Founding { replicas: 1, default_tenant: true };
    let config = meta_config(&flags.control, meta_member.clone(), Vec::new(), founding);
    let meta = Meta::start(meta_dir.clone(), config).await?;
    if let Some(listener) = meta_peers {
        let service = PeerService::new(meta_member.clone());
        service.open(meta.clone());
        serve_peers(listener, service.routes());
    }

    // The node and the proxy have half each, so that neither can wait for what the other holds.
    let memory_bytes = flags.memory.budget_bytes(Some(flags.storage.cache_size)) / 2;
    let memory = Arc::new(MemoryBudget::new(memory_bytes));
    let storage = Storage::open(node_dir.clone(), node_config(&flags.storage, memory)).await?;
    let agent = Agent::join(node_dir, node_member, vec![meta.clone()]).await?;
    agent.declare_capacity(flags.storage.ru_capacity);
    let node = Node::start(storage, agent).await?;
    meta.use_node(node_id, node.clone());
    if let Some(listener) = node_peers {
        serve_peers(listener, node.routes());
    }

    let proxy_member = Member { tls: tls.is_some(), ..proxy_member };
    let agent = Agent::join(proxy_dir, proxy_member, vec![meta.clone()]).await?;
    let directory = Directory::new(agent.map().cluster);
    let nodes = Arc::new(LocalAndRemoteNodes::new(node_id, node.clone(), directory.clone()));
    let config = proxy_config(&flags.clients, tls, memory_bytes);
    let proxy = Proxy::start(clients, agent, directory, nodes, config).await;

    let place = match flags.peer_port {
        Some(_) => format!("others can --join {}", meta_member.address),
        None => "one replica".into(),
    };
    report_as_meta(meta_dir, meta_member, vec![meta.clone()]);
    let proxy = Arc::new(proxy);
    telemetry.watch(meta.clone());
    telemetry.watch(node.clone());
    telemetry.watch(proxy.clone());
    telemetry.ready();
    http_server.open(admin, meta.admin_routes().merge(telemetry.routes()));
    welcome.print(&format!("{place}, in {}", flags.dir.display()));
    Ok(Box::pin(telemetry.stop_with(async move {
        proxy.shut_down().await;
        node.shut_down().await;
        meta.shut_down().await;
        drop(lock);
    })))
}
