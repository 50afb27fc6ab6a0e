//! Mutual TLS and the admin token for a test cluster. Its Redis clients stay in plain text.

use std::path::Path;
use std::process::Command;

use anyhow::{Result, ensure};
use roost_api::{Client, Trust};
use roost_launcher::{Addresses, Layout, Role};

pub struct Secrets {
    trust: Trust,
    token: String,
    /// For members and admin commands alike.
    pub flag: String,
}

impl Secrets {
    /// Runs `roost cert`, and gives its files to every member of `layout`.
    pub fn make(layout: &mut Layout, addresses: &[Addresses]) -> Result<Self> {
        let dir = layout.dir.join("tls");
        let mut command = Command::new(&layout.binary);
        command.args(["cert", "--host"]).args(addresses.iter().map(|at| at.ip.to_string()));
        let made = command.arg("--out").arg(&dir).output()?;
        ensure!(made.status.success(), "{}", String::from_utf8_lossy(&made.stderr));
        let secrets = Self::read(&dir)?;
        layout.give_all(&secrets.flag);
        layout.flags.push((Role::Proxy, "--plain-clients".into()));
        Ok(secrets)
    }

    pub fn read(dir: &Path) -> Result<Self> {
        Ok(Self {
            trust: Trust::file(&dir.join("ca.crt"))?,
            token: std::fs::read_to_string(dir.join("admin.token"))?.trim().into(),
            flag: format!("--tls-dir={}", dir.display()),
        })
    }

    pub fn equip(&self, client: Client) -> Client {
        client.with_tls(Some(self.trust.clone())).with_token(&self.token)
    }
}
