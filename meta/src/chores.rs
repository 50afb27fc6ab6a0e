//! What a meta member does by itself. When nothing happens, none of it looks at any tenant.

use std::sync::Arc;
use std::time::Duration;

use roost_runtime::random;
use roost_runtime::thread::in_background;
use roost_runtime::time::{Instant, next_tick};

use crate::Meta;
use crate::allowances::{Allocator, Grants};
use crate::operations::dismiss;

pub const CHORE_INTERVAL: Duration = Duration::from_millis(100);
const TIDY_INTERVAL: Duration = Duration::from_secs(2);
const SCRUB_INTERVAL: Duration = Duration::from_secs(3600);

impl Meta {
    /// Its other files are read at a start, and replaced whole whenever they change.
    pub(crate) async fn scrub(self: Arc<Self>) {
        loop {
            next_tick(SCRUB_INTERVAL).await;
            let host = self.host.clone();
            in_background(move || host.scrub_log()).await;
        }
    }

    pub(crate) async fn tidy_up(self: Arc<Self>) {
        let mut version = 0;
        loop {
            next_tick(TIDY_INTERVAL).await;
            self.machine.save().await;
            let map = self.map();
            if std::mem::replace(&mut version, map.version) != map.version {
                self.observed.send_modify(|observed| observed.forget(&map, Instant::now()));
            }
        }
    }

    /// Apart from the other chores, so that it never waits for a commit.
    pub(crate) async fn allocate(self: Arc<Self>) {
        loop {
            next_tick(CHORE_INTERVAL).await;
            let Some(term) = self.group.leading_term() else { continue };
            let mut allocator = Allocator::new(random::u64(1 << 32..1 << 63), Instant::now());
            while self.group.leading_term() == Some(term) {
                let is_changed =
                    allocator.update(&self.map(), &self.observed.borrow(), Instant::now());
                if !self.group.holds_lease(term) {
                    self.grants.send_modify(Grants::clear);
                } else if is_changed || self.grants.borrow().len() != allocator.grants.len() {
                    self.grants.send_replace(allocator.grants.clone());
                }
                next_tick(CHORE_INTERVAL).await;
            }
            self.grants.send_modify(Grants::clear);
        }
    }

    pub(crate) async fn steer_voters(self: Arc<Self>) {
        loop {
            next_tick(CHORE_INTERVAL).await;
            let stored = self.stored();
            let wanted = dismiss::wanted_voters(&stored.map, &stored.ledger);
            if self.group.leading_term().is_none() || wanted.is_empty() {
                continue;
            }
            // A leader that is to go stays until a newcomer that it could hand over to has a vote.
            let successors = self.machine.voters().iter().any(|voter| wanted.contains(voter));
            if wanted.contains(&self.me) {
                self.group.move_toward(&wanted).await;
            } else if successors {
                self.group.hand_over().await;
            } else {
                self.group.move_toward(&[&wanted[..], &[self.me]].concat()).await;
            }
        }
    }
}
