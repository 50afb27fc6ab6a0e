//! Serves HTTP on a port that anyone can reach.

use std::time::Duration;

use axum::{Extension, Router};
use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use roost_runtime::task::spawn;
use tokio::io::{AsyncRead, AsyncWrite};
use tower::Layer;

use super::accept::{Remote, accept_all, linger};
use crate::TcpListener;
use crate::tls::Acceptor;

/// Also how long a connection may be idle.
const HEAD_TIMEOUT: Duration = Duration::from_secs(10);
const MAX_HEAD_BYTES: usize = 64 << 10;

const NEEDS_TLS: &[u8] = b"HTTP/1.1 400 Bad Request\r\n\
    content-type: application/json\r\nconnection: close\r\n\r\n\
    {\"kind\":\"invalid\",\"error\":\"this port needs TLS; \
    use https://, or give roost --tls-dir DIR or --ca FILE\"}\n";

/// For as long as the process lives. Each request carries its [`Remote`] as an extension.
pub fn serve_http(listener: TcpListener, tls: Option<Acceptor>, router: Router) {
    spawn(accept_all(listener, move |stream, remote| {
        let tls = tls.clone();
        let router = router.clone();
        async move {
            let Some(tls) = tls else { return serve_connection(stream, remote, router).await };
            if let Ok(stream) = tls.accept(stream, NEEDS_TLS).await {
                serve_connection(stream, remote, router).await;
            }
        }
    }));
}

async fn serve_connection<S>(mut stream: S, remote: Remote, router: Router)
where
    S: AsyncRead + AsyncWrite + Unpin,
{
    let service = TowerToHyperService::new(Extension(remote).layer(router));
    let mut http = http1::Builder::new();
    http.timer(TokioTimer::new()).header_read_timeout(HEAD_TIMEOUT).max_buf_size(MAX_HEAD_BYTES);
    // A body that failed must be seen to be cut short, at once.
    if http.serve_connection(TokioIo::new(&mut stream), service).await.is_ok() {
        linger(stream).await;
    }
}
