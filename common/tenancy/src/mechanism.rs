//! The parts of isolation that an experiment can turn off.

use std::str::FromStr;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mechanism {
    ProxyQuota,
    PartitionQuota,
    FairQueues,
}

impl Mechanism {
    pub const ALL: [Self; 3] = [Self::ProxyQuota, Self::PartitionQuota, Self::FairQueues];

    pub fn name(self) -> &'static str {
        match self {
            Self::ProxyQuota => "proxy-quota",
            Self::PartitionQuota => "partition-quota",
            Self::FairQueues => "fair-queues",
        }
    }
}

impl FromStr for Mechanism {
    type Err = String;

    fn from_str(name: &str) -> Result<Self, String> {
        let found = Self::ALL.into_iter().find(|mechanism| mechanism.name() == name);
        found.ok_or_else(|| format!("expected one of {}", Self::ALL.map(Self::name).join(", ")))
    }
}
