//! Gives each listener of a process its protection.
//!
//! Invariant: a listener that is not on loopback has TLS and asks for a credential, unless a flag
//! says otherwise. Such a listener, or any with TLS, also asks local clients: one may be a relay.

use std::net::IpAddr;
use std::path::{Path, PathBuf};

use anyhow::{Result, bail, ensure};
use clap::Args;
use roost_meta::http::{Guard, Tokens};
use roost_net::tls::{Acceptor, CERTIFICATE_FILE, KEY_FILE, Membership, Reloaded};
use roost_net::{require_membership, serve_http, tls};
use tokio::net::TcpListener;

use super::token::Source;

const HEADING: &str = "Security";

#[derive(Args)]
pub struct SecretFlags {
    /// A directory made by `roost cert`. With it, every port uses TLS and the admin API needs a token
    #[arg(long, value_name = "DIR", help_heading = HEADING)]
    pub tls_dir: Option<PathBuf>,
    /// A file of admin tokens, one on each line [default: ROOST_TOKEN, or admin.token in --tls-dir]
    #[arg(long, value_name = "FILE", help_heading = HEADING)]
    pub token_file: Option<PathBuf>,
}

impl SecretFlags {
    pub fn token(&self) -> Result<Option<Source>> {
        let source = Source::find(self.token_file.as_deref(), self.tls_dir.as_deref());
        ensure!(
            !matches!(source, Some(Source::StandardInput)),
            "only admin commands read a token from standard input; give --token-file a file"
        );
        Ok(source)
    }

    /// Fails if --tls-dir has not been made yet.
    pub fn tls_dir(&self) -> Result<Option<&Path>> {
        let Some(dir) = &self.tls_dir else { return Ok(None) };
        ensure!(
            dir.join(CERTIFICATE_FILE).try_exists().unwrap_or(true),
            "{0} has no {CERTIFICATE_FILE}; make it with `roost cert --out {0}`",
            dir.display()
        );
        Ok(Some(dir))
    }
}

#[derive(Args)]
pub struct ProtectionFlags {
    #[command(flatten)]
    pub secrets: SecretFlags,
    /// Your own certificate chain, for the client and admin ports. Members still use --tls-dir with each other
    #[arg(long, value_name = "FILE", requires = "tls_key", help_heading = HEADING)]
    pub tls_cert: Option<PathBuf>,
    /// The private key of --tls-cert
    #[arg(long, value_name = "FILE", requires = "tls_cert", help_heading = HEADING)]
    pub tls_key: Option<PathBuf>,
    /// Allow a --bind address other than loopback, even without TLS or an admin token
    #[arg(long, help_heading = HEADING)]
    pub insecure: bool,
}

pub struct Protection<'a> {
    flags: &'a ProtectionFlags,
    bind: IpAddr,
    acceptor: Option<Acceptor>,
}

impl<'a> Protection<'a> {
    /// Call it once in a process, before it connects to any peer.
    pub fn load(flags: &'a ProtectionFlags, bind: IpAddr) -> Result<Self> {
        let dir = flags.secrets.tls_dir()?;
        if let Some(dir) = dir {
            require_membership(Membership::watch(dir)?);
        }
        let acceptor = match (&flags.tls_cert, &flags.tls_key, dir) {
            (Some(certificate), Some(key), _) => Some(Acceptor::watch(certificate, key)?),
            (None, None, Some(dir)) => {
                Some(Acceptor::watch(&dir.join(CERTIFICATE_FILE), &dir.join(KEY_FILE))?)
            }
            (None, None, None) => None,
            _ => bail!("--tls-cert and --tls-key must be given together"),
        };
        if acceptor.is_some() {
            tokio::spawn(tls::remind_of_expiry());
        }
        Ok(Self { flags, bind, acceptor })
    }

    pub fn for_peers(&self) -> Result<()> {
        self.expect(self.flags.secrets.tls_dir.is_some(), "the peer port", "mutual TLS")
    }

    /// `is_plain` is the operator's choice, and so needs no --insecure.
    pub fn for_clients(&self, is_plain: bool) -> Result<Option<Acceptor>> {
        self.expect(is_plain || self.acceptor.is_some(), "the port for clients", "TLS")?;
        Ok(if is_plain { None } else { self.acceptor.clone() })
    }

    /// Whether the process serves only this machine: on loopback, and without TLS.
    pub fn is_private(&self) -> bool {
        self.is_on_loopback() && self.acceptor.is_none()
    }

    fn is_on_loopback(&self) -> bool {
        self.bind.to_canonical().is_loopback()
    }

    /// `own_name` is the host that the process advertises.
    pub fn for_http(&self, port: &str, own_name: Option<&str>) -> Result<HttpAcceptor> {
        let load = |source: &Source| source.read().map(|tokens| Tokens::new(&tokens));
        let guard = match self.flags.secrets.token()? {
            Some(ref source @ Source::File(ref path)) => {
                let source = source.clone();
                Guard::Token(Reloaded::watch(vec![path.clone()], move || load(&source))?)
            }
            Some(source) => Guard::Token(Reloaded::fixed(load(&source)?)),
            None => Guard::Open { own_name: own_name.map(str::to_owned) },
        };
        self.expect(self.acceptor.is_some(), port, "TLS")?;
        self.expect(matches!(guard, Guard::Token(_)), port, "a token (--token-file)")?;
        Ok(HttpAcceptor { guard, acceptor: self.acceptor.clone() })
    }

    fn expect(&self, is_protected: bool, port: &str, protection: &str) -> Result<()> {
        if is_protected || self.is_on_loopback() {
            return Ok(());
        }
        let exposure =
            format!("--bind {} opens {port} to the network without {protection}", self.bind);
        ensure!(
            self.flags.insecure,
            "{exposure}; run `roost cert --host NAME` and add --tls-dir roost-tls, \
             or add --insecure if you trust everyone who can reach it"
        );
        tracing::warn!("{exposure}");
        Ok(())
    }
}

/// All HTTP is served through this, so that no port lacks its TLS or its token check.
pub struct HttpAcceptor {
    guard: Guard,
    acceptor: Option<Acceptor>,
}

impl HttpAcceptor {
    pub fn open(self, listener: TcpListener, router: axum::Router) {
        serve_http(listener, self.acceptor, self.guard.protect(router));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_process_off_loopback_is_not_private_even_if_it_is_insecure() {
        let secrets = SecretFlags { tls_dir: None, token_file: None };
        let flags = ProtectionFlags { secrets, tls_cert: None, tls_key: None, insecure: true };
        let is_private =
            |ip: &str| Protection::load(&flags, ip.parse().unwrap()).unwrap().is_private();
        assert_eq!(["127.0.0.1", "::1", "::ffff:127.0.0.1"].map(is_private), [true; 3]);
        assert_eq!(["0.0.0.0", "::", "10.0.1.10"].map(is_private), [false; 3]);
    }
}
