//! Entering and leaving a tenant, and what a connection counts for there: its memory and its pace.

use std::future::poll_fn;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use bytes::Bytes;
use roost_proto::common::Limit;
use roost_redis::Reply;
use roost_runtime::time::Instant;
use roost_tenancy::memory::MemoryBudget;

use super::{Answer, Session};
use crate::activity::{Activity, STEP_BYTES};
use crate::auth::CredentialHandle;
use crate::routing::Tenant;
use crate::stages::Refusal;

/// What a command before login books with its pacer.
const SECONDS_PER_COMMAND: f64 = 100e-6;

impl Session {
    /// Changes nothing if the tenant is at its limit of connections.
    pub(super) fn enter(
        &mut self,
        tenant: Arc<Tenant>,
        credential: Arc<CredentialHandle>,
    ) -> Answer<()> {
        if self.login.as_ref().is_none_or(|old| old.id != tenant.id) {
            self.join(tenant)?;
        }
        if credential.is_read_only {
            self.stop_monitoring();
        }
        self.credential.take().inspect(|old| old.release(&self.client));
        if !credential.admit(&self.client) {
            self.client.revoke();
        }
        self.credential = Some(credential);
        Ok(())
    }

    fn join(&mut self, tenant: Arc<Tenant>) -> Answer<()> {
        let activity = &tenant.activity;
        let limit = self.shared.max_connections(&tenant);
        self.shared.reporter.note_login(&tenant);
        {
            let mut clients = activity.clients.lock();
            if clients.len() >= limit {
                activity.count_refusals(Limit::Connections, 1);
                return Err(Reply::error(format!(
                    "ERR max number of clients reached: tenant {} may have {limit} connections on \
                     this proxy. Close some, or ask your operator to raise --max-connections",
                    tenant.intent.name
                )));
            }
            clients.insert(self.client.id, self.client.clone());
        }
        activity.connections.fetch_add(1, Ordering::Relaxed);
        self.leave();
        self.remote.admit();
        self.login = Some(tenant);
        self.anonymous_error = None;
        Ok(())
    }

    /// Ends its subscriptions, transaction and monitoring. It stays logged in.
    pub fn release_state(&mut self) {
        self.unsubscribe_from_everything();
        self.discard_transaction();
        self.stop_monitoring();
        self.take_pushes();
    }

    fn stop_monitoring(&mut self) {
        if self.is_monitor
            && let Some(tenant) = &self.login
        {
            tenant.activity.monitors.write().retain(|monitor| monitor.id != self.client.id);
        }
        self.is_monitor = false;
    }

    /// Leaves all that belongs to the present tenant.
    pub(super) fn leave(&mut self) {
        self.release_state();
        self.hold(0, 0);
        self.credential.take().inspect(|it| it.release(&self.client));
        if let Some(old) = self.login.take() {
            old.activity.clients.lock().remove(&self.client.id);
        }
    }

    pub fn take_pushes(&self) -> Vec<Bytes> {
        self.activity().map_or(Vec::new(), |activity| activity.take_pushes(&self.client))
    }

    /// Counts the connection's buffers, with the session's own, against the tenant.
    pub fn hold(&mut self, waiting_bytes: usize, running_bytes: usize) {
        let Some(tenant) = &self.login else { return };
        let stuck_bytes = waiting_bytes + self.queued_bytes() + self.remembered_bytes();
        let held_bytes = (stuck_bytes + running_bytes) / STEP_BYTES * STEP_BYTES;
        self.client.set_stuck_bytes(stuck_bytes.min(held_bytes));
        tenant.activity.buffers.change(self.held.bytes(), held_bytes);
        self.held.resize(held_bytes);
    }

    /// The proxy's budget and this tenant, if the first is used up.
    pub fn over_budget(&self) -> Option<(&Arc<MemoryBudget>, &Tenant)> {
        Some(&self.shared.memory).filter(|budget| budget.is_over()).zip(self.login.as_deref())
    }

    pub fn queued_bytes(&self) -> usize {
        self.queue.as_ref().map_or(0, |queue| queue.held_bytes())
    }

    fn remembered_bytes(&self) -> usize {
        self.watches.size_bytes + self.subscriptions.size_bytes
    }

    pub fn activity(&self) -> Option<&Arc<Activity>> {
        self.login.as_ref().map(|tenant| &tenant.activity)
    }

    pub fn over_buffer_limit(&self) -> Option<Arc<Activity>> {
        self.activity().filter(|activity| activity.buffers.is_over()).cloned()
    }

    /// Watches and subscriptions stay for as long as the client likes, so they cannot wait for room.
    pub(super) fn may_remember(&self, size_bytes: usize) -> Answer<()> {
        let tenant = self.tenant()?;
        if self.remembered_bytes() + size_bytes < STEP_BYTES || !tenant.activity.buffers.is_over() {
            return Ok(());
        }
        let retry_after = Duration::from_secs(1);
        let refusal = Refusal { limit: Limit::Buffers, retry_after, commands: 1, size_bytes };
        let (error, _) = refusal.issue(&tenant, &self.client);
        Err(Reply::Error(error.slice(1..error.len() - 2)))
    }

    /// After a command that the proxy answered by itself.
    pub fn pace(&self, size_bytes: usize) {
        match &self.login {
            None => {
                let pacer = &self.shared.unauthenticated_commands;
                self.client.pause(pacer.book(SECONDS_PER_COMMAND, Instant::now()));
            }
            Some(tenant) => tenant.activity.pace_answers(&self.client, 1, size_bytes),
        }
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        self.leave();
        self.remote.demote();
    }
}

/// Also returns the time that `work` kept its thread busy.
pub async fn timed<T>(work: impl Future<Output = T>) -> (T, Duration) {
    let mut work = std::pin::pin!(work);
    let mut busy = Duration::ZERO;
    let result = poll_fn(|context| {
        let started = Instant::now();
        let poll = work.as_mut().poll(context);
        busy += started.elapsed();
        poll
    });
    (result.await, busy)
}
