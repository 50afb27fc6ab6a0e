//! Operations and events, as the API shows them.

use roost_api::{Event, OperationState, OperationStatus, Progress};
use roost_proto::meta::operation::{Step, Task};
use roost_proto::meta::{self, Operation};

use super::ClusterView;
use crate::edit::name_of;
use crate::operations::{kind, step_name};
use crate::state::partition_of;

impl ClusterView<'_> {
    /// Those that ended lately, and then those under way.
    pub fn all_operations(&self) -> Vec<OperationStatus> {
        let known = self.control.ended.iter().chain(&self.control.operations);
        known.map(|operation| self.operation(operation)).collect()
    }

    pub fn operation(&self, operation: &Operation) -> OperationStatus {
        let state = match operation.step() {
            Step::Done if operation.cancellation.is_some() => OperationState::Cancelled,
            Step::Done if operation.failure.is_some() => OperationState::Failed,
            Step::Done => OperationState::Done,
            _ if operation.is_stalled => OperationState::Stalled,
            _ => OperationState::Running,
        };
        let (from, to) = match operation.task {
            Some(Task::Move(task)) => (task.from, task.to),
            _ => (None, None),
        };
        let status = self.steps.status(operation);
        OperationStatus {
            id: operation.id,
            parent: operation.parent,
            kind: kind(operation).into(),
            summary: operation.summary.clone(),
            reason: operation.reason.clone(),
            started_ms: operation.started_ms,
            state,
            step: step_name(operation),
            progress: status
                .and_then(|status| status.progress)
                .map(|(done, total)| Progress { done, total }),
            waiting: status.and_then(|status| status.waiting.clone()),
            setback: operation.cancellation.clone().or(operation.failure.clone()),
            tenant: operation.tenant.and_then(|id| self.map.tenant(id)).map(|it| it.name.clone()),
            partition: partition_of(operation).map(|partition| partition.0),
            from: from.map(|node| name_of(self.map, node)),
            to: to.map(|node| name_of(self.map, node)),
        }
    }
}

pub fn event(event: meta::Event) -> Event {
    let meta::Event { serial, at_ms, kind, tenant, operation, what, reason, figures } = event;
    let figures = figures.into_iter().map(|figure| (figure.name, figure.value)).collect();
    Event { serial, at_ms, kind, tenant, operation, what, reason, figures }
}
