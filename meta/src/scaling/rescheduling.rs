//! Runs the rescheduler on the cluster, and turns its plans into operations.

use roost_api::{AdminError, NodeHandover, PoolPlan, RebalanceReport, Rebalancing};
use roost_planner::reschedule::{self, Handover, Options, RebalancePlan};
use roost_proto::cluster::Role;
use serde_json::json;

use super::layout::Layout;
use crate::edit::{Editor, Reason, Result, members};
use crate::operations::drain::{self, AfterDrain};
use crate::operations::rebalance;
use crate::tuning::Tuning;

/// An operation holds its plan, so a long one is made in instalments, each from fresh figures.
const MOVES_AT_ONCE: usize = 64;

pub struct Plans {
    pools: Vec<(String, RebalancePlan)>,
    handover: Option<Handover>,
}

pub struct PoolToPlan {
    pub name: String,
    /// Its last plan was cut short.
    pub resume: bool,
}

/// Blocks.
pub fn plan(
    layout: &Layout,
    wanted: &[PoolToPlan],
    request: &Rebalancing,
    tuning: &Tuning,
) -> Result<Plans> {
    let invalid = |error: reschedule::InvalidPool| {
        AdminError::conflict(format!("nothing was planned: {error}"))
    };
    let most = (!request.dry_run).then_some(MOVES_AT_ONCE);
    let max_moves = most.into_iter().chain(request.max_moves).min();
    let described: Vec<_> = wanted.iter().map(|it| (it, layout.pool(&it.name))).collect();
    let mut pools = Vec::new();
    let mut at_rest = Vec::new();
    for (PoolToPlan { name, resume }, pool) in described.iter().filter(|it| !it.1.nodes.is_empty())
    {
        let plan =
            reschedule::plan(pool, Options { max_moves, resume: *resume }).map_err(invalid)?;
        at_rest.extend(plan.is_empty().then_some((name.as_str(), pool)));
        pools.push((name.to_string(), plan));
    }
    // A pool first makes the most of the nodes that it has.
    let handover = layout.handover(&at_rest, &tuning.policy().headroom).map_err(invalid)?;
    Ok(Plans { pools, handover: if request.max_moves.is_none() { handover } else { None } })
}

pub fn carry_out(
    editor: &mut Editor,
    plans: &Plans,
    dry_run: bool,
    reason: &str,
) -> RebalanceReport {
    let mut report = RebalanceReport { pools: Vec::new(), handover: None };
    for (pool, plan) in &plans.pools {
        let obstacle = rebalance::obstacle(editor, pool, None);
        let may_start = !dry_run && obstacle.is_none() && !plan.is_empty();
        let operation =
            may_start.then(|| rebalance::start(editor, pool, plan, Reason::new(reason)));
        let has_more =
            plan.cut_short || plan.moves.len() + plan.transfers.len() > rebalance::MAX_SHIFTS;
        report.pools.push(PoolPlan {
            pool: pool.clone(),
            plan: json!(plan),
            has_more,
            obstacle,
            operation,
        });
    }
    report.handover = plans.handover.as_ref().map(|handover| {
        let started = (!dry_run).then(|| hand_over(editor, handover)).transpose();
        NodeHandover {
            node: handover.node.to_string(),
            from: handover.from.clone(),
            to: handover.to.clone(),
            reason: handover.reason.clone(),
            obstacle: started.as_ref().err().map(|error| error.error.clone()),
            operation: started.ok().flatten(),
        }
    });
    report
}

fn hand_over(editor: &mut Editor, handover: &Handover) -> Result<u64> {
    let obstacle = [&handover.from, &handover.to]
        .into_iter()
        .find_map(|it| rebalance::obstacle(editor, it, None));
    obstacle.map_or(Ok(()), |reason| Err(AdminError::conflict(reason)))?;
    let node = members::find(editor.map(), &[Role::Node], rebalance::name(&handover.node))?;
    let percent = |share: f64| (share * 100.0).round() as u64;
    let why = Reason::new(&handover.reason).with("giver_percent", percent(handover.from_use[0]));
    let why = why.with("taker_percent", percent(handover.to_use[0]));
    editor.attempt(|editor| drain::start(editor, &node, AfterDrain::Join(handover.to.clone()), why))
}
