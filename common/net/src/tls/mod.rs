//! TLS: what a process shows to clients, and how members recognise each other.
//!
//! Invariant: a peer is a member only if the cluster's own authority signed its certificate for
//! [`MEMBER_NAME`]. Addresses play no part, since members move and may sit behind relays; a request
//! names the member that it is for.

mod acceptor;
mod expiry;
mod files;
mod membership;
mod reloaded;

use std::sync::Arc;

pub use acceptor::Acceptor;
pub use expiry::{remind_of_expiry, soonest_expiry};
pub use files::{Identity, TlsError, read_certificates};
pub use membership::Membership;
pub use reloaded::Reloaded;
use rustls::crypto::CryptoProvider;

/// No public authority signs a name under `.internal`.
pub const MEMBER_NAME: &str = "member.roost.internal";

/// The files of a `--tls-dir`.
pub const AUTHORITY_FILE: &str = "ca.crt";
pub const CERTIFICATE_FILE: &str = "member.crt";
pub const KEY_FILE: &str = "member.key";
pub const TOKEN_FILE: &str = "admin.token";

#[expect(deprecated, reason = "ring lacks only post-quantum key exchange")]
pub fn provider() -> Arc<CryptoProvider> {
    Arc::new(rustls::crypto::ring::default_provider())
}

/// Why a handshake failed, in words that point at the remedy.
fn explain(error: &std::io::Error) -> String {
    use rustls::CertificateError::{BadSignature, Expired, ExpiredContext, UnknownIssuer};
    use rustls::Error::{AlertReceived, InvalidCertificate, InvalidMessage};
    match error.get_ref().and_then(|inner| inner.downcast_ref()) {
        Some(InvalidCertificate(UnknownIssuer | BadSignature)) => {
            format!("its certificate is not from the authority in {AUTHORITY_FILE}")
        }
        Some(InvalidCertificate(Expired | ExpiredContext { .. })) => {
            "its certificate has expired; renew it with `roost cert`".into()
        }
        Some(InvalidMessage(_)) => "it does not speak TLS".into(),
        Some(AlertReceived(alert)) => format!("it refused this end ({alert:?})"),
        _ => error.to_string(),
    }
}
