//! Reads from a follower, for tenants that accept a bound on staleness.
//!
//! Invariant: the follower has applied all that the leader had committed at `fresh_as_of`. That time
//! is read from this node's clock before it asks the leader, so no clocks are compared.

use std::time::Duration;

use roost_engine::{Context, Effects, Interrupted, briefly};
use roost_proto::node::Replies;
use roost_proto::node::response::Outcome;
use roost_proto::{Batch, RequestUnits};
use roost_runtime::clock::unix_time;
use roost_runtime::time::Instant;
use roost_runtime::{clock, failpoint};

use super::answers::Answers;
use super::caller::{Caller, Served};
use super::events::{Action, TimeSlice};
use super::reservation::Reservation;
use super::shared::{PANICKED, Shared};

#[derive(Default)]
pub struct Follower {
    fresh_as_of: Option<Instant>,
    is_catching_up: bool,
}

impl Follower {
    pub fn serve(
        &mut self,
        partition: &Shared,
        slice: &TimeSlice,
        batch: &Batch,
        mut caller: Caller,
        actions: &mut Vec<Action>,
    ) -> Served {
        let is_plain_read = slice.role.is_some()
            && batch.purpose.is_none()
            && !batch.commands.is_empty()
            && batch.epoch == partition.descriptor().epoch
            && batch.commands.iter().all(|command| command.spec.is_cacheable);
        let bound = if is_plain_read { batch.max_staleness } else { None };
        let staleness = bound.and_then(|bound| self.staleness(bound, caller.arrived, actions));
        let Some(staleness) = staleness else {
            caller.send(Outcome::refused(slice.other_leader()));
            return Served::Done { cost: RequestUnits::default(), work: RequestUnits::default() };
        };
        let Ok(replies) = read(partition, batch, slice.place.deadline()) else {
            return Served::interrupted(caller);
        };
        // Only a leader waits for memory.
        let Some(replies) = replies else {
            caller.send(Outcome::refused(slice.other_leader()));
            return Served::CONTROL;
        };
        let replies = Replies { staleness_us: staleness.as_micros() as u64, ..replies };
        let cost = replies.cost();
        let ended = Instant::now();
        let disk_us = partition.settle_disk_time();
        caller.end_evaluation(&partition.tenant.stats, &replies, disk_us, ended);
        caller.reply(replies);
        Served::Done { cost, work: cost }
    }

    pub fn caught_up(&mut self, as_of: Option<Instant>) {
        self.fresh_as_of = self.fresh_as_of.max(as_of);
        self.is_catching_up = false;
    }

    /// `None` if it is beyond the bound. Asks the leader again well before it would be.
    fn staleness(
        &mut self,
        bound: Duration,
        arrived: Instant,
        actions: &mut Vec<Action>,
    ) -> Option<Duration> {
        self.fresh_as_of.take_if(|fresh| !clock::is_unbroken_since(*fresh));
        let staleness = self.fresh_as_of.map(|fresh| arrived.saturating_duration_since(fresh));
        if staleness.is_none_or(|it| it > bound / 4)
            && !std::mem::replace(&mut self.is_catching_up, true)
        {
            actions.push(Action::CatchUp);
        }
        staleness.filter(|&staleness| {
            staleness <= bound || failpoint::is_planted("read-on-stale-follower")
        })
    }
}

/// `None` if there is no memory for it. Keys that it finds expired are left for the leader to delete.
fn read(
    partition: &Shared,
    batch: &Batch,
    deadline: Option<Instant>,
) -> Result<Option<Replies>, Interrupted> {
    let settings = partition.settings();
    let reservation = Reservation::new(partition, None);
    let context = Context {
        table: batch.table,
        protocol: batch.protocol,
        max_read_bytes: batch.max_read_bytes(),
        memory: &reservation,
        ..partition.context(&settings, unix_time())
    };
    let catalog = briefly(deadline, || partition.store.catalog())?;
    let view = partition.store.engine_view();
    let mut answers = Answers::new(batch, 0, context.now_ms, Instant::now());
    for command in batch.commands.iter() {
        let evaluate = || roost_engine::execute(&view, &mut catalog.clone(), context, command);
        let evaluated = partition.guard_command(command, deadline, evaluate)?;
        let (reply, effects) = evaluated.unwrap_or_else(|| (PANICKED, Effects::default()));
        if effects.wanted_bytes.is_some() {
            return Ok(None);
        }
        answers.encode(reply);
        answers.book(command, &effects, false, RequestUnits::default());
        if answers.is_full() {
            break;
        }
        if deadline.is_some_and(|deadline| answers.last_time > deadline) {
            return Err(Interrupted);
        }
    }
    let mut replies = answers.finish();
    reservation.settle(&mut replies, 0);
    Ok(Some(replies))
}
