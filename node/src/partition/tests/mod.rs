//! Scripts that drive replicas step by step. The test plays Raft, so no task or thread runs.

mod memory;
mod unlogged;

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use roost_proto::common::Limit;
use roost_proto::node::response::Outcome;
use roost_proto::node::{ReplicaState, RequestId};
use roost_proto::raft::{Applied, Position};
use roost_proto::{Batch, SessionId};
use roost_raft::Committed;
use roost_redis::slot::SLOT_COUNT;
use roost_redis::table::Command;
use roost_runtime::time::Instant;
use roost_tenancy::memory::MemoryBudget;
use tokio::sync::oneshot;

use super::caller::Caller;
use super::events::{Action, Applying, Entry, Event, Pause, Role, TimeSlice};
use super::replica::Replica;
use super::shared::{Descriptor, Shared, StoppedReplica};
use crate::disk::Disk;
use crate::fair::{Class, Place, Work};
use crate::store::testing::Scratch;
use crate::tenant::Tenant;

const FOLLOWER: Role = Role::Follower { leader: None };

struct Script {
    replica: Replica,
    shared: Shared,
    role: Role,
    /// Of the entries that are committed next.
    term: u64,
    last_index: u64,
    /// What the replica has proposed, until the test commits or loses it.
    proposed: VecDeque<Bytes>,
    /// Its other actions.
    actions: Vec<Action>,
    moves_to_threads: usize,
    last_sequence: u64,
    now: Instant,
    _store: Scratch,
}

struct Reply(oneshot::Receiver<Outcome>);

impl Reply {
    /// The replies with spaces between their lines, or what came instead.
    fn text(&mut self) -> String {
        match self.0.try_recv() {
            Ok(Outcome::Done(replies)) => {
                String::from_utf8_lossy(&replies.encoded).trim_end().replace("\r\n", " ")
            }
            Ok(Outcome::Redirect(redirect)) if redirect.may_have_run => "undecided".into(),
            Ok(Outcome::Redirect(_)) => "refused".into(),
            Ok(Outcome::Throttled(it)) if it.limit() == Limit::Overload => "overloaded".into(),
            Ok(other) => format!("{other:?}"),
            Err(_) => "waiting".into(),
        }
    }
}

impl Script {
    fn follower() -> Self {
        Self::with_memory(Arc::default())
    }

    fn with_memory(memory: Arc<MemoryBudget>) -> Self {
        let store = Scratch::new();
        let state = ReplicaState { end_slot: SLOT_COUNT.into(), ..ReplicaState::default() };
        let disk = Arc::new(Disk::new(std::env::temp_dir(), Some(0)));
        disk.measure();
        let tenant = Arc::new(Tenant::new(store.replica.tenant, disk, memory, 512 << 20));
        Self {
            shared: Shared::new(
                tenant,
                store.replica.clone(),
                Descriptor::of(&state),
                Arc::default(),
            ),
            replica: Replica::new(StoppedReplica { state, ..Default::default() }),
            role: FOLLOWER,
            term: 1,
            last_index: 0,
            proposed: VecDeque::new(),
            actions: Vec::new(),
            moves_to_threads: 0,
            last_sequence: 0,
            now: Instant::now(),
            _store: store,
        }
    }

    fn leader() -> Self {
        let mut script = Self::follower();
        script.elect(1);
        script
    }

    fn elect(&mut self, term: u64) {
        self.term = term;
        self.role = Role::Leader { term, has_lease: true };
        self.apply(None);
        self.moves_to_threads = 0;
    }

    /// It begins in a cycle that has all the time in the world.
    fn run_slice(&mut self, work: Work) {
        let now = self.now;
        let mut slice = TimeSlice {
            work,
            place: Place::Cycle(now + Duration::from_secs(3600)),
            now,
            role: Some(self.role),
            mark: self.shared.inbox.lock().mark(),
        };
        while let Err(pause) = self.replica.step(&self.shared, &slice) {
            if pause == Pause::NeedsThread {
                slice.place = Place::Thread { cores: 1 };
                self.moves_to_threads += 1;
            }
        }
        assert!(!self.shared.has_failed(), "{}", self.shared.failure().unwrap().reason);
        for action in self.replica.actions.drain(..) {
            match action {
                Action::Propose { entry, .. } => self.proposed.push_back(entry),
                other => self.actions.push(other),
            }
        }
    }

