//! Admits as much of a batch as the tenant's quota allows now, and settles with the real cost.
//!
//! What is not admitted comes through again, at the back of the queue and with the same deadline.

use std::time::Duration;

use roost_proto::RequestUnits;
use roost_proto::common::Limit;
use roost_redis::table::Spread;
use roost_runtime::time::{Instant, sleep_until};
use roost_telemetry::{Span, micros};

use super::{Batch, Item, Refusal, Stage};
use crate::activity::BULK_BYTES;
use crate::quota::{DEPTH, MIN_SLEEP, Quota};
use crate::routing::Tenant;

/// About the length of a refusal.
const ERROR_BYTES: usize = 128;

#[derive(Clone)]
pub struct Admission<S>(pub S);

impl<S: Stage> Stage for Admission<S> {
    async fn run(&self, batch: &mut Batch) {
        match batch.tenant.as_ref().filter(|tenant| tenant.activity.quota.is_capped()).cloned() {
            None => self.0.run(batch).await,
            Some(tenant) => Box::pin(run_slice(&self.0, &tenant, batch)).await,
        }
    }
}

async fn run_slice(inner: &impl Stage, tenant: &Tenant, batch: &mut Batch) {
    let quota = &tenant.activity.quota;
    let Some(first) = batch.items.iter().position(|item| !item.is_answered()) else { return };
    if batch.is_admitted {
        let sent = Instant::now();
        inner.run(batch).await;
        quota.settle(RequestUnits::default(), std::mem::take(&mut batch.spent));
        extend_deadline(quota, batch, sent);
        return;
    }
    // A command that spans partitions runs alone.
    let together = batch.items[first..].iter().take_while(|item| !item.is_spanning()).count();
    let end = first + together.max(1);
    let deadline = batch.arrived + tenant.max_wait();
    let asked = Instant::now();
    let mut is_late = false;
    if let Some(since) = batch.held_since.take() {
        // Otherwise it would go round for each command that the bucket has earned meanwhile.
        let next = deadline.min(since + MIN_SLEEP);
        if Instant::now() < next {
            sleep_until(next).await;
        }
        let now = Instant::now();
        quota.note_held(since, now);
        is_late = now >= deadline;
    }
    let estimates = estimates(tenant, batch.table, &batch.items[first..end]);
    let admitted = quota.admit(estimates, deadline, &batch.client.close.requested).await;
    batch.waits.quota_us += micros(asked.elapsed());
    drop(batch.trace.and_then(|parent| Span::child(parent, "quota", asked)));
    let slice = match admitted {
        Ok(slice) => slice,
        Err(retry_after) => return refuse(tenant, batch, first, retry_after).await,
    };
    let mut unanswered = (first..end).filter(|&position| !batch.items[position].is_answered());
    let cut = unanswered.nth(slice.commands);
    let later = batch.items.split_off(cut.unwrap_or(end));
    let sent = Instant::now();
    inner.run(batch).await;
    quota.settle(slice.estimate, std::mem::take(&mut batch.spent));
    batch.items.extend(later);
    let extension = extend_deadline(quota, batch, sent);
    if let Some(cut) = cut {
        if is_late && extension.is_zero() {
            refuse(tenant, batch, cut, quota.delay().unwrap_or_default()).await;
        } else {
            batch.held_since = Some(sent + extension);
        }
    }
}

/// Waiting for slow nodes must not use up the time that a batch may wait for its quota. Moves the
/// deadline by the time since `sent`, less what the bucket took to refill, and returns that.
pub(super) fn extend_deadline(quota: &Quota, batch: &mut Batch, sent: Instant) -> Duration {
    let Some(beyond) = sent.elapsed().checked_sub(DEPTH) else { return Duration::ZERO };
    // Others that were as slow may have just emptied it again.
    let extension = beyond.saturating_sub(quota.delay().unwrap_or_default());
    batch.arrived += extension;
    batch.client.add_node_delay(extension);
    extension
}

