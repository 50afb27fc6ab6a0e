//! One role in a process of its own.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, ensure};
use roost_launcher::free_ports;
use roost_member::agent::{
    Agent, MetaLink, RemoteMeta, await_replacement, metas_to_rejoin, stop_as_clone, stored_map,
};
use roost_member::clock_sync;
use roost_member::dir::{DataDir, OnDamage};
use roost_meta::{Founding, Meta, PeerService, Recovery};
use roost_net::{Directory, RemoteNodes, format, serve_peers};
use roost_node::{Node, Storage};
use roost_proto::cluster::{Member, Role};
use roost_proto::meta::IdentifyRequest;
use roost_proxy::Proxy;
use roost_runtime::fatal;
use roost_runtime::task::blocking;
use roost_tenancy::memory::MemoryBudget;
use tokio::net::TcpListener;

use super::flags::{HttpFlags, MemberFlags, MetaFlags, NodeFlags, ProxyFlags};
use super::{
    Shutdown, listen, meta_config, node_config, open_default_tenant, proxy_config, report_as_meta,
};
use crate::security::Protection;
use crate::telemetry::Telemetry;
use crate::terminal::{self, print};

impl MemberFlags {
    fn protection(&self) -> Result<Protection<'_>> {
        Protection::load(&self.listen.protection, self.listen.bind)
    }

    fn advertised_host(&self) -> Option<&str> {
        Some(self.advertise.as_ref()?.rsplit_once(':')?.0)
    }

    fn start_telemetry(&self, me: &Member) -> Result<Arc<Telemetry>> {
        Telemetry::start(&self.telemetry, me.role().name(), &me.name, &me.zone)
    }

    /// Before it joins, so that a probe can tell waiting from hanging.
    fn open_http(
        &self,
        http: &HttpFlags,
        protection: &Protection,
        telemetry: &Arc<Telemetry>,
    ) -> Result<()> {
        let Some(port) = http.http_port else { return Ok(()) };
        let http_server = protection.for_http("--http-port", self.advertised_host())?;
        http_server.open(listen(self.listen.bind, port, "--http-port")?, telemetry.routes());
        Ok(())
    }
}

/// What every role opens before it joins the cluster.
struct Startup {
    dir: Arc<DataDir>,
    listener: TcpListener,
    me: Member,
    metas: Vec<RemoteMeta>,
}

impl Startup {
    fn open(
        flags: &MemberFlags,
        role: Role,
        pool: &str,
        port: u16,

        accepts_loss: bool,
    ) -> Result<Self> {
        ensure!(
            flags.advertise.is_some() || !flags.listen.bind.is_unspecified(),
            "--bind {} is no address for others to connect to; add --advertise HOST:PORT",
            flags.listen.bind
        );
        let on_damage = if accepts_loss { OnDamage::AcceptLoss } else { OnDamage::Rejoin };
        let dir = Arc::new(DataDir::open(&flags.dir, role, on_damage)?);
        let listener = match (role, port) {
            (Role::Node, 0) => listen_as_before(&dir, flags.listen.bind)?,
            (Role::Proxy, _) => listen(flags.listen.bind, port, "--port")?,
            _ => listen(flags.listen.bind, port, "--peer-port")?,
        };
        let address = flags.advertise.clone().unwrap_or(listener.local_addr()?.to_string());
        let me = Member {
            tls: false,
            release: format::release().clone(),
            id: dir.member(),
            role: role.into(),
            name: flags.name.clone().unwrap_or(address.clone()),
            zone: flags.zone.clone(),
            pool: pool.into(),
            address,
        };
        tracing::info!(id = %me.id, "{} {} at {} is joining {}", role.name(), me.name, me.address, flags.join.join(", "));
        clock_sync::set_zone(&me.zone);
        let mut learned = metas_to_rejoin(&dir)?;
        learned.retain(|address| !flags.join.contains(address));
        let addresses = flags.join.iter().chain(&learned);
        let metas = addresses.map(|address| RemoteMeta::new(address)).collect::<Result<_, _>>()?;
        Ok(Self { dir, listener, me, metas })
    }
}

/// Peers that knew the node then find it again, even while the meta group is down.
fn listen_as_before(dir: &DataDir, ip: IpAddr) -> Result<TcpListener> {
    const PORT_FILE: &str = "peer-port";
    let old = dir.load_hint::<u32>(PORT_FILE)?.and_then(|port| u16::try_from(port).ok());
    let take = |port| listen(ip, port, "--peer-port");
    let take_free = || take(free_ports(ip, 1)?);
    // Another process may take a free port first, hence the second try.
    let listener = old
        .and_then(|port| take(port).ok())
        .map_or_else(|| take_free().or_else(|_| take_free()), Ok)?;
    dir.save(PORT_FILE, &u32::from(listener.local_addr()?.port()))?;
    Ok(listener)
}

fn links(metas: &[RemoteMeta]) -> Vec<Arc<dyn MetaLink>> {
    metas.iter().map(|meta| Arc::new(meta.clone()) as _).collect()
}

fn recover(recovery: Recovery, name: &str, is_confirmed: bool) -> Result<()> {
    print(&recovery.summary);
    if !is_confirmed {
        terminal::confirm(name, "give the other meta members up for lost")?;
    }
    recovery.carry_out()?;
    print("Done. Start it again without --recover, then add meta members with empty directories.");
    Ok(())
}

