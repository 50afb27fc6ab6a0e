//! Keeps every group led, with no timer in any group that is.
//!
//! Pings between processes show who is alive. A follower campaigns only when its leader's process has
//! gone silent, or the leader has stopped leading. Safety depends on none of this: Raft's votes and
//! the [lease](crate::lease) keep it. What a lost message can cost is time:
//!
//! | what happens | what follows |
//! |---|---|
//! | the leader's process dies or is cut off | Pings go unanswered, and the voter of rank 0 campaigns. |
//! | it restarts, or was out of touch | Pings show it, and each follower asks whether it still leads. |
//! | the leader stops or steps down | It says so. If that is lost, the next request finds out. |
//! | a follower's process returns | Pings show it, and the leader sends a heartbeat. |
//! | a follower stops, or has lost its leader | It says so or campaigns, and gets a heartbeat. |

mod decide;
mod peers;
mod voting;

use std::collections::HashSet;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use decide::{Action, Leader, Situation};
pub use decide::{Decision, Timers};
pub use peers::{Ack, Peers};
use roost_proto::MemberId;
use roost_proto::raft::Plain;
use roost_proto::raft::answer::Verdict;
use roost_proto::raft::call::Kind;
use roost_runtime::random;
use roost_runtime::time::{Instant, sleep, timeout};

use crate::Group;
use crate::group::members::has_majority;
use crate::timing::{LEASE, PING_INTERVAL};
use crate::types::{Metrics, Vote};

/// Tries to tell a peer of leaving. If it misses them all, it misses pings too, and checks.
const NOTICE_TRIES: usize = 20;

impl Group {
    /// On a follower, whether the leader's process is up; on a leader, whether a majority's are.
    /// [`Group::leader`] cannot tell: without a majority it goes on naming the last leader.
    pub fn has_working_leader(&self) -> bool {
        self.inspect(|metrics| {
            let peers = self.peers.lock();
            if metrics.state.is_leader() {
                has_majority(metrics, |voter| voter == self.me || peers.is_up(voter))
            } else {
                matches!(peers.leader(metrics.current_term), Leader::Trusted | Leader::Doubtful)
            }
        })
    }

    /// Has `host/elections.rs` call [`Group::decide`] soon.
    pub(crate) fn needs_tick(&self) {
        if self.transport.liveness.groups_to_tick.lock().insert(self.id) {
            self.transport.liveness.tick_needed.notify_one();
        }
    }

    /// Says that a client's request has found this follower. It makes sure that it has a leader, and
    /// goes ahead of other groups if it must elect one.
    pub fn check_leader_soon(&self) {
        let now = Instant::now();
        let mut leader_checked = self.leader_checked.lock();
        if leader_checked.is_none_or(|last| now - last > PING_INTERVAL) {
            *leader_checked = Some(now);
            self.spawn(|group| async move { group.check_leader().await });
        }
    }

    pub(crate) fn knows_any_of(&self, members: &HashSet<MemberId>) -> bool {
        let peers = self.peers.lock();
        let leader = peers.followed().map(|(leader, _)| leader);
        peers.members().chain(leader).any(|member| members.contains(&member))
    }

    /// A sort key. Groups that a client waits for come first, and then those with a low rank.
    pub(crate) fn urgency(&self) -> impl Ord + use<> {
        let is_awaited = self.leader_checked.lock().is_some_and(|at| at.elapsed() < LEASE);
        let rank = match self.situation() {
            Situation::NotLeading { rank: Some(rank), .. } => rank,
            _ => u32::MAX,
        };
        (!is_awaited, rank)
    }

    fn situation(&self) -> Situation {
        let is_bound = self.is_bound();
        // A replica that was started again in this process may be covered, and follow nobody.
        if is_bound
            && self.peers.lock().followed().is_none()
            && let Some(vote) = self.log.vote()
        {
            self.log.lease.withdraw(vote.leader_id.voted_for);
        }
        self.inspect(|metrics| {
            let peers = self.peers.lock();
            let term = metrics.current_term;
            if !metrics.state.is_leader() {
                let is_alone = has_majority(metrics, |voter| voter == self.me);
                return Situation::NotLeading {
                    leader: peers.leader(term),
                    rank: self.rank(metrics, &peers),
                    is_bound: is_bound && !is_alone,
                };
            }
            let reaches_majority = has_majority(metrics, |it| it == self.me || peers.is_up(it));
            let holds_followers_back =
                !reaches_majority && peers.members().any(|it| peers.is_up(it));
            Situation::Leading {
                is_stuck: holds_followers_back || self.log.lease.was_given_up(term),
                has_unconfirmed_follower: (peers.members())
                    .any(|member| peers.is_up(member) && !peers.answers(member, term)),
            }
        })
    }

