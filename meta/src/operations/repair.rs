//! Rebuilds a dead node's replicas.
//!
//! It starts once the node has been silent for `--dead-after`. `move` is the one step: each replica
//! goes to the least busy live node in the same zone. With none there it waits, so a lost zone
//! costs the other zones nothing. If the node returns, the copies that have begun are finished and
//! no more are started.

use roost_proto::MemberId;
use roost_proto::cluster::Role;
use roost_proto::meta::Operation;
use roost_proto::meta::operation::{Repair, Step, Task};

use super::goal::{self, Goal};
use super::{New, Outcome, drain};
use crate::edit::fleet::Choice;
use crate::edit::{Editor, Reason};

pub(super) fn start_all(editor: &mut Editor) {
    let health = editor.health;
    if editor.draft.control.spared.iter().any(|&node| health.is_live(node)) {
        editor.draft.control_mut().spared.retain(|&node| !health.is_live(node));
    }
    let control = &editor.draft.control;
    let is_in_hand = |node: MemberId| {
        let repair = Some(Task::Repair(Repair { node }));
        control.spared.contains(&node)
            || control.operations.iter().any(|it| it.task == repair || drain::is_for(it, node))
    };
    let nodes = editor.map().members_in(Role::Node).map(|node| node.id);
    let dead: Vec<_> = nodes.filter(|&node| editor.is_dead(node) && !is_in_hand(node)).collect();
    for node in dead {
        let replicas = goal::unmet(editor, Goal::Empty(node)).len() as u64;
        if replicas > 0 {
            let silence = health.silence(node).as_secs();
            let why =
                Reason::new("it has been silent for --dead-after").with("silent_seconds", silence);
            let summary = format!("rebuild the replicas of {}", editor.name(node));
            let task = Task::Repair(Repair { node });
            let new = New { task, step: Step::Move, tenant: None, parent: None, summary };
            editor.start(new, why.with("replicas", replicas));
        }
    }
}

pub(super) fn advance(
    editor: &mut Editor,
    operation: &mut Operation,
    Repair { node }: Repair,
) -> Outcome {
    if editor.health.is_live(node) {
        operation.cancellation.get_or_insert_with(|| "the node has returned".into());
    }
    if operation.cancellation.is_some() || editor.map().member(node).is_none() {
        goal::wait_for_parts(editor, operation, 0, None)
    } else if editor.is_dead(node) {
        goal::pursue(editor, operation, Goal::Empty(node), Choice::Repair)
    } else {
        Outcome::wait("the new meta leader is listening for the node")
    }
}