fn expect_peers_to_rebuild_from(dir: &DataDir) -> Result<()> {
    let Some((_, damage)) = dir.successor() else { return Ok(()) };
    let metas = stored_map(dir)?.members_in(Role::Meta).count();
    ensure!(
        !(1..3).contains(&metas),
        "{}, and the meta group has no majority without it; see `roost meta --recover`",
        damage.reason
    );
    Ok(())
}

/// A meta member takes part in Raft before it has heard from anyone, so it looks for itself first.
async fn expect_no_original(dir: &DataDir, me: &Member) -> Result<()> {
    const PATIENCE: Duration = Duration::from_secs(2);
    let map = stored_map(dir)?;
    let Some(old) = map.member(me.id).filter(|it| ![&*me.address, ""].contains(&&*it.address))
    else {
        return Ok(());
    };
    let RemoteMeta(mut client) = RemoteMeta::new(&old.address)?;
    let answer = tokio::time::timeout(PATIENCE, client.identify(IdentifyRequest::default())).await;
    if matches!(answer, Ok(Ok(identity)) if identity.get_ref().member.id == me.id) {
        stop_as_clone(dir, &old.address);
    }
    Ok(())
}

pub async fn meta(flags: MetaFlags) -> Result<Shutdown> {
    let protection = flags.member.protection()?;
    protection.for_peers()?;
    let http_server = protection.for_http("the admin port", flags.member.advertised_host())?;
    let Startup { dir, listener, me, metas } =
        Startup::open(&flags.member, Role::Meta, "", flags.peer_port, flags.recover)?;
    if flags.recover {
        let recovery = roost_meta::plan_recovery(dir, me.clone(), listener).await?;
        blocking(move || recover(recovery, &me.name, flags.yes)).await?;
        fatal::exit(0);
    }
    expect_no_original(&dir, &me).await?;
    expect_peers_to_rebuild_from(&dir)?;
    await_replacement(&dir, &me, &links(&metas)).await;
    let admin = listen(flags.member.listen.bind, flags.admin_port, "--admin-port")?;
    let telemetry = flags.member.start_telemetry(&me)?;
    let service = PeerService::new(me.clone());
    serve_peers(listener, service.routes());
    let founding = Founding { replicas: flags.replicas, default_tenant: flags.default_tenant };
    let config = meta_config(&flags.control, me.clone(), metas.clone(), founding);
    let meta = Meta::start(dir.clone(), config).await?;
    service.open(meta.clone());
    tracing::info!("ready; try `roost status --admin {}`", admin.local_addr()?);
    report_as_meta(dir, me, links(&metas));
    telemetry.watch(meta.clone());
    let member = meta.clone();
    telemetry.ready_while(move || member.knows_leader());
    http_server.open(admin, meta.admin_routes().merge(telemetry.routes()));
    Ok(Box::pin(telemetry.stop_with(async move { meta.shut_down().await })))
}

pub async fn node(flags: NodeFlags) -> Result<Shutdown> {
    let protection = flags.member.protection()?;
    protection.for_peers()?;
    let Startup { dir, listener, me, metas } = Startup::open(
        &flags.member,
        Role::Node,
        &flags.pool,
        flags.peer_port,
        flags.loss.accept_data_loss,
    )?;
    let telemetry = flags.member.start_telemetry(&me)?;
    flags.member.open_http(&flags.http, &protection, &telemetry)?;
    await_replacement(&dir, &me, &links(&metas)).await;
    let memory = MemoryBudget::new(flags.memory.budget_bytes(Some(flags.storage.cache_size)));
    let storage = Storage::open(dir.clone(), node_config(&flags.storage, memory.into())).await?;
    let agent = Agent::join(dir.clone(), me, links(&metas)).await?;
    if let Some(known) = agent.map().member(dir.member()).filter(|known| known.pool != flags.pool) {
        tracing::warn!(
            "this node is in pool {}, whatever --pool says; `roost node set` moves it",
            known.pool
        );
    }
    agent.declare_capacity(flags.storage.ru_capacity);
    let node = Node::start(storage, agent).await?;
    serve_peers(listener, node.routes());
    telemetry.watch(node.clone());
    telemetry.ready();
    tracing::info!("ready");
    Ok(Box::pin(telemetry.stop_with(async move { node.shut_down().await })))
}

pub async fn proxy(flags: ProxyFlags) -> Result<Shutdown> {
    let protection = flags.member.protection()?;
    let tls = protection.for_clients(flags.clients.plain_clients)?;
    open_default_tenant(&flags.clients, &protection);
    let Startup { dir, listener, me, metas } =
        Startup::open(&flags.member, Role::Proxy, "", flags.clients.port, false)?;
    let telemetry = flags.member.start_telemetry(&me)?;
    flags.member.open_http(&flags.http, &protection, &telemetry)?;
    let scheme = if tls.is_some() { "rediss" } else { "redis" };
    let address = me.address.clone();
    let agent = Agent::join(dir, Member { tls: tls.is_some(), ..me }, links(&metas)).await?;
    let directory = Directory::new(agent.map().cluster);
    let nodes = Arc::new(RemoteNodes::new(directory.clone()));
    let config = proxy_config(&flags.clients, tls, flags.memory.budget_bytes(None));
    let proxy = Proxy::start(listener, agent, directory, nodes, config).await;
    let proxy = Arc::new(proxy);
    telemetry.watch(proxy.clone());
    telemetry.ready();
    tracing::info!("ready; try `redis-cli -u {scheme}://TENANT:PASSWORD@{address} PING`");
    Ok(Box::pin(telemetry.stop_with(async move { proxy.shut_down().await })))
}
