//! Refuses a pool that makes no sense, and says where the fault is.

use std::collections::HashMap;

use super::{Id, Pool, Replica};
use crate::HOURS_PER_DAY;

/// Within these bounds, none of the planner's sums or squares overflows.
const LARGEST_NUMBER: f64 = 1e24;
const SMALLEST_CAPACITY: f64 = 1e-6;

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("{place}: {problem}")]
pub struct InvalidPool {
    pub place: String,
    pub problem: String,
}

impl Pool {
    pub(super) fn validate(&self) -> Result<(), InvalidPool> {
        if self.nodes.is_empty() {
            let problem = "a pool needs at least one node".into();
            return Err(InvalidPool { place: "nodes".into(), problem });
        }
        let mut nodes = HashMap::new();
        for (index, node) in self.nodes.iter().enumerate() {
            let checked = match nodes.insert(&node.id, index) {
                Some(first) => Err(format!("nodes[{first}] has the same id")),
                None => check_capacity("ru_capacity", node.ru_capacity)
                    .and_then(|()| check_capacity("storage_capacity", node.storage_capacity)),
            };
            let place = || format!("nodes[{index}] (id {})", node.id);
            checked.map_err(|problem| InvalidPool { place: place(), problem })?;
        }
        let (mut placed, mut leaders) = (HashMap::new(), HashMap::new());
        for (index, replica) in self.replicas.iter().enumerate() {
            let Replica { tenant, partition, node, .. } = replica;
            let checked = if !nodes.contains_key(node) {
                Err(unknown_node(self, node))
            } else if let Some(first) = placed.insert((tenant, partition, node), index) {
                Err(format!("replicas[{first}] already puts this partition on node {node}"))
            } else if replica.leader
                && let Some(first) = leaders.insert((tenant, partition), index)
            {
                Err(format!("replicas[{first}] already leads this partition"))
            } else {
                check_loads(replica)
            };
            let place = || format!("replicas[{index}] (tenant {tenant}, partition {partition})");
            checked.map_err(|problem| InvalidPool { place: place(), problem })?;
        }
        Ok(())
    }
}

fn unknown_node(pool: &Pool, id: &Id) -> String {
    if pool.nodes.iter().any(|node| node.id.to_string() == id.to_string()) {
        format!("node {id} is a number in one place and a string in another; write both alike")
    } else {
        format!("there is no node {id} in nodes")
    }
}

fn check_capacity(field: &str, capacity: f64) -> Result<(), String> {
    if (SMALLEST_CAPACITY..=LARGEST_NUMBER).contains(&capacity) {
        return Ok(());
    }
    Err(format!(
        "{field} is {capacity:?}; it must be above zero, from {SMALLEST_CAPACITY:e} to \
         {LARGEST_NUMBER:e}. To empty a node, set \"draining\": true"
    ))
}

fn check_loads(replica: &Replica) -> Result<(), String> {
    if !is_load(replica.storage) {
        return Err(not_a_load("storage", replica.storage));
    }
    check_day("ru", &replica.ru)?;
    let Some(following) = &replica.leader_ru else { return Ok(()) };
    if !replica.leader {
        return Err("leader_ru needs \"leader\": true".into());
    }
    check_day("leader_ru", following)?;
    match following.iter().zip(&replica.ru).position(|(part, whole)| part > whole) {
        Some(hour) => Err(format!("leader_ru[{hour}] is above ru[{hour}], of which it is a part")),
        None => Ok(()),
    }
}

fn check_day(field: &str, day: &[f64]) -> Result<(), String> {
    if day.len() != HOURS_PER_DAY {
        return Err(format!("{field} needs {HOURS_PER_DAY} hourly loads, and has {}", day.len()));
    }
    match day.iter().position(|&load| !is_load(load)) {
        Some(hour) => Err(not_a_load(&format!("{field}[{hour}]"), day[hour])),
        None => Ok(()),
    }
}

fn is_load(load: f64) -> bool {
    (0.0..=LARGEST_NUMBER).contains(&load)
}

fn not_a_load(field: &str, load: f64) -> String {
    format!("{field} is {load:?}; it must be from 0 to {LARGEST_NUMBER:e}")
}
