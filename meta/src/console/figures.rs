//! Readings and their history, as JSON.

use roost_proto::TenantId;
use roost_runtime::clock;
use serde_json::{Value, json};

use crate::admin::status::Picture;
use crate::observed::recent::STEP;
use crate::observed::{Reading, Wait};
use crate::state::unix_ms;

type Figure = fn(&Reading) -> f32;

const FIGURES: [(&str, Figure); 17] = [
    ("ru", |it| it.ru),
    ("demand", |it| it.demand),
    ("commands", |it| it.commands),
    ("throttled", |it| it.throttled),
    ("refused", |it| it.refused),
    ("failed", |it| it.failed),
    ("p50_ms", |it| it.p50_ms),
    ("p99_ms", |it| it.p99_ms),
    ("proxy_hit_ratio", |it| it.proxy_hit_ratio),
    ("node_hit_ratio", |it| it.node_hit_ratio),
    ("quota_ms", |it| it.wait_ms(Wait::Quota)),
    ("queue_ms", |it| it.wait_ms(Wait::Queue)),
    ("disk_ms", |it| it.wait_ms(Wait::Disk)),
    ("evaluate_ms", |it| it.wait_ms(Wait::Evaluate)),
    ("fsync_ms", |it| it.wait_ms(Wait::Fsync)),
    ("replication_ms", |it| it.wait_ms(Wait::Replication)),
    ("other_ms", |it| it.wait_ms(Wait::Other)),
];

/// Further digits would be most of the answer's bytes.
fn rounded(figure: f32) -> Value {
    json!((f64::from(figure) * 1000.0).round() / 1000.0)
}

pub fn reading(reading: &Reading) -> Value {
    FIGURES.iter().map(|(name, figure)| (*name, rounded(figure(reading)))).collect()
}

/// An array for each figure, of one tenant or of all together. A step has the time of its end.
pub fn recent(picture: &Picture, tenant: Option<TenantId>) -> Value {
    let (samples, sampled_at) = {
        let recent = picture.observed.recent.lock();
        (recent.samples(tenant), recent.sampled_at())
    };
    let column = |figure: Figure| samples.iter().map(|it| rounded(figure(&it.0))).collect();
    let mut columns: Value =
        FIGURES.iter().map(|&(name, figure)| -> (_, Value) { (name, column(figure)) }).collect();
    columns["quota"] = samples.iter().map(|(_, levels)| levels.quota).collect();
    columns["bytes"] = samples.iter().map(|(_, levels)| levels.bytes).collect();

    let age = sampled_at.elapsed() + STEP * samples.len().saturating_sub(1) as u32;
    columns["first_ms"] = json!(unix_ms(clock::now() - age));
    columns["step_ms"] = json!(STEP.as_millis() as u64);
    columns
}
