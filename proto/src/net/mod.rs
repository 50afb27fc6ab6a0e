//! Connections between the cluster's processes.

mod directory;
mod link;
mod serve;

use std::time::Duration;

pub use directory::Directory;
pub use link::{LinkError, Links};
pub use serve::{Answers, answer_calls};
use tokio::net::TcpListener;
use tonic::Status;
use tonic::service::Routes;
use tonic::transport::server::TcpIncoming;
use tonic::transport::{Endpoint, Server};

/// Room for the largest round: one command's writes and its reply, on top of a full round.
pub const MAX_MESSAGE_BYTES: usize = 1 << 30;

/// A message takes no more frames once it holds this much.
const FULL_MESSAGE_BYTES: usize = 1 << 20;

const WINDOW_BYTES: u32 = 8 << 20;
const CONNECT_TIMEOUT: Duration = Duration::from_secs(1);

/// Pings find a silent peer long before TCP would, and a fresh connection does not have to wait
/// out TCP's backoff once the network heals.
const PING_INTERVAL: Duration = Duration::from_secs(1);
const PING_TIMEOUT: Duration = Duration::from_secs(3);

pub fn endpoint(address: &str) -> Result<Endpoint, Status> {
    let endpoint = Endpoint::from_shared(format!("http://{address}"))
        .map_err(|_| Status::invalid_argument(format!("{address:?} is not HOST:PORT")))?;
    Ok(endpoint
        .tcp_nodelay(true)
        .connect_timeout(CONNECT_TIMEOUT)
        .http2_keep_alive_interval(PING_INTERVAL)
        .keep_alive_timeout(PING_TIMEOUT)
        .initial_stream_window_size(WINDOW_BYTES)
        .initial_connection_window_size(WINDOW_BYTES))
}

/// Serves peers for as long as the process lives.
pub fn serve_peers(listener: TcpListener, routes: Routes) {
    let server = Server::builder()
        .http2_keepalive_interval(Some(PING_INTERVAL * 10))
        .initial_stream_window_size(WINDOW_BYTES)
        .initial_connection_window_size(WINDOW_BYTES)
        .add_routes(routes)
        .serve_with_incoming(TcpIncoming::from(listener).with_nodelay(Some(true)));
    tokio::spawn(async {
        if let Err(error) = server.await {
            crate::fatal::stop(format_args!("cannot serve peers: {error}"));
        }
    });
}
