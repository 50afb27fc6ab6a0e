//! What a sleeping replica remembers, and what would make it wake by itself.

use std::sync::Arc;

use roost_proto::{GroupId, MemberId};
use tokio::time::Instant;

use crate::transport::{Contact, Presence};
use crate::types::{Metrics, Raft};

pub struct Rest {
    /// As they were when it fell asleep.
    pub metrics: Metrics,
    pub role: Role,
    /// A leader's openraft instance, with its timers off.
    pub paused: Option<Raft>,
    /// The processes of the other members.
    pub contacts: Vec<Arc<Contact>>,
    pub since: Instant,
}

pub enum Role {
    /// `followers` had the whole log, each in the given incarnation of its process.
    Leading {
        followers: Vec<(MemberId, u64)>,
    },
    Following {
        leader: MemberId,
        incarnation: u64,
    },
    /// It has restarted, or has campaigned in vain.
    Leaderless,
}

/// The most urgent comes first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Urgency {
    SucceedLeader,
    CatchUpFollower,
    FindLeader,
    /// Another voter should campaign first, and will wake this one by doing so.
    StandBy,
}

impl Rest {
    pub fn initial(me: MemberId) -> Self {
        Self {
            metrics: Metrics::new_initial(me),
            role: Role::Leaderless,
            paused: None,
            contacts: Vec::new(),
            since: Instant::now(),
        }
    }

    pub fn contact(&self, member: MemberId) -> Option<&Contact> {
        self.contacts.iter().find(|contact| contact.member == member).map(Arc::as_ref)
    }

    fn presence(&self, member: MemberId) -> Presence {
        self.contact(member).map_or(Presence::Silent, Contact::presence)
    }

    fn is_up(&self, member: MemberId) -> bool {
        member == self.metrics.id || matches!(self.presence(member), Presence::Up(_))
    }

    /// Whether `member` fell asleep with this leader, and its process has run ever since.
    pub fn vouches_for(&self, member: MemberId) -> bool {
        match (&self.role, self.presence(member)) {
            (Role::Leading { followers }, Presence::Up(incarnation)) => {
                followers.contains(&(member, incarnation))
            }
            _ => false,
        }
    }

    /// The leader that this follower fell asleep under, unless its process is known to be gone.
    pub fn trusted_leader(&self) -> Option<MemberId> {
        let Role::Following { leader, incarnation } = self.role else { return None };
        [Presence::Unknown, Presence::Up(incarnation)]
            .contains(&self.presence(leader))
            .then_some(leader)
    }

    /// Whether this is the voter that campaigns at once, while the others wait out a timeout. The
    /// choice avoids split votes, and deals a dead process's groups evenly over the survivors.
    pub fn campaigns_first(&self, group: GroupId) -> bool {
        let was_leader =
            |voter| matches!(self.role, Role::Following { leader, .. } if leader == voter);
        let voters = self.metrics.membership_config.voter_ids();
        let able: Vec<_> =
            voters.filter(|&voter| self.is_up(voter) && !was_leader(voter)).collect();
        // Hashed, because placement may have dealt consecutive ids out in the same rhythm.
        let draw = crc32fast::hash(&group.0.to_le_bytes()) as usize;
        !able.is_empty() && able[draw % able.len()] == self.metrics.id
    }

    fn could_be_elected(&self) -> bool {
        let members = self.metrics.membership_config.membership();
        members.voter_ids().any(|voter| voter == self.metrics.id)
            && members.get_joint_config().iter().all(|voters| {
                voters.iter().filter(|&&voter| self.is_up(voter)).count() > voters.len() / 2
            })
    }

    pub fn urgency(&self, group: GroupId) -> Option<Urgency> {
        match self.role {
            Role::Leading { .. } => {
                let mut members = self.contacts.iter().map(|contact| contact.member);
                let has_returned = |member| self.is_up(member) && !self.vouches_for(member);
                members.any(has_returned).then_some(Urgency::CatchUpFollower)
            }
            _ if self.trusted_leader().is_some() || !self.could_be_elected() => None,
            _ if !self.campaigns_first(group) => Some(Urgency::StandBy),
            Role::Following { .. } => Some(Urgency::SucceedLeader),
            Role::Leaderless => Some(Urgency::FindLeader),
        }
    }
}
