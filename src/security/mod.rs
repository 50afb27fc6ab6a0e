//! What protects the listeners: certificates, and the admin token.

pub mod cert;
mod protection;
pub mod token;

use std::path::Path;
use std::sync::Arc;

use anyhow::Result;
pub use protection::{Protection, ProtectionFlags, SecretFlags};
use roost_net::tls::{provider, read_certificates};
use rustls::{ClientConfig, RootCertStore};
use rustls_platform_verifier::BuilderVerifierExt;

/// Trusts the authorities in the file `ca`, or else those of the system.
pub fn client_config(ca: Option<&Path>) -> Result<Arc<ClientConfig>> {
    let builder =
        ClientConfig::builder_with_provider(provider()).with_safe_default_protocol_versions()?;
    let builder = match ca {
        Some(path) => {
            let mut roots = RootCertStore::empty();
            roots.add_parsable_certificates(read_certificates(path)?);
            builder.with_root_certificates(roots)
        }
        None => builder.with_platform_verifier()?,
    };
    Ok(Arc::new(builder.with_no_client_auth()))
}
