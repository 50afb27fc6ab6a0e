//! Where a process stands in a cluster, and where it listens.

use std::net::{IpAddr, SocketAddr};

use serde::Serialize;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Role {
    Meta,
    Node,
    Proxy,
}

impl Role {
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Meta => "meta",
            Self::Node => "node",
            Self::Proxy => "proxy",
        }
    }
}

/// One process's place in a cluster.
#[derive(Clone, Copy, Debug)]
pub struct Position {
    pub role: Role,
    /// Among those of its role, from 0.
    pub ordinal: usize,
    pub zone: usize,
}

impl Position {
    pub fn name(&self) -> String {
        format!("{}-{}", self.role.name(), self.ordinal + 1)
    }

    pub fn zone_name(&self) -> String {
        format!("zone-{}", self.zone + 1)
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Addresses {
    pub ip: IpAddr,
    /// A proxy's port for clients, or a meta member's admin port.
    pub port: u16,
    /// With 0, a node finds one itself.
    pub peer_port: u16,
    /// Where peers connect: the peer port, or a relay in front of it.
    pub advertised_port: u16,
}

impl Addresses {
    pub fn public(&self) -> SocketAddr {
        (self.ip, self.port).into()
    }

    pub fn advertised(&self) -> SocketAddr {
        (self.ip, self.advertised_port).into()
    }
}
