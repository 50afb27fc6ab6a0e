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

use super::advance::Turn;
use super::goal::{self, Goal};
use super::{New, drain};
use crate::plan::fleet::Choice;
use crate::plan::{Planner, Why};

pub(super) fn start_all(planner: &mut Planner) {
    let sight = planner.sight;
    if planner.draft.ledger.spared.iter().any(|&node| sight.is_live(node)) {
        planner.draft.ledger_mut().spared.retain(|&node| !sight.is_live(node));
    }
    let ledger = &planner.draft.ledger;
    let is_in_hand = |node: MemberId| {
        let repair = Some(Task::Repair(Repair { node }));
        ledger.spared.contains(&node)
            || ledger.operations.iter().any(|it| it.task == repair || drain::is_for(it, node))
    };
    let nodes = planner.map().members_in(Role::Node).map(|node| node.id);
    let dead: Vec<_> = nodes.filter(|&node| planner.is_dead(node) && !is_in_hand(node)).collect();
    for node in dead {
        let replicas = goal::unmet(planner, Goal::Empty(node)).len() as u64;
        if replicas > 0 {
            let silence = sight.observed.silence(node, sight.now).as_secs();
            let why =
                Why::new("it has been silent for --dead-after").with("silent_seconds", silence);
            let summary = format!("rebuild the replicas of {}", planner.name(node));
            let task = Task::Repair(Repair { node });
            let new = New { task, step: Step::Move, tenant: None, parent: None, summary };
            planner.start(new, why.with("replicas", replicas));
        }
    }
}

pub(super) fn turn(
    planner: &mut Planner,
    operation: &mut Operation,
    Repair { node }: Repair,
) -> Turn {
    if planner.sight.is_live(node) {
        operation.cancellation.get_or_insert_with(|| "the node has returned".into());
    }
    if operation.cancellation.is_some() || planner.map().member(node).is_none() {
        goal::wait_for_parts(planner, operation, 0, None)
    } else if planner.is_dead(node) {
        goal::pursue(planner, operation, Goal::Empty(node), Choice::Repair)
    } else {
        Turn::wait("the new meta leader is listening for the node")
    }
}
