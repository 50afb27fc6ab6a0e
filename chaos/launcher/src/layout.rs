//! Which processes a cluster has, and their command lines.

use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;

use serde::Serialize;

use crate::Process;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Role {
    Meta,
    Node,
    Proxy,
}

impl Role {
    fn name(self) -> &'static str {
        match self {
            Self::Meta => "meta",
            Self::Node => "node",
            Self::Proxy => "proxy",
        }
    }
}

/// One process's place in a cluster.
#[derive(Clone, Copy, Debug)]
pub struct Seat {
    pub role: Role,
    /// Among those of its role, from 0.
    pub ordinal: usize,
    pub zone: usize,
}

impl Seat {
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

pub struct Layout {
    pub binary: PathBuf,
    pub dir: PathBuf,
    /// Each has a meta member, and a replica of every partition.
    pub zones: usize,
    pub nodes: usize,
    pub proxies: usize,
    /// Further flags, each for all processes of a role.
    pub flags: Vec<(Role, String)>,
}

impl Layout {
    pub fn give_all(&mut self, flag: &str) {
        self.flags.extend([Role::Meta, Role::Node, Role::Proxy].map(|role| (role, flag.into())));
    }

    /// Metas, then nodes, then proxies, each dealt over the zones.
    pub fn seats(&self) -> Vec<Seat> {
        let counts =
            [(Role::Meta, self.zones), (Role::Node, self.nodes), (Role::Proxy, self.proxies)];
        let seats = |(role, count)| {
            (0..count).map(move |ordinal| Seat { role, ordinal, zone: ordinal % self.zones })
        };
        counts.into_iter().flat_map(seats).collect()
    }

    /// Takes the addresses of [`Layout::seats`], in their order. Starts nothing.
    pub fn processes(&self, addresses: &[Addresses]) -> Vec<Process> {
        let metas: Vec<_> =
            addresses[..self.zones].iter().map(|meta| meta.advertised().to_string()).collect();
        let join = metas.join(",");
        self.seats()
            .into_iter()
            .zip(addresses)
            .map(|(seat, &at)| self.process(seat, at, &join))
            .collect()
    }

    fn process(&self, seat: Seat, at: Addresses, join: &str) -> Process {
        let dir = self.dir.join(seat.name());
        let mut flags = vec![
            ("--dir", dir.display().to_string()),
            ("--name", seat.name()),
            ("--zone", seat.zone_name()),
            ("--join", join.into()),
            ("--bind", at.ip.to_string()),
        ];
        let peers = [
            ("--peer-port", at.peer_port.to_string()),
            ("--advertise", at.advertised().to_string()),
        ];
        match seat.role {
            Role::Meta => {
                flags.extend(peers);
                flags.extend([
                    ("--admin-port", at.port.to_string()),
                    ("--replicas", self.zones.to_string()),
                ]);
            }
            Role::Node if at.peer_port == 0 => flags.push(("--peer-port", "0".into())),
            Role::Node => flags.extend(peers),
            Role::Proxy => flags.push(("--port", at.port.to_string())),
        }
        let mut argv = vec![self.binary.display().to_string(), seat.role.name().into()];
        argv.extend(flags.into_iter().flat_map(|(flag, value)| [flag.into(), value]));
        argv.extend(
            self.flags.iter().filter(|flag| flag.0 == seat.role).map(|flag| flag.1.clone()),
        );
        let log = self.dir.join("logs").join(format!("{}.log", seat.name()));
        Process::new(seat, at, argv, dir, log)
    }
}
