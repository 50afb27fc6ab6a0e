//! What a replica knows of the other members of its group.

use std::sync::Arc;

use roost_proto::MemberId;
use roost_runtime::time::Instant;

use super::decide::Leader;
use crate::transport::{Contact, Liveness, Presence};

#[derive(Default)]
pub struct Peers {
    others: Vec<Peer>,
    /// The leader that it follows. That may be a member that it does not know of yet.
    followed: Option<Followed>,
}

struct Peer {
    contact: Arc<Contact>,
    ack: Option<Ack>,
}

/// A follower's last answer to an append of this replica.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Ack {
    pub term: u64,
    /// The follower's [`Contact::generation`] when the append was sent.
    pub generation: u64,
    /// The epoch of the promise that covers the group.
    pub epoch: Option<u64>,
}

struct Followed {
    contact: Arc<Contact>,
    term: u64,
    /// The leader's [`Contact::generation`] when it last showed that it leads.
    generation: u64,
}

impl Peers {
    /// Keeps the members' processes pinged.
    pub fn set_members(&mut self, others: &[MemberId], liveness: &Arc<Liveness>) {
        self.others.retain(|peer| others.contains(&peer.contact.member));
        for &member in others {
            if self.get(member).is_none() {
                self.others.push(Peer { contact: liveness.contact(member), ack: None });
            }
        }
    }

    fn get(&self, member: MemberId) -> Option<&Peer> {
        self.others.iter().find(|peer| peer.contact.member == member)
    }

    pub fn members(&self) -> impl Iterator<Item = MemberId> {
        self.others.iter().map(|peer| peer.contact.member)
    }

    pub fn is_up(&self, member: MemberId) -> bool {
        self.get(member).is_some_and(|peer| matches!(peer.contact.presence(), Presence::Up(_)))
    }

    pub fn is_silent(&self, member: MemberId) -> bool {
        self.get(member).is_some_and(|peer| peer.contact.presence() == Presence::Silent)
    }

    /// Returns whether it differs from the last.
    pub fn set_ack(&mut self, member: MemberId, ack: Option<Ack>) -> bool {
        let peer = self.others.iter_mut().find(|peer| peer.contact.member == member);
        peer.is_some_and(|peer| std::mem::replace(&mut peer.ack, ack) != ack)
    }

    /// Whether `member` has answered this leader, and its process has been up ever since.
    pub fn answers(&self, member: MemberId, term: u64) -> bool {
        self.get(member).is_some_and(|Peer { contact, ack }| {
            ack.is_some_and(|ack| ack.term == term && ack.generation == contact.generation())
                && contact.presence() != Presence::Silent
        })
    }

    /// When the last ping was sent whose answer binds `member` to the leader of `term`.
    pub fn promised_at(&self, member: MemberId, term: u64) -> Option<Instant> {
        let peer = self.get(member)?;
        let (epoch, sent) = peer.contact.promise()?;
        peer.ack.is_some_and(|ack| ack.term == term && ack.epoch == Some(epoch)).then_some(sent)
    }

    /// Forgets the answers whose promise has been withdrawn. Returns whether there were any.
    pub fn forget_withdrawn(&mut self) -> bool {
        let mut has_forgotten = false;
        for Peer { contact, ack } in &mut self.others {
            let Some((epoch, _)) = contact.promise() else { continue };
            has_forgotten |= ack.take_if(|ack| ack.epoch != Some(epoch)).is_some();
        }
        has_forgotten
    }

    /// `leader` has just shown that it leads in `term`.
    pub fn follow(&mut self, leader: MemberId, term: u64, liveness: &Arc<Liveness>) {
        match &mut self.followed {
            Some(newer) if newer.term > term => {}
            Some(same) if same.term == term => same.generation = same.contact.generation(),
            _ => {
                let contact = liveness.contact(leader);
                self.followed = Some(Followed { generation: contact.generation(), contact, term });
            }
        }
    }

    /// Returns the leader, if it followed one in a term up to `term`.
    pub fn stop_following(&mut self, term: u64) -> Option<MemberId> {
        self.followed.take_if(|it| it.term <= term).map(|it| it.contact.member)
    }

    /// The leader that it follows, and its term.
    pub fn followed(&self) -> Option<(MemberId, u64)> {
        self.followed.as_ref().map(|it| (it.contact.member, it.term))
    }

    /// For a replica that is in `term`.
    pub fn leader(&self, term: u64) -> Leader {
        match self.followed.as_ref().filter(|it| it.term >= term) {
            None => Leader::None,
            Some(it) if it.contact.presence() == Presence::Silent => Leader::Silent,
            Some(it) if it.generation != it.contact.generation() => Leader::Doubtful,
            Some(_) => Leader::Trusted,
        }
    }
}
