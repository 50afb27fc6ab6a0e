//! Counts and times a tenant's commands, samples its traces, and feeds its monitors and its slow log.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use roost_redis::table::Command;
use roost_runtime::time::Instant;
use roost_telemetry::{Span, micros};

use super::{Batch, Item};
use crate::activity::SLOW;
use crate::routing::Tenant;

/// Runs only while its batch is in the stages, so a client that reads slowly or waits in BLPOP adds
/// nothing to its tenant's latency.
#[derive(Default)]
pub struct Stopwatch {
    commands: u64,
    elapsed: Duration,
    span: Option<Box<Span>>,
}

/// Returns the command that the slow log would show.
pub fn begin(batch: &mut Batch) -> Option<Command> {
    let started = Instant::now();
    batch.started = started;
    if std::mem::replace(&mut batch.is_observed, true) {
        return None;
    }
    let tenant = batch.tenant.as_ref()?;
    let mut commands = batch.items.iter().filter_map(Item::command);
    batch.stopwatch.commands = batch.items.len() as u64;
    if roost_telemetry::is_sampled() {
        batch.stopwatch.span =
            root_span(tenant, commands.clone(), batch.table, started).map(Box::new);
        batch.trace = batch.stopwatch.span.as_deref().map(Span::as_parent);
    }
    // An internal command comes alone.
    let first = commands.clone().next().filter(|first| !first.is_internal())?;
    tenant.activity.note(&batch.client, batch.table, commands.clone(), started);
    let mut profile = batch.client.profile.lock();
    profile.last_command = commands.next_back().map(|last| last.spec.name);
    profile.last_active = Some(started);
    Some(first.clone())
}

pub fn end(batch: &mut Batch, first: Option<Command>) {
    let took = batch.started.elapsed();
    let Some(tenant) = &batch.tenant else { return };
    if took > SLOW
        && let Some(first) = first
    {
        tenant.activity.note_slow(&batch.client, &first, took);
    }
    let outcomes = &tenant.activity.outcomes;
    let stopwatch = &mut batch.stopwatch;
    // The connection takes these out, so none is seen twice.
    let (mut answered, mut errors, mut failures) = (0, 0, 0);
    for item in batch.items.iter().take_while(|item| item.is_answered()) {
        answered += 1;
        errors += u64::from(matches!(item, Item::Answered(reply) if reply.starts_with(b"-")));
        failures += u64::from(matches!(item, Item::Failed(_)));
    }
    if errors + failures > 0 {
        outcomes.errors.fetch_add(errors + failures, Relaxed);
        outcomes.failures.fetch_add(failures, Relaxed);
        stopwatch.span.iter_mut().for_each(|span| span.fail("a command got an error"));
    }
    stopwatch.elapsed += took;
    if answered == batch.items.len() {
        let Stopwatch { commands, elapsed, span: _ended } = std::mem::take(stopwatch);
        outcomes.latency.record(elapsed, commands);
        outcomes.waits.add(&batch.waits, commands);
        let other_us = micros(elapsed).saturating_sub(batch.waits.total_us());
        outcomes.other_us.fetch_add(other_us * commands, Relaxed);
    }
}

/// It is named after its commands, if they are all the same.
fn root_span<'a>(
    tenant: &Tenant,
    commands: impl Iterator<Item = &'a Command> + Clone,
    table: u8,
    started: Instant,
) -> Option<Span> {
    let name = super::common(commands.clone().map(|command| command.spec.name), "");
    let mut span = Span::root(name.filter(|it| !it.is_empty()).unwrap_or("pipeline"), started)?;
    span.set_name("roost.tenant", tenant.intent.name.clone());
    span.set_number("roost.table", table.into());
    span.set_number("roost.commands", commands.count() as u64);
    Some(span)
}
