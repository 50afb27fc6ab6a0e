//! The network between a cluster's processes. Clients reach proxies and admin ports directly.

mod namespaces;
mod relay;

use std::net::Ipv4Addr;
use std::time::Duration;

use anyhow::Result;
pub use namespaces::Namespaces;
pub use relay::Relay;
use roost_launcher::{Addresses, Position, Role};

const PEER_PORT: u16 = 7380;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Trouble {
    Blocked,
    Delayed(Duration),
}

/// What happens to traffic in one direction.
#[derive(Clone, Copy, Debug)]
pub struct BadLink {
    pub from: Ipv4Addr,
    pub to: Ipv4Addr,
    pub trouble: Trouble,
}

pub trait Network: Send + Sync {
    /// Gives a process an address of its own.
    fn connect(&self, position: Position) -> Result<Addresses>;

    /// What to put before the process's command line.
    fn launcher(&self, position: Position) -> Vec<String>;

    /// Replaces all earlier trouble.
    fn set_trouble(&self, links: &[BadLink]) -> Result<()>;
}

fn addresses(ip: Ipv4Addr, role: Role, advertised_port: u16) -> Addresses {
    let port = if role == Role::Proxy { 6379 } else { 7379 };
    Addresses { ip: ip.into(), port, peer_port: PEER_PORT, advertised_port }
}
