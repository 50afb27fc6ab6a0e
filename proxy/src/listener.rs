//! Accepts clients, and lets them finish on the way out.

use std::sync::Arc;
use std::time::Duration;

use roost_proto::Nodes;
use roost_proto::agent::Agent;
use roost_proto::net::Directory;
use tokio::net::TcpListener;
use tokio::sync::Semaphore;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use crate::connection::Connection;
use crate::delivery::Courier;
use crate::routing::Routing;
use crate::session::Session;
use crate::stages;

/// After an error such as running out of file descriptors.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);
const DRAIN_TIMEOUT: Duration = Duration::from_secs(5);

pub struct Config {
    /// How long a batch is retried before its commands get `TRYAGAIN` or `TIMEOUT`.
    pub command_timeout: Duration,
    pub max_clients: usize,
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
        let (stopping, connections) = (proxy.stopping.clone(), proxy.connections.clone());
        let stages = stages::stack(routing.clone(), Courier::new(nodes, config.command_timeout));
        let seats = Arc::new(Semaphore::new(config.max_clients));
        tokio::spawn(async move {
            let mut client_id = 0;
            while let Some(accepted) = stopping.run_until_cancelled(listener.accept()).await {
                let Ok((socket, peer)) =
                    accepted.inspect_err(|e| tracing::warn!("cannot accept: {e}"))
                else {
                    tokio::time::sleep(ACCEPT_PAUSE).await;
                    continue;
                };
                let seat = seats.clone().try_acquire_owned().ok();
                client_id += 1;
                let is_local = peer.ip().to_canonical().is_loopback();
                let session = Session::new(routing.clone(), client_id, is_local);
                let connection = Connection::new(socket, session, stages.clone());
                connections.spawn(connection.serve(seat, stopping.child_token()));
            }
        });
        proxy
    }

    /// Stops accepting, and closes each connection once it has the replies to what it has sent.
    pub async fn shut_down(&self) {
        self.stopping.cancel();
        self.connections.close();
        let _ = tokio::time::timeout(DRAIN_TIMEOUT, self.connections.wait()).await;
    }
}
