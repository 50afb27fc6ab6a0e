//! Wakes a sleeping replica that may have lost its leader, and no other.

use std::sync::atomic::Ordering;

use roost_proto::MemberId;
use roost_proto::raft::Plain;
use roost_proto::raft::call::Kind;
use tokio::time::sleep_until;

use super::Role;
use crate::Group;
use crate::timing::IDLE;
use crate::transport::Contact;
use crate::types::LogId;

impl Group {
    /// Says that a client's request has found this follower. If it sleeps, it checks on its
    /// leader, and if that is gone it wakes without waiting for a turn.
    pub fn nudge(&self) {
        self.stay_awake(IDLE);
        self.check_on_leader();
    }

    fn check_on_leader(&self) {
        let Some(rest) = self.rest().filter(|rest| !rest.metrics.state.is_leader()) else { return };
        if self.activity.is_checking_leader.swap(true, Ordering::Relaxed) {
            return;
        }
        self.spawn(|group| async move {
            let is_led = match rest.trusted_leader() {
                Some(leader) => group.ask(leader, Kind::StillLeading(Plain {})).await.is_some(),
                None => false,
            };
            if !is_led {
                group.rouse().await;
            }
            group.activity.is_checking_leader.store(false, Ordering::Relaxed);
        });
    }

    /// Wakes this replica, and campaigns if it is the first in line.
    pub(crate) async fn rouse(&self) {
        let Some(rest) = self.rest() else { return };
        let Some(instance) = self.wake().await else { return };
        if !rest.metrics.state.is_leader() && rest.campaigns_first(self.id) {
            sleep_until(self.campaigns_from(&rest.metrics)).await;
            if instance.inspect(|metrics| metrics.current_term) == rest.metrics.current_term {
                let _ = instance.raft.trigger().elect(true).await;
            }
        }
    }

    /// Whether a sleeping replica refuses a pre-vote without waking, as it would have done awake.
    pub(crate) fn sleeps_through_pre_vote(&self, candidate: MemberId, last: Option<LogId>) -> bool {
        let Some(rest) = self.rest() else { return false };
        let was_removed = rest.contact(candidate).is_none() && last <= rest.metrics.last_applied;
        if was_removed {
            return true;
        }
        let is_led = rest.trusted_leader().is_some_and(|leader| {
            leader != candidate && rest.contact(leader).is_some_and(Contact::has_just_answered)
        });
        if is_led {
            // The candidate may know better: the leader's process can outlive its leadership.
            self.check_on_leader();
        }
        is_led
    }

    /// Called as this replica stops, because pings would go on vouching for it.
    pub(crate) fn wake_those_who_rely_on_it(&self) {
        let members = match self.rest().as_deref().map(|rest| &rest.role) {
            Some(Role::Leading { followers }) => followers.iter().map(|&(id, _)| id).collect(),
            Some(&Role::Following { leader, .. }) => vec![leader],
            _ => Vec::new(),
        };
        for member in members {
            self.spawn(|group| async move {
                group.ask(member, Kind::Wake(Plain {})).await;
            });
        }
    }
}