    /// The ranks spread a dead process's groups evenly over the survivors.
    fn rank(&self, metrics: &Metrics, peers: &Peers) -> Option<u32> {
        let is_up = |voter| voter == self.me || peers.is_up(voter);
        if !has_majority(metrics, is_up) {
            return None;
        }
        let able = Vec::from_iter(metrics.membership_config.voter_ids().filter(|&it| is_up(it)));
        let position = able.iter().position(|&voter| voter == self.me)?;
        // Hashed, because placement may have given out consecutive ids in a repeating pattern.
        let draw = crc32fast::hash(&self.id.0.to_le_bytes()) as usize;
        Some(((position + draw) % able.len()) as u32)
    }

    pub(crate) fn decide(&self) -> Decision {
        if self.has_stopped() {
            return Decision::Nothing;
        }
        let situation = self.situation();
        self.timers.lock().decide(situation, Instant::now())
    }

    pub(crate) fn act(self: Arc<Self>) -> impl Future<Output = ()> {
        self.is_acting.store(true, Ordering::Release);
        async move {
            if let Decision::Act(action) = self.decide() {
                match action {
                    Action::Campaign => self.campaign().await,
                    Action::CheckLeader => self.check_leader().await,
                    Action::Heartbeat => self.confirm_followers().await,
                    Action::StepDown => self.step_down(),
                }
                self.timers.lock().end_attempt(Instant::now(), random::fraction());
            }
            self.is_acting.store(false, Ordering::Release);
        }
    }

    async fn check_leader(&self) {
        let Some((leader, term)) = self.peers.lock().followed() else { return };
        let vote = Vote::new_committed(term, leader);
        let call = self.new_call(vote, None, Kind::StillLeading(Plain {}));
        match self.call_control(leader, call).await.map(|answer| answer.verdict()) {
            Some(Verdict::Accepted) => self.follow(leader, term),
            Some(Verdict::Rejected) => self.lose_leader(term),
            _ => {}
        }
    }

    /// Waits a moment for the answers, so that pacing limits how many followers wake at once.
    async fn confirm_followers(&self) {
        self.stay_awake();
        let mut roles = self.roles.subscribe();
        self.send_heartbeats().await;
        let _ = timeout(PING_INTERVAL / 2, roles.changed()).await;
    }

    pub(crate) async fn send_heartbeats(&self) {
        if let Some(instance) = self.instance() {
            let _ = instance.raft.trigger().heartbeat().await;
        }
    }

    pub(crate) fn follow(&self, leader: MemberId, term: u64) {
        let mut peers = self.peers.lock();
        if !self.log.lease.is_live(term) {
            return;
        }
        peers.follow(leader, term, &self.transport.liveness);
        // Its process may be silent, and no change of presence would tell of that again.
        if peers.leader(term) != Leader::Trusted {
            self.needs_tick();
        }
    }

    /// The leader of `term` no longer leads. Unless it has released this replica, the promise to it
    /// has yet to run out.
    pub(crate) fn lose_leader(&self, term: u64) {
        if let Some(leader) = self.peers.lock().stop_following(term) {
            self.log.lease.withdraw(leader);
        }
        self.needs_tick();
    }

    /// The leader that `vote` names has given up its lease.
    pub(crate) fn note_resignation(&self, vote: Vote) {
        self.log.lease.release(vote.leader_id.voted_for, vote.leader_id.term);
        // It may have named a successor, or its whole group may be on the way out.
        self.timers.lock().postpone_campaign(Instant::now() + LEASE);
        self.lose_leader(vote.leader_id.term);
    }

    /// Takes a follower's answer to an append. `None` is for one that failed, or has lost this leader.
    pub(crate) fn note_ack(&self, member: MemberId, ack: Option<Ack>) {
        let is_news = self.peers.lock().set_ack(member, ack);
        if is_news {
            self.announce_role();
        }
    }

    /// Called as this replica stops or steps down, because pings show only that its process is up.
    pub(crate) fn tell_of_leaving(&self) {
        let leading_term = self.leading_term();
        let peers = self.peers.lock();
        if let Some(term) = leading_term {
            self.log.lease.give_up_before(term + 1);
            let vote = Vote::new_committed(term, self.me);
            peers.members().for_each(|member| self.notify(member, vote, Kind::Resigned(Plain {})));
        } else if let Some((leader, term)) = peers.followed() {
            self.notify(leader, Vote::new_committed(term, leader), Kind::Stopped(Plain {}));
        }
    }

    /// Repeats a call in the background until it is answered.
    fn notify(&self, member: MemberId, vote: Vote, kind: Kind) {
        let transport = self.transport.clone();
        let call = self.new_call(vote, None, kind);
        self.runtime.spawn(async move {
            for _ in 0..NOTICE_TRIES {
                let answer = timeout(LEASE, transport.control.call(member, call.clone())).await;
                if answer.is_ok_and(|answer| answer.is_some()) {
                    break;
                }
                sleep(PING_INTERVAL).await;
            }
        });
    }
}
