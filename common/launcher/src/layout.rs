//! Which processes a cluster has, and their command lines.

use std::path::PathBuf;

use crate::{Addresses, Position, Process, Role};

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
    pub fn positions(&self) -> Vec<Position> {
        let counts =
            [(Role::Meta, self.zones), (Role::Node, self.nodes), (Role::Proxy, self.proxies)];
        let positions = |(role, count)| {
            (0..count).map(move |ordinal| Position { role, ordinal, zone: ordinal % self.zones })
        };
        counts.into_iter().flat_map(positions).collect()
    }

    /// Takes the addresses of [`Layout::positions`], in their order. Starts nothing.
    pub fn processes(&self, addresses: &[Addresses]) -> Vec<Process> {
        let metas: Vec<_> =
            addresses[..self.zones].iter().map(|meta| meta.advertised().to_string()).collect();
        let join = metas.join(",");
        self.positions()
            .into_iter()
            .zip(addresses)
            .map(|(position, &at)| self.process(position, at, &join))
            .collect()
    }

    fn process(&self, position: Position, at: Addresses, join: &str) -> Process {
        let dir = self.dir.join(position.name());
        let mut flags = vec![
            ("--dir", dir.display().to_string()),
            ("--name", position.name()),
            ("--zone", position.zone_name()),
            ("--join", join.into()),
            ("--bind", at.ip.to_string()),
        ];
        let peers = [
            ("--peer-port", at.peer_port.to_string()),
            ("--advertise", at.advertised().to_string()),
        ];
        match position.role {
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
        let mut argv = vec![self.binary.display().to_string(), position.role.name().into()];
        argv.extend(flags.into_iter().flat_map(|(flag, value)| [flag.into(), value]));
        argv.extend(
            self.flags.iter().filter(|flag| flag.0 == position.role).map(|flag| flag.1.clone()),
        );
        let log = self.dir.join("logs").join(format!("{}.log", position.name()));
        Process::new(position, at, argv, dir, log)
    }
}
