//! Reads a pool's file, and refuses a pool that makes no sense.

use std::collections::HashMap;

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};

use super::{Id, Pool, Replica};
use crate::HOURS_PER_DAY;

/// Within these, no sum or square of the planner's overflows.
const LARGEST_NUMBER: f64 = 1e24;
const SMALLEST_CAPACITY: f64 = 1e-6;

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("{place}: {problem}")]
pub struct InvalidPool {
    pub place: String,
    pub problem: String,
}

impl Pool {
    /// Takes UTF-8 or UTF-16, with or without a byte order mark. Planning checks the contents.
    pub fn from_json(bytes: &[u8]) -> Result<Self, InvalidPool> {
        let (encoding, mark_bytes) = Encoding::for_bom(bytes).unwrap_or(match bytes {
            [0, 1..=255, ..] => (UTF_16BE, 0),
            [1..=255, 0, ..] => (UTF_16LE, 0),
            _ => (UTF_8, 0),
        });
        let (text, is_damaged) = encoding.decode_without_bom_handling(&bytes[mark_bytes..]);
        if is_damaged {
            let sound = text.split(char::REPLACEMENT_CHARACTER).next().unwrap_or_default();
            return Err(InvalidPool {
                place: format!("line {}", sound.split('\n').count()),
                problem: format!("this is not {} text; save the file as UTF-8", encoding.name()),
            });
        }
        serde_json::from_str(&text).map_err(|error| syntax_error(&text, &error))
    }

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

/// Quotes the text too, since a generated file is often one long line.
fn syntax_error(text: &str, error: &serde_json::Error) -> InvalidPool {
    let line = text.split('\n').nth(error.line().saturating_sub(1)).unwrap_or_default();
    let start = line.floor_char_boundary(error.column().saturating_sub(40));
    let near = line[start..line.floor_char_boundary(error.column() + 12)].trim();
    let mut place = format!("line {}, column {}", error.line(), error.column());
    if !near.is_empty() {
        place += &format!(", near `{}`", near.replace(char::is_control, " "));
    }
    let message = error.to_string();
    let problem = message.rsplit_once(" at line ").map_or(&*message, |(problem, _)| problem);
    let problem = problem.replace("expected f64", "expected a number");
    let prefix = if error.is_data() { "" } else { "not valid JSON: " };
    InvalidPool { place, problem: format!("{prefix}{problem}") }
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