    fn send(&mut self, event: Event) {
        self.replica.events.push_back(event);
        self.run_slice(Work::SmallApply);
    }

    fn apply(&mut self, data: Option<Bytes>) {
        self.last_index += 1;
        let position = Position { term: self.term, index: self.last_index };
        self.send(Event::Apply(Applying {
            entries: [Entry { committed: Committed { position, data }, sync: None }].into(),
            applied: Applied::default(),
            _done: oneshot::channel().0,
        }));
    }

    /// Returns the entry.
    fn commit(&mut self) -> Bytes {
        let entry = self.proposed.pop_front().expect("something was proposed");
        self.apply(Some(entry.clone()));
        entry
    }

    /// Commands are separated by semicolons.
    fn batch(&mut self, pipeline: &str) -> Batch {
        let command = |line: &str| {
            Command::resolve(line.split_whitespace().map(|it| it.to_owned().into()).collect())
        };
        let mut batch = Batch {
            commands: pipeline.split(';').map(|line| command(line).unwrap()).collect(),
            ..Batch::empty(self.shared.tenant.id, self.shared.id, 0)
        };
        if batch.writes() {
            self.last_sequence += 1;
            let sequence = self.last_sequence;
            batch.request_id = Some(RequestId {
                session: SessionId(1),
                sequence,
                lowest_unconfirmed: 1,
                is_only_attempt: None,
            });
        }
        batch
    }

    fn submit(&mut self, batch: Batch, arrived: Instant) -> Reply {
        let class = Class::of(&batch);
        let (answer, outcome) = oneshot::channel();
        self.shared.inbox.lock().push(class, batch, Caller::new(answer, arrived, 0));
        self.run_slice(Work::Requests(class));
        Reply(outcome)
    }

    fn ask(&mut self, pipeline: &str) -> Reply {
        let batch = self.batch(pipeline);
        self.submit(batch, self.now)
    }
}

#[test]
fn a_set_is_proposed_and_answered_once_it_commits_and_needs_no_thread() {
    let mut leader = Script::leader();
    let mut set = leader.ask("SET a 1");
    assert_eq!((set.text(), leader.proposed.len()), ("waiting".into(), 1));
    leader.commit();
    assert_eq!(set.text(), "+OK");
    assert_eq!(leader.ask("GET a").text(), "$1 1");
    assert_eq!((leader.proposed.len(), leader.moves_to_threads), (0, 0));
}

#[test]
fn a_reply_waits_for_the_newest_proposal_that_it_saw_and_for_no_other() {
    let mut leader = Script::leader();
    // Every read depends on the write that makes its table.
    leader.ask("SET other 0");
    leader.commit();
    let (mut first, mut second) = (leader.ask("SET a 1"), leader.ask("SET b 2"));
    assert_eq!(leader.proposed.len(), 2, "the second does not wait for the first");
    let [mut a, mut b, mut c, mut all] =
        ["GET a", "GET b", "GET c", "KEYS b"].map(|read| leader.ask(read));
    assert_eq!([a.text(), b.text(), c.text()], ["waiting", "waiting", "$-1"]);
    leader.commit();
    assert_eq!([first.text(), a.text()], ["+OK", "$1 1"]);
    assert_eq!([second.text(), b.text(), all.text()], ["waiting"; 3]);
    leader.commit();
    assert_eq!([second.text(), b.text(), all.text()], ["+OK", "$1 2", "*1 $1 b"]);
}

#[test]
fn writes_gather_in_one_proposal_once_enough_are_in_flight() {
    let mut leader = Script::leader();
    let mut replies = Vec::from_iter((0..50).map(|_| leader.ask("INCR n")));
    let in_flight = leader.proposed.len();
    assert!(in_flight < 20);
    (0..=in_flight).for_each(|_| drop(leader.commit()));
    assert!(replies.iter_mut().map(Reply::text).eq((1..=50).map(|n| format!(":{n}"))));
}

