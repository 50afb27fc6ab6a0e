//! Reads from a follower, for tenants that accept a bound on staleness.
//!
//! Invariant: `fresh_as_of` is a time, on this node's clock, before it asked the leader what was
//! committed; and it has applied all of that. So no clocks are compared.

use std::sync::Arc;
use std::time::{Duration, Instant};

use roost_engine::{Context, Effects};
use roost_proto::node::Replies;
use roost_proto::node::response::Outcome;
use roost_proto::{Batch, RequestUnits, clock, failpoint, unix_time};
use roost_raft::Group;

use super::Partition;
use super::answers::Answers;
use super::caller::Caller;
use super::failure::PANICKED;
use super::replica::Event;
use super::workspace::stored_catalog;

#[derive(Default)]
pub struct Follower {
    fresh_as_of: Option<Instant>,
    is_catching_up: bool,
}

impl Follower {
    /// Answers or refuses. Returns what that cost.
    pub fn serve(
        &mut self,
        partition: &Arc<Partition>,
        group: Option<&Arc<Group>>,
        batch: &Batch,
        mut caller: Caller,
    ) -> RequestUnits {
        let is_plain_read = batch.purpose.is_none()
            && batch.epoch == partition.shape().epoch
            && batch.commands.iter().all(|command| command.spec.is_cacheable);
        let bound = batch.max_staleness.filter(|_| is_plain_read && !batch.commands.is_empty());
        let staleness = group
            .zip(bound)
            .and_then(|(group, bound)| self.staleness(partition, group, bound, caller.arrived));
        let Some(staleness) = staleness else {
            caller.send(Outcome::refused(group.and_then(|group| group.leader())));
            return Default::default();
        };
        let replies =
            Replies { staleness_us: staleness.as_micros() as u64, ..read(partition, batch) };
        let cost = replies.cost();
        caller.end_evaluation(partition, &replies);
        caller.reply(replies);
        cost
    }

    pub fn caught_up(&mut self, as_of: Option<Instant>) {
        (self.fresh_as_of, self.is_catching_up) = (self.fresh_as_of.max(as_of), false);
    }

    /// `None` if it is beyond the bound. Asks the leader again well before it would be.
    fn staleness(
        &mut self,
        partition: &Arc<Partition>,
        group: &Arc<Group>,
        bound: Duration,
        arrived: Instant,
    ) -> Option<Duration> {
        self.fresh_as_of.take_if(|fresh| !clock::is_unbroken_since(*fresh));
        let staleness = self.fresh_as_of.map(|fresh| arrived.saturating_duration_since(fresh));
        if staleness.is_none_or(|it| it > bound / 4)
            && !std::mem::replace(&mut self.is_catching_up, true)
        {
            let (group, partition, asked) = (group.clone(), partition.clone(), Instant::now());
            partition.runtime.clone().spawn(async move {
                partition.send(Event::CaughtUp(group.catch_up().await.is_ok().then_some(asked)));
            });
        }
        staleness.filter(|&staleness| {
            staleness <= bound || failpoint::is_planted("read-on-stale-follower")
        })
    }
}

/// Keys that it finds expired are left for the leader to delete.
fn read(partition: &Partition, batch: &Batch) -> Replies {
    let settings = partition.settings();
    let context = Context {
        table: batch.table,
        protocol: batch.protocol,
        max_read_bytes: batch.max_read_bytes(),
        ..partition.context(&settings, unix_time())
    };
    let (view, catalog) = (partition.store.engine_view(), stored_catalog(&partition.store));
    let mut answers = Answers::new(batch, 0, context.now_ms);
    for command in batch.commands.iter() {
        let evaluate = || roost_engine::execute(&view, &mut catalog.clone(), context, command);
        let evaluated = partition.guard_command(command, evaluate);
        let (reply, effects) = evaluated.unwrap_or_else(|| (PANICKED, Effects::default()));
        answers.push(command, &reply, &effects);
        if answers.is_full() {
            break;
        }
    }
    answers.finish()
}
