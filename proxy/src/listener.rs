//! Accepts clients, and lets them finish on the way out.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use roost_proto::Nodes;
use roost_proto::agent::Agent;
use roost_proto::cluster::Member;
use roost_proto::net::Directory;
use tokio::net::TcpListener;
use tokio::sync::Semaphore;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use crate::client::Client;
use crate::connection::Connection;
use crate::delivery::Courier;
use crate::routing::Routing;
use crate::session::Session;
use crate::socket::Socket;
use crate::stages;

/// After an error such as running out of file descriptors.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);
const DRAIN_TIMEOUT: Duration = Duration::from_secs(5);

pub struct Config {
    /// How long a batch is retried before its commands get `TRYAGAIN` or `TIMEOUT`.
    pub command_timeout: Duration,
    pub max_clients: usize,
    /// For the replies of all tenants that set a cache TTL.
    pub cache_bytes: usize,
    pub without: Vec<roost_proto::Mechanism>,
}

/// What every connection can reach.
pub struct Shared {
    pub routing: Arc<Routing>,
    pub courier: Arc<Courier>,
    pub me: Member,
    pub max_clients: usize,
    pub started: Instant,
}

impl Shared {
    /// Where clients reach this proxy. An empty host tells cluster clients to keep the one they used.
    pub fn host_and_port(&self) -> (&str, u16) {
        let (host, port) = self.me.address.rsplit_once(':').unwrap_or_default();
        let host = host.trim_matches(['[', ']']);
        let is_wildcard = host.parse().is_ok_and(|ip: IpAddr| ip.is_unspecified());
        (if is_wildcard { "" } else { host }, port.parse().unwrap_or(0))
    }
}

pub struct Proxy {
    stopping: CancellationToken,
    connections: TaskTracker,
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
        let routing = Arc::new(Routing::default());
        let follower = routing.clone();
        let following = agent.follow(move |map| {
            directory.learn(&map.members);
            follower.update(&map);
            std::future::ready(())
        });
        following.await;

        let proxy = Self { stopping: CancellationToken::new(), connections: TaskTracker::new() };
        let courier = Arc::new(Courier::new(nodes, config.command_timeout));
        let (me, max_clients) = (agent.me.clone(), config.max_clients);
        let shared =
            Arc::new(Shared { routing, courier, me, max_clients, started: Instant::now() });
        tokio::spawn(accept(listener, shared, proxy.stopping.clone(), proxy.connections.clone()));
        proxy
    }

    /// Stops accepting, and closes each connection once it has the replies to what it has sent.
    pub async fn shut_down(&self) {
        self.stopping.cancel();
        self.connections.close();
        let _ = tokio::time::timeout(DRAIN_TIMEOUT, self.connections.wait()).await;
    }
}

async fn accept(
    listener: TcpListener,
    shared: Arc<Shared>,
    stopping: CancellationToken,
    connections: TaskTracker,
) {
    let stages = stages::stack(shared.routing.clone(), shared.courier.clone());
    let seats = Arc::new(Semaphore::new(shared.max_clients));
    let mut id = 0;
    while let Some(accepted) = stopping.run_until_cancelled(listener.accept()).await {
        let Ok((stream, address)) =
            accepted.inspect_err(|error| tracing::warn!("cannot accept: {error}"))
        else {
            tokio::time::sleep(ACCEPT_PAUSE).await;
            continue;
        };
        let local_address = stream.local_addr().unwrap_or(address);
        let mut socket = Socket::new(stream);
        let Ok(seat) = seats.clone().try_acquire_owned() else {
            socket.output.extend_from_slice(b"-ERR max number of clients reached\r\n");
            connections.spawn(socket.close());
            continue;
        };
        id += 1;
        let client = Arc::new(Client::new(id, address, local_address, stopping.child_token()));
        let connection =
            Connection::new(socket, Session::new(shared.clone(), client), stages.clone());
        connections.spawn(async move {
            connection.serve().await;
            drop(seat);
        });
    }
}
