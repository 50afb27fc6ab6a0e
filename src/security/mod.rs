//! What protects the listeners: certificates, and the admin token.

mod cert;
mod protection;
pub mod token;

use std::path::Path;
use std::sync::Arc;

use anyhow::Result;
use clap::Subcommand;
pub use protection::{Protection, ProtectionFlags, SecretFlags};
use roost_net::tls::{provider, read_certificates};
use rustls::{ClientConfig, RootCertStore};
use rustls_platform_verifier::BuilderVerifierExt;

#[derive(Subcommand)]
pub enum SecurityCommand {
    /// Make or renew the certificates and the admin token for --tls-dir
    #[command(after_help = "Examples:\n  \
        roost cert --host db.example.com && roost serve --tls-dir roost-tls\n  \
        roost cert --authority ca --host 10.0.1.10 --out meta-a    # once for each machine\n  \
        roost cert --authority ca --out meta-a                     # renew it")]
    Cert(cert::CertFlags),
}

pub fn run(SecurityCommand::Cert(flags): SecurityCommand) -> Result<()> {
    cert::run(&flags)
}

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
