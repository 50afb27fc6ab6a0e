//! Accepts clients, and lets them finish on the way out.

use std::io;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use nix::sys::resource::{Resource, getrlimit};
use roost_member::agent::Agent;
use roost_net::tls::Acceptor;
use roost_net::{Directory, Nodes, TcpListener, TcpStream};
use roost_proto::cluster::Member;
use roost_runtime::task::{spawn, yield_now};
use roost_runtime::time::{Instant, sleep, timeout};
use roost_tenancy::Mechanism;
use roost_tenancy::memory::MemoryBudget;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use crate::cache::Budget;
use crate::client::Client;
use crate::connection::Connection;
use crate::delivery::Courier;
use crate::lobby::Lobby;
use crate::reporter::Reporter;
use crate::routing::{Routing, Tenant};
use crate::session::Session;
use crate::socket::Socket;
use crate::stages::{self, Stage};

/// After an error such as running out of file descriptors.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);
const DRAIN_TIMEOUT: Duration = Duration::from_secs(5);

/// How long a newcomer waits for the seat of a stranger that has been told to go.
const HANDOVER: Duration = Duration::from_millis(100);

/// Connections that get no seat, but stay until they have read why.
const MAX_TURNED_AWAY: usize = 128;

pub struct Config {
    /// How long a batch is retried before its commands get `TRYAGAIN` or `TIMEOUT`.
    pub command_timeout: Duration,
    pub max_clients: usize,
    /// For the replies of all tenants that set a cache TTL.
    pub cache_bytes: usize,
    /// For requests and for replies that are not sent yet.
    pub memory_bytes: usize,
    pub without: Vec<Mechanism>,
    /// With it, clients must use TLS.
    pub tls: Option<Acceptor>,
}

/// What every connection can reach.
pub struct Shared {
    pub routing: Arc<Routing>,
    pub courier: Arc<Courier>,
    pub reporter: Arc<Reporter>,
    pub lobby: Lobby,
    pub cache_budget: Arc<Budget>,
    pub memory: Arc<MemoryBudget>,
    pub me: Member,
    pub max_clients: usize,
    pub started: Instant,
    tls: Option<Acceptor>,
}

impl Shared {
    /// By default one tenant leaves a fifth of the seats to the others.
    pub fn max_connections(&self, tenant: &Tenant) -> usize {
        let default = self.max_clients - self.max_clients / 5;
        let limit = tenant.intent.settings.max_connections.map_or(default, |limit| limit as usize);
        limit.min(self.max_clients)
    }
}

/// Where clients reach a proxy. An empty host tells cluster clients to keep the one they used.
pub fn host_and_port(proxy: &Member) -> (&str, u16) {
    let (host, port) = proxy.address.rsplit_once(':').unwrap_or_default();
    let host = host.trim_matches(['[', ']']);
    let is_wildcard = host.parse().is_ok_and(|ip: IpAddr| ip.is_unspecified());
    (if is_wildcard { "" } else { host }, port.parse().unwrap_or(0))
}

pub struct Proxy {
    stopping: CancellationToken,
    connections: TaskTracker,
    pub(crate) shared: Arc<Shared>,
}

impl Proxy {
    /// Keeps `directory` up to date, for `nodes` to use.
    pub async fn start(
        listener: TcpListener,
        agent: Arc<Agent>,
        directory: Directory,
        nodes: Arc<dyn Nodes>,
        config: Config,
    ) -> Self {
        // A client that came any sooner would find itself logged out.
        agent.wait_for(|map| !map.wants_default_tenant).await;
        let routing = Arc::new(Routing::new(
            agent.me.zone.clone(),
            !config.without.contains(&Mechanism::ProxyQuota),
        ));
        let follower = routing.clone();
        let following = agent.follow(move |map| {
            directory.learn(&map.members);
            follower.update(&map);
            std::future::ready(())
        });
        following.await;

        let max_clients = within_open_files(config.max_clients);
        let shared = Arc::new(Shared {
            courier: Arc::new(Courier::new(nodes, routing.clone(), config.command_timeout)),
            reporter: Reporter::start(&agent, &routing),
            lobby: Lobby::new((max_clients / 10).max(2)),
            cache_budget: Arc::new(Budget::new(config.cache_bytes)),
            memory: Arc::new(MemoryBudget::new(config.memory_bytes)),
            routing,
            me: agent.me.clone(),
            max_clients,
            started: Instant::now(),
            tls: config.tls,
        });
        let stopping = CancellationToken::new();
        let connections = TaskTracker::new();
        let proxy = Self { stopping, connections, shared: shared.clone() };
        spawn(shared.cache_budget.clone().keep());
        spawn(crate::shortage::relieve(shared.memory.clone(), shared.routing.clone()));
        let keeper = shared.clone();
        spawn(async move { keeper.lobby.enforce_deadlines().await });
        spawn(accept(listener, shared, proxy.stopping.clone(), proxy.connections.clone()));
        proxy
    }

