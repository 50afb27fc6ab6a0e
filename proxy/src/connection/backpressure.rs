//! What slows a connection down: its own unsent replies, its tenant's buffers, the proxy's budget for
//! memory, and pauses.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use roost_proto::common::Limit;
use roost_redis::limits::{MAX_UNAUTHENTICATED_BYTES, MAX_UNSENT_BYTES};
use roost_runtime::task::{spawn, yield_now};
use roost_runtime::time::{Instant, sleep, timeout};
use roost_tenancy::memory::{Grant, GrantHold, MemoryBudget};

use super::Connection;
use crate::activity::{BULK_BYTES, STALL, STEP_BYTES};
use crate::routing::Tenant;
use crate::socket::STALL_TIMEOUT;

/// A client that has taken no reply for this long is taken to be still sending.
const READ_AHEAD_DELAY: Duration = Duration::from_millis(50);

/// Reading this far ahead needs no overdraft, so a client that is only slow to read takes none.
const FREE_READ_AHEAD_BYTES: usize = STEP_BYTES;

/// A tenant that holds less than one part in this many of the proxy's budget never waits to send.
const LIGHT_TENANTS: usize = 64;

/// A client keeps the overdraft by sending or reading this much in each term of the lease.
const PROGRESS_BYTES: usize = 4 << 20;

/// A connection's right to go on while the proxy is over its memory budget.
pub(super) struct Overdraft {
    pub(super) lease: GrantHold,
    /// What the connection held when the lease was last renewed.
    held_bytes: usize,
}

impl Overdraft {
    fn new(grant: Grant, held_bytes: usize) -> Self {
        let (lease, holding) = GrantHold::of(grant);
        spawn(holding);
        Self { lease, held_bytes }
    }

    fn note_held(&mut self, held_bytes: usize) {
        if held_bytes.abs_diff(self.held_bytes) >= PROGRESS_BYTES {
            self.held_bytes = held_bytes;
            self.lease.renew();
        }
    }
}

impl<S> Connection<S> {
    /// Brings the tenant's count of buffered bytes up to date.
    pub(super) fn account(&mut self) {
        let waiting_bytes = self.waiting_bytes();
        self.session.hold(waiting_bytes, self.running_bytes);
        if let Some(overdraft) = &mut self.overdraft {
            overdraft.note_held(waiting_bytes);
        }
    }

    fn waiting_bytes(&self) -> usize {
        let input_bytes = self.input_bytes() + self.socket.read_ahead_bytes();
        input_bytes + self.blocked_bytes + self.socket.output.len()
    }

    /// Only what has come, so announcing a long argument takes nothing from other connections.
    pub(super) fn input_bytes(&self) -> usize {
        self.socket.input.len() + self.parser.held_bytes()
    }

    /// Waits until there is room for more replies.
    pub(super) async fn make_room(&mut self) -> io::Result<()> {
        self.account();
        if self.socket.output.len() >= STEP_BYTES {
            Box::pin(self.send_down_to(MAX_UNSENT_BYTES)).await?;
        }
        Ok(())
    }

    pub(super) async fn send_down_to(&mut self, unsent_bytes: usize) -> io::Result<()> {
        self.account();
        let mut last_sent = Instant::now();
        let mut last_progress = last_sent;
        while self.socket.output.len() > unsent_bytes.min(self.max_unsent_bytes()) {
            // Many clients read nothing until they have sent a whole pipeline.
            let may_read_ahead = last_sent.elapsed() >= READ_AHEAD_DELAY && self.may_read_ahead();
            match timeout(READ_AHEAD_DELAY, self.socket.send_some(may_read_ahead)).await {
                Ok(has_sent) => {
                    last_progress = Instant::now();
                    if has_sent? {
                        last_sent = last_progress;
                    }
                }
                Err(_) if last_progress.elapsed() > STALL_TIMEOUT => {
                    return Err(io::ErrorKind::TimedOut.into());
                }
                Err(_) => self.note_stall(last_progress),
            }
            self.account();
        }
        Ok(())
    }

    fn note_stall(&mut self, since: Instant) {
        if since.elapsed() >= STALL
            && let Some(activity) = self.session.over_buffer_limit()
        {
            // The rest of its batch waits for its client too.
            self.session.hold(self.waiting_bytes() + self.running_bytes, 0);
            activity.close_worst_holders();
        }
    }

    /// Past this, its commands wait until its client reads.
    fn max_unsent_bytes(&self) -> usize {
        match self.session.activity().map(|activity| &activity.buffers) {
            None => MAX_UNAUTHENTICATED_BYTES,
            Some(buffers) if buffers.is_over() || self.session.over_budget().is_some() => {
                STEP_BYTES
            }
            // The rest is room for what the client has yet to send.
            Some(buffers) => (buffers.limit_bytes() / 4).max(STEP_BYTES),
        }
    }

    fn may_read_ahead(&mut self) -> bool {
        let is_small = self.socket.read_ahead_bytes() < FREE_READ_AHEAD_BYTES;
        if let Some((budget, _)) = self.session.over_budget()
            && !is_small
            && self.is_short_of_memory()
        {
            let mut grant = budget.empty_grant();
            self.overdraft =
                grant.try_grow_to(STEP_BYTES).then(|| Overdraft::new(grant, self.waiting_bytes()));
        }
        self.session.activity().is_some_and(|it| !it.buffers.is_over())
            && (is_small || !self.is_short_of_memory())
    }

