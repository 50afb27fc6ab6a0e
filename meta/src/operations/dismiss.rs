//! Removes a member from the meta group.
//!
//! `demote` is the one step: the leader takes it out of the voters, after handing over if it is the
//! leader itself. Only then is it retired, which makes it exit; any sooner could cost the majority.

use roost_api::AdminError;
use roost_proto::MemberId;
use roost_proto::cluster::{ClusterMap, Member, Role};
use roost_proto::meta::operation::{Dismiss, Step, Task};
use roost_proto::meta::{ControlState, Operation};

use super::{New, Outcome};
use crate::edit::{Editor, Reason, Result, members};

/// Who the meta group's voters should be.
pub fn wanted_voters(map: &ClusterMap, control: &ControlState) -> Vec<MemberId> {
    let is_dismissed = |meta| {
        let task = Some(Task::Dismiss(Dismiss { meta }));
        control.operations.iter().any(|it| it.task == task && it.cancellation.is_none())
    };
    map.members_in(Role::Meta).map(|meta| meta.id).filter(|&meta| !is_dismissed(meta)).collect()
}

pub fn start(editor: &mut Editor, meta: &Member, why: Reason) -> Result<u64> {
    let mut staying = wanted_voters(editor.map(), &editor.draft.control);
    staying.retain(|&other| other != meta.id);
    let live = editor.health.count_live(&staying);
    if live * 2 <= staying.len() {
        return Err(AdminError::conflict(format!(
            "cannot remove {}: the meta group would lose its majority, with {live} of {} members live; \
             start another first",
            meta.name,
            staying.len()
        )));
    }
    let task = Task::Dismiss(Dismiss { meta: meta.id });
    let summary = format!("remove {} from the meta group", meta.name);
    let new = New { task: task.clone(), step: Step::Demote, tenant: None, parent: None, summary };
    Ok(editor.supersede(|other| other.task.as_ref() == Some(&task), new, why))
}

pub(super) fn advance(
    editor: &mut Editor,
    operation: &Operation,
    Dismiss { meta }: Dismiss,
) -> Outcome {
    if operation.cancellation.is_some() || editor.map().member(meta).is_none() {
        Outcome::End
    } else if editor.meta_voters.contains(&meta) {
        Outcome::wait("the voters are changing")
    } else {
        members::retire(editor, meta);
        Outcome::End
    }
}
