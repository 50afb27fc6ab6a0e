//! Removes a member from the meta group.
//!
//! `demote` is the one step: the leader takes it out of the voters, after handing over if it is the
//! leader itself. Only then is it retired, which makes it exit; any sooner could cost the majority.

use roost_api::AdminError;
use roost_proto::MemberId;
use roost_proto::cluster::{ClusterMap, Member, Role};
use roost_proto::meta::operation::{Dismiss, Step, Task};
use roost_proto::meta::{Ledger, Operation};

use super::New;
use super::advance::Turn;
use crate::plan::{Planner, Result, Why, members};

/// Who the meta group's voters should be.
pub fn wanted_voters(map: &ClusterMap, ledger: &Ledger) -> Vec<MemberId> {
    let is_dismissed = |meta| {
        let task = Some(Task::Dismiss(Dismiss { meta }));
        ledger.operations.iter().any(|it| it.task == task && it.cancellation.is_none())
    };
    map.members_in(Role::Meta).map(|meta| meta.id).filter(|&meta| !is_dismissed(meta)).collect()
}

pub fn start(planner: &mut Planner, meta: &Member, why: Why) -> Result<u64> {
    let mut staying = wanted_voters(planner.map(), &planner.draft.ledger);
    staying.retain(|&other| other != meta.id);
    let live = staying.iter().filter(|&&other| planner.sight.is_live(other)).count();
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
    Ok(planner.supersede(|other| other.task.as_ref() == Some(&task), new, why))
}

pub(super) fn turn(
    planner: &mut Planner,
    operation: &Operation,
    Dismiss { meta }: Dismiss,
) -> Turn {
    if operation.cancellation.is_some() || planner.map().member(meta).is_none() {
        Turn::End
    } else if planner.meta_voters.contains(&meta) {
        Turn::wait("the voters are changing")
    } else {
        members::retire(planner, meta);
        Turn::End
    }
}