    pub(super) fn is_short_of_memory(&self) -> bool {
        self.session.over_budget().is_some()
            && self.overdraft.as_ref().is_none_or(|it| it.lease.is_over())
    }

    /// Returns once the proxy has room, or this is the one connection that may go on without.
    pub(super) async fn wait_for_memory(&mut self) -> io::Result<()> {
        let Some((budget, tenant)) = self.session.over_budget() else { return Ok(()) };
        let mut granted = budget.wait_for(tenant.id, STEP_BYTES);
        let grant = loop {
            tokio::select! {
                grant = &mut granted => break grant,
                sent = self.socket.send_some(false), if !self.socket.output.is_empty() => { sent?; }
                () = self.session.client.close.forced.cancelled() => {
                    return Err(io::ErrorKind::ConnectionAborted.into());
                }
            }
            self.account();
        };
        let grant = grant.ok().filter(Grant::overdraws);
        self.overdraft = grant.map(|grant| Overdraft::new(grant, self.waiting_bytes()));
        Ok(())
    }

    /// Waits until more may be read. Fails if the request can never fit.
    pub(super) async fn make_room_for_input(&mut self) -> io::Result<()> {
        let queued_bytes = self.session.queued_bytes();
        self.expect_to_fit(self.input_bytes().max(self.parser.announced_bytes()) + queued_bytes)?;
        if self.input_bytes() + queued_bytes < STEP_BYTES {
            self.release_permits();
            return Ok(());
        }
        self.account();
        Box::pin(self.wait_for_read_permit()).await?;
        let is_heavy = |(budget, tenant): (&Arc<MemoryBudget>, &Tenant)| {
            tenant.activity.buffers.held_bytes() > budget.limit_bytes / LIGHT_TENANTS
        };
        if self.is_short_of_memory() && self.session.over_budget().is_some_and(is_heavy) {
            Box::pin(self.wait_for_memory()).await?;
        }
        Ok(())
    }

    /// Lets another connection go beyond the tenant's limit, and beyond the proxy's.
    pub(super) fn release_permits(&mut self) {
        self.read_permit = None;
        self.overdraft = None;
    }

    fn expect_to_fit(&mut self, request_bytes: usize) -> io::Result<()> {
        if request_bytes >= STEP_BYTES
            && let Some(activity) = self.session.activity()
            && request_bytes > activity.buffers.limit_bytes()
        {
            activity.count_refusals(Limit::Buffers, 1);
            let error = format!(
                "-ERR the request is larger than the tenant's limit of {} buffered bytes, and was \
                 not executed. Send less at once, or ask your operator to raise --max-buffered\r\n",
                activity.buffers.limit_bytes()
            );
            self.socket.output.push(error.into());
            return Err(io::ErrorKind::OutOfMemory.into());
        }
        Ok(())
    }

    async fn wait_for_read_permit(&mut self) -> io::Result<()> {
        let Some(activity) = self.session.over_buffer_limit() else {
            self.read_permit = None;
            return Ok(());
        };
        let buffers = &activity.buffers;
        self.socket.send_what_fits()?;
        let mut acquiring = std::pin::pin!(buffers.read_permit.clone().lock_owned());
        while self.read_permit.is_none() && buffers.is_over() {
            tokio::select! {
                permit = &mut acquiring => self.read_permit = Some(permit),
                () = buffers.relieved.notified() => {}
                () = self.session.client.close.requested.cancelled() => break,
                () = sleep(STALL) => {
                    let idle_since = *buffers.reader_idle_since.lock();
                    if idle_since.is_some_and(|since| since.elapsed() >= STALL) {
                        activity.close_worst_holders();
                    }
                }
            }
        }
        self.note_reader_idle(Some(Instant::now()));
        Ok(())
    }

    /// Tells those who wait for its read permit whether it is the client that keeps them waiting.
    pub(super) fn note_reader_idle(&self, idle_since: Option<Instant>) {
        if self.read_permit.is_some()
            && let Some(activity) = self.session.over_buffer_limit()
        {
            *activity.buffers.reader_idle_since.lock() = idle_since;
        }
    }

    /// Comes between reading and running. All ready connections then read before any of them runs,
    /// which keeps each step's code in the CPU's cache.
    pub(super) async fn yield_point(&mut self) {
        let bytes = self.socket.input.len();
        match self.session.activity() {
            Some(it) if bytes >= BULK_BYTES => Box::pin(it.bulk_budget.acquire(bytes)).await,
            _ => yield_now().await,
        }
    }

    /// Pauses if a pacer has asked for that, and lets other tasks run.
    pub(super) async fn pause_if_due(&mut self) -> io::Result<()> {
        match self.session.client.take_pause() {
            None => tokio::task::coop::consume_budget().await,
            Some(pause) => {
                self.socket.send_what_fits()?;
                let closing = &self.session.client.close.requested;
                Box::pin(closing.run_until_cancelled(sleep(pause))).await;
            }
        }
        Ok(())
    }
}
