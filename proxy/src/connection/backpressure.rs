//! What slows a connection down: its own unsent replies, its tenant's buffers, and pauses.

use std::io;
use std::time::Instant;

use roost_proto::common::Limit;
use roost_redis::limits::{MAX_STRANGER_BYTES, MAX_UNSENT_BYTES};
use tokio::time::{sleep, timeout};

use super::Connection;
use crate::buffers::{STALL, STEP_BYTES};
use crate::turnstile::BULK_BYTES;

impl<S> Connection<S> {
    /// Brings the tenant's count of buffered bytes up to date.
    pub(super) fn account(&mut self) {
        self.session.hold(self.waiting_bytes(), self.running_bytes);
    }

    fn waiting_bytes(&self) -> usize {
        self.input_bytes() + self.blocked_bytes + self.socket.output.len()
    }

    /// A blocked client cannot be pushed back, or its leaving would go unnoticed.
    pub(super) fn account_while_blocked(&mut self) {
        self.account();
        if self.input_bytes() + self.blocked_bytes >= STEP_BYTES {
            self.session.over_buffer_limit().inspect(|over| over.close_worst_holders());
        }
    }

    /// Only what has come, so announcing a long argument takes nothing from other connections.
    pub(super) fn input_bytes(&self) -> usize {
        self.socket.input.len() + self.parser.held_bytes()
    }

    /// Waits until there is room for more replies.
    pub(super) async fn make_room(&mut self) -> io::Result<()> {
        self.account();
        if self.socket.output.len() >= STEP_BYTES {
            Box::pin(self.send_excess()).await?;
        }
        Ok(())
    }

    async fn send_excess(&mut self) -> io::Result<()> {
        while self.socket.output.len() >= STEP_BYTES
            && let Some(activity) = self.session.over_buffer_limit()
        {
            tokio::select! {
                sent = timeout(STALL, self.socket.send_some()) => match sent {
                    Ok(sent) => sent?,
                    Err(_) => {
                        // The rest of its batch waits for its client too.
                        self.session.hold(self.waiting_bytes() + self.running_bytes, 0);
                        activity.close_worst_holders();
                    }
                },
                () = activity.buffers.relieved.notified() => {}
            }
            self.account();
        }
        let is_known = self.session.is_logged_in();
        self.socket.send_down_to(if is_known { MAX_UNSENT_BYTES } else { MAX_STRANGER_BYTES }).await
    }

    /// Waits until more may be read. Fails if the request can never fit.
    pub(super) async fn make_room_for_input(&mut self) -> io::Result<()> {
        let queued_bytes = self.session.queued_bytes();
        self.expect_to_fit(self.input_bytes().max(self.parser.announced_bytes()) + queued_bytes)?;
        if self.input_bytes() + queued_bytes < STEP_BYTES {
            self.turn = None;
            return Ok(());
        }
        self.account();
        Box::pin(self.wait_for_turn()).await
    }

    fn expect_to_fit(&mut self, request_bytes: usize) -> io::Result<()> {
        if request_bytes >= STEP_BYTES
            && let Some(activity) = self.session.activity()
            && request_bytes > activity.buffers.limit_bytes()
        {
            activity.refusals.count(Limit::Buffers, 1);
            let error = format!(
                "-ERR the request is larger than the tenant's limit of {} buffered bytes, and was \
                 not executed. Send less at once, or ask your operator to raise --max-buffered\r\n",
                activity.buffers.limit_bytes()
            );
            self.socket.output.extend_from_slice(error.as_bytes());
            return Err(io::ErrorKind::OutOfMemory.into());
        }
        Ok(())
    }

    async fn wait_for_turn(&mut self) -> io::Result<()> {
        let Some(activity) = self.session.over_buffer_limit() else {
            self.turn = None;
            return Ok(());
        };
        let buffers = &activity.buffers;
        self.socket.send_what_fits()?;
        let mut turn = std::pin::pin!(buffers.turn.clone().lock_owned());
        while self.turn.is_none() && buffers.is_over() {
            tokio::select! {
                turn = &mut turn => self.turn = Some(turn),
                () = buffers.relieved.notified() => {}
                () = self.ending.cancelled() => break,
                () = sleep(STALL) => {
                    let idle_since = *buffers.turn_idle_since.lock();
                    if idle_since.is_some_and(|since| since.elapsed() >= STALL) {
                        activity.close_worst_holders();
                    }
                }
            }
        }
        self.note_turn(Some(Instant::now()));
        Ok(())
    }

    /// Tells those who wait for its turn whether it is the client that keeps them waiting.
    pub(super) fn note_turn(&self, idle_since: Option<Instant>) {
        if let Some(activity) = self.turn.as_ref().and_then(|_| self.session.over_buffer_limit()) {
            *activity.buffers.turn_idle_since.lock() = idle_since;
        }
    }

    /// Comes between reading and running. All that have input then read it before any runs, which
    /// keeps each step's code in the CPU's cache.
    pub(super) async fn give_way(&mut self) {
        let bytes = self.socket.input.len();
        match self.session.activity().filter(|_| bytes >= BULK_BYTES) {
            Some(activity) => Box::pin(activity.turnstile.pass(bytes)).await,
            None => tokio::task::yield_now().await,
        }
    }

    /// Sits out any pause that the last commands have earned, and lets other tasks run.
    pub(super) async fn rest(&mut self) -> io::Result<()> {
        match self.session.client.take_pause() {
            None => tokio::task::coop::consume_budget().await,
            Some(pause) => {
                self.socket.send_what_fits()?;
                Box::pin(self.ending.run_until_cancelled(sleep(pause))).await;
            }
        }
        Ok(())
    }
}
