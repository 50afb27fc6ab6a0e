//! The network of `deploy/zones`: a namespace for each zone, cut with nftables. Needs root.

use std::fs::File;
use std::io::Write;
use std::net::Ipv4Addr;
use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};
use nix::sched::{CloneFlags, setns};
use roost_launcher::{Addresses, Position, Role};

use super::{BadLink, Network, PEER_PORT, Trouble, addresses};

const SCRIPT: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../deploy/zones");

pub struct Namespaces {
    name: String,
}

impl Namespaces {
    /// Moves the calling thread, and those that it starts, to the namespace beside the zones.
    pub fn enter() -> Result<Self> {
        let namespaces = Self { name: format!("roost-chaos-{:08x}", fastrand::u32(..)) };
        namespaces.script("network", "")?;
        setns(
            File::open(format!("/run/netns/{}-hub", namespaces.name))?,
            CloneFlags::CLONE_NEWNET,
        )?;
        Ok(namespaces)
    }

    fn script(&self, command: &str, input: &str) -> Result<()> {
        let mut script = Command::new(SCRIPT);
        script.arg(command).env("ROOST_DEPLOYMENT", &self.name).stdin(Stdio::piped());
        let mut script = script.spawn().with_context(|| format!("cannot run {SCRIPT}"))?;
        script.stdin.take().context("a pipe")?.write_all(input.as_bytes())?;
        ensure!(
            script.wait()?.success(),
            "`deploy/zones {command}` failed; it needs root, iproute2 and nftables"
        );
        Ok(())
    }
}

impl Network for Namespaces {
    fn connect(&self, position: Position) -> Result<Addresses> {
        ensure!(
            position.ordinal < if position.role == Role::Node { 6 } else { 3 },
            "each of the deployment's three zones has one address for each role, and a spare"
        );
        let host = if position.ordinal < 3 { position.role as u8 + 1 } else { 4 };
        let ip = Ipv4Addr::new(10, 77, position.zone as u8 + 1, host);
        Ok(addresses(ip, position.role, PEER_PORT))
    }

    fn launcher(&self, position: Position) -> Vec<String> {
        ["ip", "netns", "exec", &format!("{}-{}", self.name, position.zone + 1)]
            .map(String::from)
            .into()
    }

    /// Not every kernel has netem, so a slow link is one that loses packets and waits for TCP.
    fn set_trouble(&self, links: &[BadLink]) -> Result<()> {
        let line = |link: &BadLink| {
            let fault = if link.trouble == Trouble::Blocked { "blocked" } else { "lossy" };
            format!("{fault} {} {}\n", link.from, link.to)
        };
        self.script("links", &links.iter().map(line).collect::<String>())
    }
}

impl Drop for Namespaces {
    fn drop(&mut self) {
        let _ = self.script("down", "");
    }
}