#[test]
fn a_lost_proposal_takes_those_that_were_computed_on_it_along_on_every_replica() {
    let (mut leader, mut follower) = (Script::leader(), Script::follower());
    follower.apply(None);
    let mut replies = ["INCR n", "INCR n", "GET n"].map(|line| leader.ask(line));
    leader.proposed.pop_front();
    follower.apply(Some(leader.commit()));
    assert_eq!(replies.each_mut().map(Reply::text), ["undecided"; 3]);

    let mut retry = leader.ask("INCR n");
    follower.apply(Some(leader.commit()));
    assert_eq!(retry.text(), ":1");
    follower.elect(2);
    assert_eq!(follower.ask("GET n").text(), "$1 1");
}

#[test]
fn a_proposal_that_seemed_to_fail_and_commits_is_not_run_again_by_its_retry() {
    let mut leader = Script::leader();
    let batch = leader.batch("INCR n");
    let mut first = leader.submit(batch.clone(), Instant::now());
    leader.send(Event::ProposalFailed { serial: 1 });
    let mut second = leader.submit(batch.clone(), Instant::now());
    leader.commit();
    leader.commit();
    assert_eq!([first.text(), second.text()], ["undecided"; 2]);
    assert_eq!(leader.submit(batch, Instant::now()).text(), ":1");
    assert_eq!(leader.ask("GET n").text(), "$1 1");
}

#[test]
fn without_a_lease_only_requests_that_came_before_a_confirmation_are_answered() {
    let mut leader = Script::leader();
    leader.role = Role::Leader { term: 1, has_lease: false };
    let (mut early, mut late) = (leader.ask("GET a"), leader.ask("GET a"));
    assert_eq!(leader.actions, [Action::Confirm { term: 1, mark: 1 }]);
    leader.send(Event::Confirmation { term: 1, mark: 1, confirmed: true });
    leader.run_slice(Work::Requests(Class::SmallRead));
    assert_eq!([early.text(), late.text()], ["$-1", "waiting"]);
    assert_eq!(leader.actions[1], Action::Confirm { term: 1, mark: 2 });
    leader.send(Event::Confirmation { term: 1, mark: 2, confirmed: false });
    assert_eq!(late.text(), "refused");
}

#[test]
fn a_leader_answers_nothing_until_it_has_applied_its_own_first_entry() {
    let mut replica = Script::follower();
    assert_eq!(replica.ask("GET a").text(), "refused");
    replica.role = Role::Leader { term: 1, has_lease: true };
    let mut read = replica.ask("GET a");
    assert_eq!(read.text(), "waiting");
    replica.apply(None);
    replica.run_slice(Work::Requests(Class::SmallRead));
    assert_eq!(read.text(), "$-1");
}

#[test]
fn a_deposed_leader_discards_its_pending_writes() {
    let mut leader = Script::leader();
    let mut set = leader.ask("SET a 1");
    leader.role = FOLLOWER;
    leader.run_slice(Work::SmallApply);
    assert_eq!(set.text(), "undecided");
    leader.elect(2);
    leader.commit();
    assert_eq!(leader.ask("GET a").text(), "$-1", "it was logged in another term");
}

#[test]
fn a_batch_that_moves_to_a_thread_half_way_runs_each_command_once_in_one_proposal() {
    let mut leader = Script::leader();
    leader.ask("SETRANGE long 4000 x");
    leader.commit();
    for long in ["EVAL return(7) 0", "LCS long long LEN"] {
        leader.ask("DEL n");
        leader.commit();
        let before = leader.moves_to_threads;
        let mut reply = leader.ask(&format!("INCR n; {long}; INCR n"));
        assert_eq!((leader.moves_to_threads - before, leader.proposed.len()), (1, 1), "{long}");
        leader.commit();
        // A batch that has taken long is cut short, and its proxy sends the rest again.
        let text = reply.text();
        let count = if text.ends_with(" :2") { "$1 2" } else { "$1 1" };
        assert!(text.starts_with(":1 "), "{text}");
        assert_eq!(leader.ask("GET n").text(), count);
    }
}

