//! Mutual TLS between members.

use std::io;
use std::path::Path;
use std::sync::Arc;

use rustls::client::danger::ServerCertVerifier;
use rustls::client::{Resumption, WebPkiServerVerifier, verify_server_name};
use rustls::pki_types::{ServerName, UnixTime};
use rustls::server::{ParsedCertificate, WebPkiClientVerifier};
use rustls::version::TLS13;
use rustls::{ClientConfig, RootCertStore, ServerConfig};
use tokio_rustls::{TlsConnector, client, server};

use super::acceptor::handshake;
use super::{
    AUTHORITY_FILE, CERTIFICATE_FILE, Identity, KEY_FILE, MEMBER_NAME, Reloaded, TlsError, expiry,
    explain, provider, read_certificates,
};
use crate::{TcpStream, WarningLimiter};

/// This member's certificate, and the authorities that it checks its peers against.
#[derive(Clone)]
pub struct Membership(Reloaded<Configs>);

struct Configs {
    server: Arc<ServerConfig>,
    client: Arc<ClientConfig>,
}

fn member_name() -> ServerName<'static> {
    MEMBER_NAME.try_into().expect("it is a valid name")
}

impl Membership {
    pub fn watch(dir: &Path) -> Result<Self, TlsError> {
        let paths = [CERTIFICATE_FILE, KEY_FILE, AUTHORITY_FILE].map(|name| dir.join(name));
        Reloaded::watch(paths.to_vec(), move || load(&paths[0], &paths[1], &paths[2])).map(Self)
    }

    pub(crate) async fn accept(&self, stream: TcpStream) -> Option<server::TlsStream<TcpStream>> {
        static WARNINGS: WarningLimiter = WarningLimiter::new();
        let from = stream.peer_addr().ok()?;
        let stream = handshake(self.0.get().server.clone(), stream, b"", &WARNINGS).await.ok()?;
        // An operator's own authority may sign other certificates too.
        let certificate = stream.get_ref().1.peer_certificates()?.first()?;
        let named = ParsedCertificate::try_from(certificate)
            .and_then(|parsed| verify_server_name(&parsed, &member_name()));
        if named.is_err() {
            WARNINGS.warn(format_args!("refused {from}: its certificate is not for {MEMBER_NAME}"));
            return None;
        }
        Some(stream)
    }

    pub(crate) async fn connect(&self, address: &str) -> io::Result<client::TlsStream<TcpStream>> {
        static WARNINGS: WarningLimiter = WarningLimiter::new();
        let stream = TcpStream::connect(address).await?;
        stream.set_nodelay(true)?;
        let connector = TlsConnector::from(self.0.get().client.clone());
        connector.connect(member_name(), stream).await.inspect_err(|error| {
            WARNINGS.warn(format_args!("no TLS with the member at {address}: {}", explain(error)))
        })
    }
}

/// The time that the members agree on. A local clock that jumps past a certificate's expiry must
/// not cut the member off.
#[derive(Debug)]
struct AgreedTime;

impl rustls::time_provider::TimeProvider for AgreedTime {
    fn current_time(&self) -> Option<UnixTime> {
        Some(UnixTime::since_unix_epoch(roost_runtime::clock::unix_time()))
    }
}

fn load(certificate: &Path, key: &Path, authority: &Path) -> Result<Configs, TlsError> {
    let identity = Identity::read(certificate, key)?;
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(read_certificates(authority)?);
    let roots = Arc::new(roots);
    let no_roots = |_| TlsError::NoCertificate(authority.into());
    let servers = WebPkiServerVerifier::builder_with_provider(roots.clone(), provider());
    let clients = WebPkiClientVerifier::builder_with_provider(roots, provider());
    let servers = servers.build().map_err(no_roots)?;
    let clients = clients.build().map_err(no_roots)?;

    // What peers would refuse is better refused here, where the file can be named.
    let (own, chain) = identity.certified.cert.split_at(1);
    let now = UnixTime::since_unix_epoch(roost_runtime::clock::unix_time());
    let as_server = servers.verify_server_cert(&own[0], chain, &member_name(), &[], now);
    as_server.and_then(|_| clients.verify_client_cert(&own[0], chain, now)).map_err(|error| {
        let needs = format!("{} must have signed it for {MEMBER_NAME}", authority.display());
        TlsError::Unusable(certificate.into(), format!("{needs}, as `roost cert` does ({error})"))
    })?;

    let mut server = ServerConfig::builder_with_provider(provider())
        .with_protocol_versions(&[&TLS13])
        .expect("the provider has TLS 1.3")
        .with_client_cert_verifier(clients)
        .with_cert_resolver(identity.resolver());
    let mut client = ClientConfig::builder_with_provider(provider())
        .with_protocol_versions(&[&TLS13])
        .expect("the provider has TLS 1.3")
        .with_webpki_verifier(servers)
        .with_client_cert_resolver(identity.resolver());
    server.time_provider = Arc::new(AgreedTime);
    client.time_provider = Arc::new(AgreedTime);
    // A resumed session would skip the check of the certificate.
    server.send_tls13_tickets = 0;
    client.resumption = Resumption::disabled();
    expiry::note(certificate, identity.expires);
    Ok(Configs { server: server.into(), client: client.into() })
}
