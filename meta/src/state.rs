//! What the meta group stores, and drafts of changes to it.

use std::sync::Arc;

use roost_proto::GroupId;
use roost_proto::cluster::ClusterMap;
use roost_proto::meta::operation::{Step, Task};
use roost_proto::meta::{
    Change, ControlState, Decision, Event, Operation, UsageHistory, UsageHour,
};

use crate::history;

/// A member that is further behind gets the whole map.
const KEPT_CHANGES: usize = 32;

pub fn partition_of(operation: &Operation) -> Option<GroupId> {
    match operation.task {
        Some(Task::Move(task)) => Some(task.partition),
        Some(Task::Split(task)) => Some(task.partition),
        _ => None,
    }
}

/// The operation that is changing the partition's members or slots.
pub fn operation_on(control: &ControlState, partition: GroupId) -> Option<u64> {
    let holds = |it: &&Operation| {
        partition_of(it) == Some(partition) && matches!(it.step(), Step::Copy | Step::Commit)
    };
    control.operations.iter().find(holds).map(|operation| operation.id)
}

#[derive(Clone, Default)]
pub struct Stored {
    /// Random, and new with each decision, so it identifies this state.
    pub token: u64,
    pub map: Arc<ClusterMap>,
    pub control: Arc<ControlState>,
    pub usage: Arc<UsageHistory>,
    /// The latest changes to the map, oldest first. They are not kept on disk.
    pub changes: Vec<Arc<Change>>,
}

impl Stored {
    /// Returns the events to record. A decision that was made on any other state is ignored.
    pub fn apply(&mut self, decision: Decision) -> Vec<Event> {
        if decision.base_token != self.token {
            return Vec::new();
        }
        self.token = decision.token;
        if let Some(change) = decision.change {
            self.changes.drain(..self.changes.len().saturating_sub(KEPT_CHANGES - 1));
            self.changes.push(Arc::new(change.clone()));
            change.apply_to(Arc::make_mut(&mut self.map));
        }
        if let Some(control) = decision.control {
            self.control = Arc::new(control);
        }
        if let Some(hour) = decision.usage {
            history::append(Arc::make_mut(&mut self.usage), hour, &self.map);
        }
        decision.events
    }

    pub fn changes_since(&self, version: u64) -> Option<Vec<Change>> {
        let first = self.changes.iter().position(|change| change.base_version == version)?;
        Some(self.changes[first..].iter().map(|change| Change::clone(change)).collect())
    }
}

/// A state that is being edited. Nothing is copied until it is changed.
#[derive(Clone)]
pub struct Draft {
    base: Stored,
    pub map: Arc<ClusterMap>,
    pub control: Arc<ControlState>,
    pub events: Vec<Event>,
    /// To be added to the history.
    pub hour: Option<UsageHour>,
    /// The failpoints to pass once it is committed.
    pub crash_points: Vec<String>,
    pub now_ms: u64,
}

impl Draft {
    pub fn new(base: Stored, now_ms: u64) -> Self {
        let map = base.map.clone();
        let control = base.control.clone();
        Self {
            base,
            map,
            control,
            events: Vec::new(),
            hour: None,
            crash_points: Vec::new(),
            now_ms,
        }
    }

    /// The map, which from now on has the next version.
    pub fn map_mut(&mut self) -> &mut ClusterMap {
        let map = Arc::make_mut(&mut self.map);
        map.version = self.base.map.version + 1;
        map
    }

    pub fn control_mut(&mut self) -> &mut ControlState {
        Arc::make_mut(&mut self.control)
    }

    pub fn usage(&self) -> &UsageHistory {
        &self.base.usage
    }

    fn has_new_control(&self) -> bool {
        !Arc::ptr_eq(&self.control, &self.base.control) && self.control != self.base.control
    }

    pub fn is_changed(&self) -> bool {
        self.map.version != self.base.map.version
            || self.has_new_control()
            || !self.events.is_empty()
            || self.hour.is_some()
    }

    /// `None` if nothing was changed.
    pub fn decision(&self, token: u64) -> Option<Decision> {
        let map = &self.base.map;
        self.is_changed().then(|| Decision {
            base_token: self.base.token,
            token,
            change: (self.map.version != map.version).then(|| Change::between(map, &self.map)),
            control: self.has_new_control().then(|| ControlState::clone(&self.control)),
            events: self.events.clone(),
            usage: self.hour.clone(),
        })
    }
}
