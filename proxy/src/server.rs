//! Starts the proxy, takes clients up to its limit, and lets them finish when it stops.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use nix::sys::resource::{Resource, getrlimit};
use roost_member::agent::Agent;
use roost_net::tls::Acceptor;
use roost_net::{Directory, Eviction, Listener, Nodes, TcpListener, TcpStream};
use roost_redis::limits::MAX_LOGIN_SECONDS;
use roost_runtime::task::spawn;
use roost_runtime::time::{Instant, timeout};
use roost_tenancy::Mechanism;
use roost_tenancy::memory::MemoryBudget;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use crate::activity::time_pacer;
use crate::cache::Budget;
use crate::connection::Connection;
use crate::reporter::Reporter;
use crate::routing::{PartitionClient, Routing};
use crate::session::{Session, Shared};
use crate::socket::Socket;
use crate::stages::{self, Stage};

const DRAIN_TIMEOUT: Duration = Duration::from_secs(5);

/// How long a new client waits for the permit of a connection that was evicted for it.
const EVICTION_TIMEOUT: Duration = Duration::from_millis(100);

/// Connections over `max_clients` that may stay until they have read their error.
const MAX_REFUSED: usize = 128;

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

pub struct Proxy {
    stopping: CancellationToken,
    connections: TaskTracker,
    pub(crate) shared: Arc<Shared>,
}

impl Proxy {
    /// Keeps `directory` up to date, for `nodes` to use.
    pub async fn start(
        tcp: TcpListener,
        agent: Arc<Agent>,
        directory: Directory,
        nodes: Arc<dyn Nodes>,
        config: Config,
    ) -> Self {
        // A client that came any sooner would find itself logged out.
        agent.wait_for(|map| !map.wants_default_tenant).await;
        let enforces_quotas = !config.without.contains(&Mechanism::ProxyQuota);
        let routing = Arc::new(Routing::new(agent.me.zone.clone(), enforces_quotas));
        let follower = routing.clone();
        let following = agent.follow(move |map| {
            directory.learn(&map.members);
            follower.update(&map);
            std::future::ready(())
        });
        following.await;

        let partitions = PartitionClient::new(nodes, routing.clone(), config.command_timeout);
        let partitions = Arc::new(partitions);
        let cache_budget = Arc::new(Budget::new(config.cache_bytes));
        spawn(cache_budget.clone().rebalance());
        let stages = stages::stack(partitions.clone(), cache_budget);

        let max_clients = within_open_files(config.max_clients);
        let shared = Arc::new(Shared {
            partitions,
            reporter: Reporter::start(&agent, &routing),
            unauthenticated_commands: time_pacer(Duration::from_secs(1)),
            failed_logins: time_pacer(Duration::from_millis(5)),
            memory: Arc::new(MemoryBudget::new(config.memory_bytes)),
            routing,
            me: agent.me.clone(),
            max_clients,
            started: Instant::now(),
            tls: config.tls,
        });
        spawn(crate::memory_limit::enforce(shared.memory.clone(), shared.routing.clone()));

        let listener = Listener::new(tcp, (max_clients / 10).max(2), Eviction::Oldest);
        listener.limit_login_time(Duration::from_secs(MAX_LOGIN_SECONDS));
        let stopping = listener.stopping.clone();
        let connections = TaskTracker::new();
        spawn(serve_clients(listener, shared.clone(), stages, connections.clone()));
        Self { stopping, connections, shared }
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

/// Each connection holds one of `max_clients` permits.
async fn serve_clients(
    mut listener: Listener,
    shared: Arc<Shared>,
    stages: impl Stage,
    connections: TaskTracker,
) {
    let permits = Arc::new(Semaphore::new(shared.max_clients));
    let refusal_permits = Arc::new(Semaphore::new(MAX_REFUSED));
    while let Some((stream, remote)) = listener.accept().await {
        let mut permit = permits.clone().try_acquire_owned().ok();
        if permit.is_none() && listener.evict() {
            let freed = timeout(EVICTION_TIMEOUT, permits.clone().acquire_owned()).await;
            permit = freed.ok().and_then(Result::ok);
        }
        if let Some(permit) = permit {
            let local_address = stream.local_addr().unwrap_or(remote.address);
            let session = Session::new(shared.clone(), remote, local_address);
            connections.spawn(serve(stream, session, stages.clone(), permit));
        } else {
            remote.release();
            let permit = refusal_permits.clone().try_acquire_owned().ok();
            connections.spawn(refuse(stream, shared.tls.clone(), permit));
        }
    }
}

async fn serve(tcp: TcpStream, session: Session, stages: impl Stage, _held: OwnedSemaphorePermit) {
    let remote = session.remote.clone();
    let opening = Socket::open(tcp, session.shared.tls.as_ref(), remote.close.forced.clone());
    match remote.close.requested.run_until_cancelled(opening).await {
        Some(Ok(socket)) => Connection::new(socket, session, stages).serve().await,
        _ => drop(session),
    }
    remote.release();
}

/// Without a `permit` nothing may wait for the client, so it gets no TLS handshake.
async fn refuse(
    tcp: TcpStream,
    tls: Option<Acceptor>,
    permit: Option<OwnedSemaphorePermit>,
) -> io::Result<()> {
    if permit.is_none() && tls.is_some() {
        return Ok(());
    }
    let mut socket = Socket::open(tcp, tls.as_ref(), CancellationToken::new()).await?;
    socket.output.push("-ERR max number of clients reached\r\n".into());
    socket.flush().await?;
    if permit.is_some() {
        socket.close().await;
    }
    Ok(())
}
