//! Counts a tenant's commands, and feeds its monitors and its slow log.

use std::convert::Infallible;
use std::task::{Context, Poll};
use std::time::Instant;

use futures_util::future::BoxFuture;
use futures_util::{FutureExt, TryFutureExt};
use tower::Service;

use super::{Batch, Item, Stage};
use crate::activity::SLOW;

#[derive(Clone)]
pub struct Observe<S>(pub S);

impl<S: Stage> Service<Batch> for Observe<S> {
    type Response = Batch;
    type Error = Infallible;
    type Future = BoxFuture<'static, Result<Batch, Infallible>>;

    fn poll_ready(&mut self, context: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        self.0.poll_ready(context)
    }

    fn call(&mut self, mut batch: Batch) -> Self::Future {
        let started = Instant::now();
        batch.started = started;
        let is_new = !std::mem::replace(&mut batch.is_observed, true);
        let mut first = None;
        if let Some(tenant) = batch.tenant.as_ref().filter(|_| is_new) {
            // An internal command comes alone.
            let mut commands = batch.items.iter().filter_map(Item::command);
            first = commands.clone().next().filter(|first| !first.is_internal()).cloned();
            if first.is_some() {
                tenant.activity.note(&batch.client, batch.table, commands.clone(), started);
                let name = commands.next_back().map_or("", |last| last.spec.name);
                let mut profile = batch.client.profile.lock();
                (profile.last_command, profile.last_active) = (name, started);
            }
        }
        let note_if_slow = move |batch: &Batch| {
            let took = started.elapsed();
            if let (Some(tenant), Some(first)) = (&batch.tenant, first.filter(|_| took > SLOW)) {
                tenant.activity.note_slow(&batch.client, &first, took);
            }
        };
        self.0.call(batch).inspect_ok(note_if_slow).boxed()
    }
}
