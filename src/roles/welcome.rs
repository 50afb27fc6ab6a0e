//! Tells the user where to connect.

use std::net::{Ipv4Addr, SocketAddr};

use roost_net::tls::AUTHORITY_FILE;

use crate::security::SecretFlags;

pub struct Welcome<'a> {
    pub clients: SocketAddr,
    pub admin: SocketAddr,
    pub secrets: &'a SecretFlags,
    /// Whether --tls-cert stands in for the certificate of --tls-dir.
    pub has_own_certificate: bool,
    pub has_plain_clients: bool,
    /// Whether loopback clients need no password for the tenant `default`.
    pub is_default_open: bool,
}

impl Welcome<'_> {
    pub fn print(&self, summary: &str) {
        let ip = self.clients.ip();
        let host = if ip.is_unspecified() { Ipv4Addr::LOCALHOST.into() } else { ip };
        let [clients, admin] =
            [self.clients, self.admin].map(|at| SocketAddr::new(host, at.port()));
        let SecretFlags { tls_dir, token_file } = self.secrets;
        let has_tls = tls_dir.is_some() || self.has_own_certificate;

        let mut connection = format!("--admin {admin}");
        connection.extend(self.has_own_certificate.then_some(" --tls"));
        connection.extend(tls_dir.iter().map(|dir| format!(" --tls-dir {}", dir.display())));
        connection
            .extend(token_file.iter().map(|file| format!(" --token-file {}", file.display())));

        let is_encrypted = has_tls && !self.has_plain_clients;
        let url = format!("{}://{clients}", if is_encrypted { "rediss" } else { "redis" });
        let authority = if is_encrypted && !self.has_own_certificate { tls_dir } else { &None };
        let trust = authority
            .as_ref()
            .map(|dir| format!(" --cacert {}", dir.join(AUTHORITY_FILE).display()));
        // The tenant `default` cannot be reached at any other address.
        let first_step = match self.is_default_open && host.is_loopback() {
            true => format!("redis-cli{} -u {url} SET greeting hello", trust.unwrap_or_default()),
            false => format!("roost tenant create shop --password secret {connection}"),
        };
        crate::terminal::print(format_args!(
            "Roost is ready: {summary}\n\n  \
             URL      {url}/0\n  \
             Try      {first_step}\n  \
             Status   roost status {connection}\n  \
             Console  {}://{admin}/\n",
            if has_tls { "https" } else { "http" }
        ));
    }
}
