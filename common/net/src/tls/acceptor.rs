//! The listening side of a handshake.

use std::io;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use roost_runtime::time::timeout;
use rustls::ServerConfig;
use tokio::io::AsyncWriteExt;
use tokio_rustls::TlsAcceptor;
use tokio_rustls::server::TlsStream;

use super::{Identity, Reloaded, TlsError, expiry, explain, provider};
use crate::TcpStream;
use crate::accept::{WarningLimiter, linger};

const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);

/// The first byte of every TLS connection.
const HANDSHAKE_RECORD: u8 = 22;

/// Shows a certificate to clients, and asks for none.
#[derive(Clone)]
pub struct Acceptor(Reloaded<ServerConfig>);

impl Acceptor {
    pub fn watch(certificate: &Path, key: &Path) -> Result<Self, TlsError> {
        let (certificate, key) = (certificate.to_owned(), key.to_owned());
        let config = Reloaded::watch(vec![certificate.clone(), key.clone()], move || {
            let identity = Identity::read(&certificate, &key)?;
            expiry::note(&certificate, identity.expires);
            Ok(ServerConfig::builder_with_provider(provider())
                .with_safe_default_protocol_versions()
                .expect("the provider has the default versions")
                .with_no_client_auth()
                .with_cert_resolver(identity.resolver()))
        });
        config.map(Self)
    }

    /// Gives up after a deadline. A client that speaks plain text is sent `plain_text_error`.
    pub async fn accept(
        &self,
        stream: TcpStream,
        plain_text_error: &[u8],
    ) -> io::Result<TlsStream<TcpStream>> {
        static WARNINGS: WarningLimiter = WarningLimiter::new();
        handshake(self.0.get(), stream, plain_text_error, &WARNINGS).await
    }
}

pub(super) async fn handshake(
    config: Arc<ServerConfig>,
    mut stream: TcpStream,
    plain_text_error: &[u8],
    warnings: &WarningLimiter,
) -> io::Result<TlsStream<TcpStream>> {
    let from = stream.peer_addr()?;
    let port = stream.local_addr()?.port();
    let warn = |reason: &str| {
        warnings.warn(format_args!("no TLS with {from} on port {port}: {reason}"));
    };
    let attempt = async {
        let mut first = [0];
        // A probe that only connects is not worth a line in the log.
        if stream.peek(&mut first).await? == 0 {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        if first != [HANDSHAKE_RECORD] {
            warn("it speaks plain text");
            stream.write_all(plain_text_error).await?;
            stream.shutdown().await?;
            linger(stream).await;
            return Err(io::ErrorKind::InvalidData.into());
        }
        TlsAcceptor::from(config).accept(stream).await.inspect_err(|error| warn(&explain(error)))
    };
    // Boxed, so that a connection's task does not keep room for a handshake.
    timeout(HANDSHAKE_TIMEOUT, Box::pin(attempt)).await?
}
