//! Nodes, pools, operations and events, as tables for people.

use roost_api::{
    Event, FormatStatus, NodeStatus, OperationStatus, PoolStatus, Progress, RecoveryReport,
    ScrubStatus,
};

use crate::terminal::{or_dash, table, word, yes_or_no};
use crate::units::{show_size, show_time};

pub fn format(&FormatStatus { current, supported, held }: &FormatStatus) -> String {
    match held {
        true if supported > current => format!(
            "Format {current}, held. Every member supports {supported}; `roost format raise` moves to it."
        ),
        true => format!("Format {current}, held."),
        false => format!("Format {current}."),
    }
}

pub fn scrub(scrub: ScrubStatus) -> Option<String> {
    let under_way = scrub.replicas.map(|it| format!("{} of {} replicas", it.done, it.total));
    under_way.or(scrub.covered_ms.map(show_time))
}

pub fn nodes(nodes: &[NodeStatus]) -> String {
    let rows = nodes.iter().map(|node| {
        let disk = node.free_disk_bytes.zip(node.disk_bytes);
        [
            node.member.name.clone(),
            node.member.zone.clone(),
            node.member.pool.clone(),
            word(node.member.state),
            node.replicas.to_string(),
            node.leaders.to_string(),
            show_size(node.bytes),
            or_dash(disk.map(|(free, all)| format!("{} of {}", show_size(free), show_size(all)))),
        ]
    });
    table(["NODE", "ZONE", "POOL", "STATE", "REPLICAS", "LEADERS", "DATA", "FREE DISK"], rows)
}

pub fn pools(pools: &[PoolStatus]) -> String {
    let rows = pools.iter().map(|pool| {
        [
            pool.name.clone(),
            pool.replicas.to_string(),
            pool.nodes.len().to_string(),
            pool.tenants.to_string(),
            pool.zones.join(", "),
            or_dash(pool.ru.as_ref().map(|ru| format!("{} of {}", ru.used, ru.capacity))),
            or_dash(
                pool.storage
                    .as_ref()
                    .map(|it| format!("{} of {}", show_size(it.used), show_size(it.capacity))),
            ),
            yes_or_no(pool.rebalance),
        ]
    });
    table(
        ["POOL", "REPLICAS", "NODES", "TENANTS", "ZONES", "PEAK RU/S", "STORAGE", "REBALANCE"],
        rows,
    ) + &shortages(pools)
}

/// Each on a line of its own, after an empty one.
pub fn shortages(pools: &[PoolStatus]) -> String {
    let line = |pool: &PoolStatus| {
        let worst = pool.ru.iter().chain(&pool.storage).max_by_key(|supply| supply.nodes_needed)?;
        Some(format!("\n\nPool {} needs nodes: {}.", pool.name, worst.shortage.as_ref()?))
    };
    pools.iter().filter_map(line).collect()
}

pub fn progress(operation: &OperationStatus) -> String {
    let amount = operation.progress.map(|Progress { done, total }| match operation.kind.as_str() {
        "move" => format!("{} of {}", show_size(done), show_size(total)),
        _ => format!("{done} of {total} parts"),
    });
    let facts = [amount, operation.waiting.clone(), operation.setback.clone()];
    facts.into_iter().flatten().collect::<Vec<_>>().join("; ")
}

pub fn operations(operations: &[OperationStatus]) -> String {
    let rows = operations.iter().map(|operation| {
        [
            operation.id.to_string(),
            or_dash(operation.parent),
            operation.summary.clone(),
            show_time(operation.started_ms),
            word(operation.state),
            operation.step.clone(),
            progress(operation),
        ]
    });
    table(["OPERATION", "PART OF", "WHAT", "STARTED", "STATE", "STEP", "PROGRESS"], rows)
}

pub fn events(events: &[Event]) -> String {
    let rows = events.iter().map(|event| {
        let figures = event.figures.iter().map(|(name, value)| format!("{name}={value}"));
        [
            show_time(event.at_ms),
            event.kind.clone(),
            or_dash(event.operation),
            event.what.clone(),
            event.reason.clone(),
            figures.collect::<Vec<_>>().join(" "),
        ]
    });
    table(["TIME", "EVENT", "OPERATION", "WHAT", "WHY", "FIGURES"], rows)
}

pub fn recovery(report: &RecoveryReport) -> String {
    let rows = report.partitions.iter().map(|lost| {
        [
            lost.ids.iter().map(u64::to_string).collect::<Vec<_>>().join(", "),
            format!("{}-{}", lost.slots[0], lost.slots[1]),
            lost.silent.join(", "),
            lost.survivor.clone().unwrap_or("none: every key is lost".into()),
            lost.last_known_keys.to_string(),
            format!("{} or more", lost.missing_entries),
        ]
    });
    format!(
        "{}\n\nAcknowledged writes that a survivor had not received will be lost, and writes that were never \
         acknowledged may appear.\nThe silent nodes' replicas will be deleted if they return. If any can be \
         started again, do that instead.",
        table(
            ["PARTITION", "SLOTS", "SILENT", "SURVIVOR", "LAST KNOWN KEYS", "LOG ENTRIES LOST"],
            rows
        )
    )
}
