//! Connections between members.
//!
//! Invariant: once a process has a [`Membership`], every connection to or from a peer needs one.
//! It is held here, and not passed around, so that no caller can leave it out.

use std::sync::OnceLock;
use std::time::Duration;

use hyper_util::rt::TokioIo;
use roost_runtime::task::spawn;
use tokio::sync::mpsc;
use tonic::Status;
use tonic::codegen::tokio_stream::wrappers::ReceiverStream;
use tonic::service::Routes;
use tonic::transport::server::TcpIncoming;
use tonic::transport::{Channel, Error, Server, Uri};

use super::CONNECT_TIMEOUT;
use super::accept::accept_all;
use crate::TcpListener;
use crate::tls::Membership;

const WINDOW_BYTES: u32 = 8 << 20;

/// Pings find a silent peer long before TCP would, and a fresh connection does not have to wait
/// out TCP's backoff once the network heals.
const PING_INTERVAL: Duration = Duration::from_secs(1);
const PING_TIMEOUT: Duration = Duration::from_secs(3);

static MEMBERSHIP: OnceLock<Membership> = OnceLock::new();

/// Call it before anything connects or listens.
pub fn require_membership(membership: Membership) {
    assert!(MEMBERSHIP.set(membership).is_ok(), "a process has one membership");
}

pub struct Endpoint(tonic::transport::Endpoint);

pub fn endpoint(address: &str) -> Result<Endpoint, Status> {
    let endpoint = tonic::transport::Endpoint::from_shared(format!("http://{address}"))
        .map_err(|_| Status::invalid_argument(format!("{address:?} is not HOST:PORT")))?;
    let round_trips = if MEMBERSHIP.get().is_some() { 2 } else { 1 };
    Ok(Endpoint(
        endpoint
            .tcp_nodelay(true)
            .connect_timeout(CONNECT_TIMEOUT * round_trips)
            .http2_keep_alive_interval(PING_INTERVAL)
            .keep_alive_timeout(PING_TIMEOUT)
            .initial_stream_window_size(WINDOW_BYTES)
            .initial_connection_window_size(WINDOW_BYTES),
    ))
}

impl Endpoint {
    pub async fn connect(&self) -> Result<Channel, Error> {
        match MEMBERSHIP.get() {
            Some(me) => {
                self.0.connect_with_connector(tower::service_fn(move |to| dial(me, to))).await
            }
            None => self.0.connect().await,
        }
    }

    pub fn connect_lazy(&self) -> Channel {
        match MEMBERSHIP.get() {
            Some(me) => {
                self.0.connect_with_connector_lazy(tower::service_fn(move |to| dial(me, to)))
            }
            None => self.0.connect_lazy(),
        }
    }
}

type Dialled = TokioIo<tokio_rustls::client::TlsStream<crate::TcpStream>>;

async fn dial(me: &'static Membership, to: Uri) -> std::io::Result<Dialled> {
    me.connect(to.authority().map_or("", |address| address.as_str())).await.map(TokioIo::new)
}

/// Serves peers for as long as the process lives.
pub fn serve_peers(listener: TcpListener, routes: Routes) {
    let server = Server::builder()
        .http2_keepalive_interval(Some(PING_INTERVAL * 10))
        .initial_stream_window_size(WINDOW_BYTES)
        .initial_connection_window_size(WINDOW_BYTES)
        .add_routes(routes);
    let Some(me) = MEMBERSHIP.get() else {
        let anyone = TcpIncoming::from(listener).with_nodelay(Some(true));
        return keep_serving(server.serve_with_incoming(anyone));
    };
    let (admit, members) = mpsc::channel::<std::io::Result<_>>(1);
    spawn(accept_all(listener, move |stream, remote| {
        let admit = admit.clone();
        async move {
            if let Some(stream) = me.accept(stream).await {
                remote.admit();
                let _ = admit.send(Ok(stream)).await;
            }
        }
    }));
    keep_serving(server.serve_with_incoming(ReceiverStream::new(members)));
}

fn keep_serving(server: impl Future<Output = Result<(), Error>> + Send + 'static) {
    spawn(async {
        if let Err(error) = server.await {
            roost_runtime::fatal::stop(format_args!("cannot serve peers: {error}"));
        }
    });
}