    /// Stops accepting, and closes each connection once it has the replies to what it has sent.
    pub async fn shut_down(&self) {
        self.stopping.cancel();
        self.connections.close();
        let _ = timeout(DRAIN_TIMEOUT, self.connections.wait()).await;
    }
}

/// Leaves a quarter of the process's files to its other work: a node that cannot open one stops.
fn within_open_files(max_clients: usize) -> usize {
    let files = getrlimit(Resource::RLIMIT_NOFILE).map_or(u64::MAX, |(soft, _)| soft);
    let possible = usize::try_from(files - files / 4).unwrap_or(usize::MAX);
    if possible < max_clients {
        tracing::warn!(
            "this process may open {files} files, so it takes {possible} clients and not \
             {max_clients}; raise `ulimit -n`, or lower --max-clients"
        );
    }
    possible.min(max_clients)
}

async fn accept(
    listener: TcpListener,
    shared: Arc<Shared>,
    stopping: CancellationToken,
    connections: TaskTracker,
) {
    let stages =
        stages::stack(shared.routing.clone(), shared.courier.clone(), shared.cache_budget.clone());
    let seats = Arc::new(Semaphore::new(shared.max_clients));
    let doorstep = Arc::new(Semaphore::new(MAX_TURNED_AWAY));
    let mut id = 0;
    while let Some(accepted) = stopping.run_until_cancelled(listener.accept()).await {
        let Ok((stream, address)) =
            accepted.inspect_err(|error| tracing::warn!("cannot accept: {error}"))
        else {
            sleep(ACCEPT_PAUSE).await;
            continue;
        };
        let local_address = stream.local_addr().unwrap_or(address);
        id += 1;
        let client = Arc::new(Client::new(id, address, local_address, stopping.child_token()));
        let mut seat = seats.clone().try_acquire_owned().ok();
        if seat.is_none() && shared.lobby.evict_one() {
            seat = timeout(HANDOVER, seats.clone().acquire_owned()).await.ok().and_then(Result::ok);
        }
        let Some(seat) = seat else {
            let place = doorstep.clone().try_acquire_owned().ok();
            connections.spawn(turn_away(stream, shared.clone(), client, place));
            continue;
        };
        // It enters the lobby here, so the lobby's limits hold for its handshake too.
        let session = Session::new(shared.clone(), client);
        connections.spawn(attend(stream, shared.clone(), session, stages.clone(), seat));
        shared.lobby.make_room().await;
        // One at a time, so that those who are connected do not wait behind a storm.
        yield_now().await;
    }
}

async fn attend(
    stream: TcpStream,
    shared: Arc<Shared>,
    session: Session,
    stages: impl Stage,
    _seat: OwnedSemaphorePermit,
) {
    let client = session.client.clone();
    let opening = Socket::open(stream, shared.tls.as_ref(), client.dropped.clone());
    match client.evicted.run_until_cancelled(opening).await {
        Some(Ok(socket)) => Connection::new(socket, session, stages).serve().await,
        _ => drop(session),
    }
    shared.lobby.leave(&client);
}

/// Without a `place` nothing may wait for the client, so it gets no handshake.
async fn turn_away(
    stream: TcpStream,
    shared: Arc<Shared>,
    client: Arc<Client>,
    place: Option<OwnedSemaphorePermit>,
) -> io::Result<()> {
    if place.is_none() && shared.tls.is_some() {
        return Ok(());
    }
    let mut socket = Socket::open(stream, shared.tls.as_ref(), client.dropped.clone()).await?;
    socket.output.push("-ERR max number of clients reached\r\n".into());
    socket.flush().await?;
    if place.is_some() {
        socket.close().await;
    }
    Ok(())
}
