//! Names for a cluster's processes, and for the links between them.

use roost_launcher::{Position, Role};

pub const ZONES: usize = 3;

/// Each zone has one member of each role, and in some clusters a second node.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Member {
    role: usize,
    ordinal: usize,
}

impl Member {
    pub fn new(role: Role, zone: usize) -> Self {
        Self { role: role as usize, ordinal: zone }
    }

    /// The members of a cluster with this many nodes, in the launcher's order.
    pub fn roster(nodes: usize) -> Vec<Self> {
        let counts = [(Role::Meta, ZONES), (Role::Node, nodes), (Role::Proxy, ZONES)];
        let members = |(role, count)| (0..count).map(move |ordinal| Self::new(role, ordinal));
        counts.into_iter().flat_map(members).collect()
    }

    /// Of a cluster without second nodes.
    pub fn all() -> impl Iterator<Item = Self> + Clone {
        Self::roster(ZONES).into_iter()
    }

    pub fn of_role(role: Role) -> Vec<Self> {
        Self::all().filter(|member| member.role() == role).collect()
    }

    pub fn in_zone(zone: usize) -> Vec<Self> {
        Self::all().filter(|member| member.zone() == zone).collect()
    }

    pub fn role(self) -> Role {
        [Role::Meta, Role::Node, Role::Proxy][self.role]
    }

    pub fn zone(self) -> usize {
        self.ordinal % ZONES
    }

    /// The first member of the same role `steps` zones on.
    pub fn next(self, steps: usize) -> Self {
        Self::new(self.role(), (self.zone() + steps) % ZONES)
    }

    pub fn name(self) -> String {
        Position { role: self.role(), ordinal: self.ordinal, zone: self.zone() }.name()
    }
}

impl std::fmt::Debug for Member {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.write_str(&self.name())
    }
}

/// Links, each from one member to another. A cluster ignores those of members that it lacks.
pub type Links = Vec<(Member, Member)>;

/// Both directions between `side` and everyone else.
pub fn around(side: &[Member]) -> Links {
    let others = Member::roster(2 * ZONES).into_iter().filter(|member| !side.contains(member));
    others
        .flat_map(|other| side.iter().flat_map(move |&inside| [(inside, other), (other, inside)]))
        .collect()
}