/// What each item that is not answered is expected to cost.
fn estimates(tenant: &Tenant, table: u8, items: &[Item]) -> impl Iterator<Item = RequestUnits> {
    items.iter().filter_map(move |item| {
        let command = item.command()?;
        let is_repeated =
            item.is_spanning() && matches!(command.spec.spread, Spread::Everywhere(_));
        let parts = if is_repeated { tenant.routes.len() as u64 } else { 1 };
        Some(RequestUnits(tenant.estimate(command, table).0.saturating_mul(parts)))
    })
}

/// All from `first` on came together, so all have waited as long.
async fn refuse(tenant: &Tenant, batch: &mut Batch, first: usize, retry_after: Duration) {
    let items = &mut batch.items[first..];
    // Pipelines that came together also run out of time together.
    if items.len() * ERROR_BYTES >= BULK_BYTES {
        tenant.activity.bulk_budget.acquire(items.len() * ERROR_BYTES).await;
    }
    let estimate = estimates(tenant, batch.table, items).sum();
    let commands = || items.iter().filter_map(Item::command);
    let refusal = Refusal {
        limit: Limit::Quota,
        retry_after,
        commands: commands().count(),
        size_bytes: commands().map(|command| command.size_bytes()).sum(),
    };
    let (error, pause) = refusal.issue(tenant, &batch.client);
    tenant.activity.quota.note_refused(estimate, pause.max(retry_after));
    for item in items.iter_mut().filter(|item| !item.is_answered()) {
        *item = Item::Answered(error.clone());
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use roost_proto::TenantId;
    use roost_proto::cluster::{self, ClusterMap, Settings};
    use roost_redis::table::Command;

    use super::*;
    use crate::client::Client;
    use crate::routing::Routing;

    fn capped_tenant() -> Arc<Tenant> {
        let routing = Routing::new("here".into(), true);
        let settings = Settings { quota_ru: Some(1000), max_wait_ms: 0, ..Settings::default() };
        let partitions = vec![cluster::Partition { end_slot: 16384, ..Default::default() }];
        let tenant = cluster::Tenant { settings, partitions, ..Default::default() };
        routing.update(&ClusterMap { tenants: vec![tenant], ..Default::default() });
        routing.tenant(TenantId(0)).unwrap()
    }

    fn client() -> Arc<Client> {
        let address = ([127, 0, 0, 1], 1).into();
        Arc::new(Client::new(1, address, address, Default::default()))
    }

    #[test]
    fn a_failover_moves_the_deadline_but_for_the_debt_that_others_have_made() {
        let quota = &capped_tenant().activity.quota;
        quota.settle(RequestUnits::default(), RequestUnits::whole(2000));

        let sent = Instant::now() - Duration::from_secs(5);
        let extension = extend_deadline(quota, &mut Batch::new(client(), Vec::new(), sent), sent);
        assert!(extension > Duration::from_secs(2), "{extension:?}");
    }

    #[derive(Clone)]
    struct SlowNode;

    impl Stage for SlowNode {
        async fn run(&self, batch: &mut Batch) {
            tokio::time::sleep(2 * DEPTH).await;
            batch.items.fill_with(|| Item::Answered("+OK\r\n".into()));
        }
    }

    #[tokio::test]
    async fn slow_nodes_do_not_use_up_a_pipelines_wait() {
        let get = || Item::Routed(Command::resolve(vec!["GET".into(), "k".into()]).unwrap(), 0);
        let mut batch =
            Batch::new(client(), std::iter::repeat_with(get).take(400).collect(), Instant::now());
        let tenant = capped_tenant();
        let mut slices = 0;
        while !batch.items.iter().all(Item::is_answered) {
            run_slice(&SlowNode, &tenant, &mut batch).await;
            slices += 1;
        }
        assert!(slices > 2, "{slices}");
        assert!(
            batch.client.node_delay() >= DEPTH * slices,
            "later batches of the pipeline count it too"
        );
        assert!(batch.items.into_iter().all(|item| item.into_reply().unwrap() == "+OK\r\n"));
    }
}
