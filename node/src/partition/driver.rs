//! Runs a partition's time slice: tells its replica what has happened, and performs the actions that
//! come out.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use roost_proto::RequestUnits;
use roost_proto::node::Working;
use roost_raft::Group;
use roost_runtime::clock::unix_time;
use roost_runtime::thread::CpuClock;
use roost_runtime::time::Instant;
use roost_telemetry::micros;

use super::Partition;
use super::events::{Action, Event, LONG_WAIT, Pause, Role, TimeSlice};
use super::inbox::Request;
use super::replica::{Replica, Starved};
use crate::fair;
use crate::fair::{Demand, Job, Place, Spent, Work};

impl Job for Partition {
    fn run_slice(self: Arc<Self>, work: Work, place: Place) -> Option<Spent> {
        let mut replica = self.replica.lock();
        let now = Instant::now();
        let mark = {
            let mut inbox = self.inbox.lock();
            // What comes during the time slice is found at its end.
            inbox.announced = Demand::EVERYTHING;
            inbox.has_news = false;
            inbox.slice = Some((now, CpuClock::of_this_thread()));
            replica.events.extend(inbox.events.drain(..));
            inbox.mark()
        };
        let group = self.group.read().clone();
        let role = group.as_deref().map(|group| role_in(group, work));
        if matches!((work, place), (Work::Requests(class), Place::Thread { .. }) if !class.is_large())
        {
            replica.serving.allow_stray_reads();
        }
        let slice = TimeSlice { work, place, now, role, mark };
        let result = loop {
            let result = replica.step(&self, &slice);
            for action in replica.actions.drain(..) {
                self.perform(action, group.as_ref());
            }
            replica.serving.starved.drain(..).for_each(|it| self.wait_for_memory(it));
            if result != Err(Pause::MustAct) {
                break result;
            }
        };
        let ended = Instant::now();
        self.tenant.stats.busy_us.fetch_add(micros(ended - now), Ordering::Relaxed);
        if ended - now >= LONG_WAIT {
            replica.serving.held_up_until = Some(ended);
        }
        result.is_ok().then(|| self.end_slice(&mut replica, ended))
    }
}

fn role_in(group: &Group, work: Work) -> Role {
    match group.leading_term() {
        Some(term) => {
            let has_lease = matches!(work, Work::Requests(_)) && group.holds_lease(term);
            Role::Leader { term, has_lease }
        }
        None => Role::Follower { leader: group.leader() },
    }
}

impl Partition {
    fn perform(self: &Arc<Self>, action: Action, group: Option<&Arc<Group>>) {
        let partition = self.clone();
        let cycle = &self.driver.cycle;
        match (action, group.cloned()) {
            (Action::Checksum { ids, index }, _) => self.start_checksum(ids, index),
            // A write waits here, until a majority has fsynced its entry.
            (Action::Propose { term, serial, entry }, Some(group)) => cycle.spawn(async move {
                if group.propose(term, entry).await.is_err() {
                    partition.send(Event::ProposalFailed { serial });
                }
            }),
            (Action::Confirm { term, mark }, Some(group)) => cycle.spawn(async move {
                let confirmed = group.confirm_leadership(term).await.is_ok();
                partition.send(Event::Confirmation { term, mark, confirmed });
            }),
            (Action::CatchUp, Some(group)) => cycle.spawn(async move {
                let asked = Instant::now();
                let has_caught_up = group.catch_up().await.is_ok();
                partition.send(Event::CaughtUp(has_caught_up.then_some(asked)));
            }),
            (Action::AnnounceCommit, Some(group)) => group.announce_commit(),
            // It has left its group, and its next event ends whatever waits for this.
            (_, None) => {}
        }
    }

    fn wait_for_memory(self: &Arc<Self>, Starved { class, request, bytes }: Starved) {
        let Request { batch, mut caller, .. } = request;
        let partition = self.clone();
        let granted = self.tenant.memory.wait_for(self.tenant.id, bytes);
        let size_bytes = batch.size_bytes() as u64;
        self.starved.fetch_add(1, Ordering::Relaxed);
        self.tenant.buffered_bytes.fetch_add(size_bytes, Ordering::Relaxed);
        self.driver.cycle.spawn(async move {
            tokio::select! {
                grant = granted => caller.grant = grant.ok().map(Box::new),
                () = caller.answer.closed() => {}
            }
            partition.starved.fetch_sub(1, Ordering::Relaxed);
            partition.tenant.buffered_bytes.fetch_sub(size_bytes, Ordering::Relaxed);
            let mut inbox = partition.inbox.lock();
            if caller.grant.is_some() {
                inbox.push(class, batch, caller);
                partition.ask_for_slice(inbox, Work::Requests(class));
            } else {
                inbox.settle(&batch, RequestUnits::default());
            }
        });
    }

    /// Tells a proxy that its requests wait for work that is getting on, and not for a leader that hangs.
    /// It needs no time slice, since a long command may be holding that.
    ///
    /// Present while a time slice is long or has a long queue behind it, and while a request waits for
    /// memory.
    pub fn long_work(&self) -> Option<Working> {
        if self.starved.load(Ordering::Relaxed) > 0 {
            return Some(Working { cpu_time_ns: unix_time().as_nanos() as u64 });
        }
        let inbox = self.inbox.lock();
        let (started, cpu_clock) = inbox.slice?;
        let since = inbox.oldest_arrival().map_or(started, |it| it.min(started));
        let cpu_time_ns = cpu_clock.read()?.as_nanos() as u64;
        (since.elapsed() >= LONG_WAIT).then_some(Working { cpu_time_ns })
    }

    fn end_slice(&self, replica: &mut Replica, now: Instant) -> Spent {
        let cost = std::mem::take(&mut replica.cost);
        self.work.fetch_add(cost.0, Ordering::Relaxed);
        self.tenant.stats.disk_reads.fetch_add(fair::disk_reads(), Ordering::Relaxed);
        self.settle_disk_time();
        let has_background_work = replica.has_background_work();

        let mut inbox = self.inbox.lock();
        inbox.slice = None;
        inbox.lease_holders.drain(..).for_each(|holder| self.driver.cycle.spawn(holder));
        inbox.release(now, |key| replica.is_claimed(key));
        let (requests, is_overdue) = inbox.demand(replica.servable_mark(), now);
        let mut demand = inbox.events.iter().fold(requests, |demand, event| demand | event.work());
        if inbox.has_news {
            demand |= Work::SmallApply;
        }
        if has_background_work {
            demand |= Work::Background;
        }
        inbox.announced = if is_overdue { demand | Demand::REQUESTS } else { demand };
        Spent { cost, demand }
    }
}