#[test]
fn a_read_that_needs_a_file_moves_to_a_thread() {
    let mut leader = Script::leader();
    leader.shared.tenant.settings.write().bypass_cache = true;
    leader.ask("SET a 1");
    leader.commit();
    leader.shared.store.persist(leader.last_index);
    assert_eq!((leader.ask("GET a").text(), leader.moves_to_threads), ("$1 1".into(), 1));
}

#[test]
fn a_checksum_is_taken_before_the_next_entry_is_applied() {
    let (mut leader, mut follower) = (Script::leader(), Script::follower());
    leader.send(Event::Check(9));
    leader.ask("SET a 1");
    let entries = leader.proposed.drain(..).zip(2..).map(|(data, index)| Entry {
        committed: Committed { position: Position { term: 1, index }, data: Some(data) },
        sync: None,
    });
    let entries = entries.collect();
    let applied = Applied::default();
    let applying = Applying { entries, applied, _done: oneshot::channel().0 };
    follower.replica.events.push_back(Event::Apply(applying));
    let place = Place::Thread { cores: 1 };
    let slice =
        TimeSlice { work: Work::SmallApply, place, now: Instant::now(), role: None, mark: 0 };
    assert_eq!(follower.replica.step(&follower.shared, &slice), Err(Pause::MustAct));
    assert_eq!(follower.replica.actions, [Action::Checksum { ids: vec![9], index: 2 }]);
    assert_eq!(follower.shared.store.progress().unwrap().last_accepted, 2);
    assert_eq!(follower.replica.step(&follower.shared, &slice), Ok(()));
    assert_eq!(follower.shared.store.progress().unwrap().last_accepted, 3);
}

#[test]
fn a_request_that_has_queued_for_too_long_is_refused_unless_it_waited_for_an_election() {
    let mut leader = Script::leader();
    let set = leader.batch("SET a 1");
    let arrived = leader.now;
    leader.now += Duration::from_secs(2);
    assert_eq!(leader.submit(set, arrived).text(), "overloaded");
    assert!(leader.proposed.is_empty());

    leader.role = Role::Leader { term: 2, has_lease: true };
    let mut read = leader.ask("GET a");
    leader.now += Duration::from_secs(2);
    leader.elect(2);
    leader.run_slice(Work::Requests(Class::SmallRead));
    assert_eq!(read.text(), "$-1");
}

#[test]
fn a_large_proposal_that_had_to_wait_is_encoded_on_a_thread() {
    let mut leader = Script::leader();
    for (key, kib) in [("a", 100), ("b", 100), ("c", 100), ("d", 1000)] {
        leader.ask(&format!("SET {key} {}", "x".repeat(kib << 10)));
    }
    let in_flight = leader.proposed.len();
    let before = leader.moves_to_threads;
    leader.commit();
    assert_eq!((in_flight, leader.proposed.len(), leader.moves_to_threads - before), (3, 3, 1));
}

#[test]
fn a_change_to_a_large_sorted_set_is_a_small_entry_and_replays_alike_from_any_checkpoint() {
    let (mut leader, mut follower) = (Script::leader(), Script::follower());
    follower.apply(None);
    let members = String::from_iter((0..5000).map(|n| format!(" {n} member-{n}")));
    leader.ask(&format!("ZADD board{members}"));
    follower.apply(Some(leader.commit()));

    let mut rng = fastrand::Rng::with_seed(1);
    let mut logged_bytes = 0;
    for _ in 0..100 {
        for _ in 0..3 {
            leader.ask(&format!("ZADD board {} member-{}", rng.u32(..200), rng.u32(..6000)));
        }
        while !leader.proposed.is_empty() {
            let entry = leader.commit();
            logged_bytes += entry.len();
            follower.apply(Some(entry));
        }
        [&leader, &follower]
            .iter()
            .filter(|_| rng.u8(..8) == 0)
            .for_each(|it| it.shared.store.checkpoint());
    }
    assert!(logged_bytes / 300 < 900, "{} bytes for each", logged_bytes / 300);
    let [ours, theirs] = [leader, follower].map(|script| {
        let mut records = Vec::new();
        let note = |key: &[u8], value: &[u8]| {
            records.push([key.to_vec(), value.to_vec()]);
            Ok(())
        };
        script.shared.store.freeze().walk(note).unwrap();
        records
    });
    assert!(ours.len() > 50 && ours == theirs);
}
