//! What the rescheduler is told about a pool. These types are also the format of its file.

use std::fmt;

use serde::{Deserialize, Deserializer, Serialize, de};

use crate::{HOURS_PER_DAY, HOURS_PER_WEEK};

/// Whatever the caller calls a node, zone, tenant or partition. A plan gives it back unchanged.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize)]
#[serde(untagged)]
pub enum Id {
    Number(u64),
    Name(String),
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields, expecting = "an object with nodes and replicas")]
pub struct Pool {
    pub nodes: Vec<Node>,
    pub replicas: Vec<Replica>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields, expecting = "an object that describes a node")]
pub struct Node {
    pub id: Id,
    pub zone: Id,
    pub ru_capacity: f64,
    pub storage_capacity: f64,
    /// It is to be emptied, and its capacity does not count.
    #[serde(default)]
    pub draining: bool,
    /// It is down or in the middle of a move, so no replica leaves it or joins it.
    #[serde(default)]
    pub busy: bool,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields, expecting = "an object that describes a replica")]
pub struct Replica {
    pub tenant: Id,
    pub partition: Id,
    pub node: Id,
    /// The load in each hour of the day: see [`daily_load`].
    pub ru: Vec<f64>,
    pub storage: f64,
    /// It stays where it is, and neither gains nor loses the leadership.
    #[serde(default)]
    pub pinned: bool,
    #[serde(default)]
    pub leader: bool,
    /// The part of a leader's `ru` that would follow the leadership to another replica.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub leader_ru: Option<Vec<f64>>,
}

impl Node {
    pub fn new(id: Id, zone: Id, ru_capacity: f64, storage_capacity: f64) -> Self {
        Self { id, zone, ru_capacity, storage_capacity, draining: false, busy: false }
    }
}

impl Replica {
    pub fn new(tenant: Id, partition: Id, node: Id, ru: Vec<f64>, storage: f64) -> Self {
        Self { tenant, partition, node, ru, storage, pinned: false, leader: false, leader_ru: None }
    }
}

/// The ABase paper's load vector: the highest load at each hour of the day, over the last seven
/// days of an hourly series that starts at `first_hour`.
pub fn daily_load(first_hour: i64, usage: &[Option<f64>]) -> Vec<f64> {
    let mut day = vec![0.0_f64; HOURS_PER_DAY];
    let first = first_hour.rem_euclid(HOURS_PER_DAY as i64) as usize;
    for (offset, load) in usage.iter().enumerate().rev().take(HOURS_PER_WEEK) {
        let highest = &mut day[(first + offset) % HOURS_PER_DAY];
        *highest = highest.max(load.unwrap_or(0.0));
    }
    day
}

impl From<u64> for Id {
    fn from(number: u64) -> Self {
        Self::Number(number)
    }
}

impl From<&str> for Id {
    fn from(name: &str) -> Self {
        Self::Name(name.into())
    }
}

impl fmt::Display for Id {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Number(number) => number.fmt(formatter),
            Self::Name(name) => name.escape_debug().fmt(formatter),
        }
    }
}

/// By hand, because the error of a derived untagged enum does not say what was expected.
impl<'de> Deserialize<'de> for Id {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct Visitor;
        impl de::Visitor<'_> for Visitor {
            type Value = Id;

            fn expecting(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
                formatter.write_str("a name, or a whole number that is not negative")
            }

            fn visit_u64<E>(self, number: u64) -> Result<Id, E> {
                Ok(number.into())
            }

            fn visit_str<E>(self, name: &str) -> Result<Id, E> {
                Ok(name.into())
            }
        }
        deserializer.deserialize_any(Visitor)
    }
}
