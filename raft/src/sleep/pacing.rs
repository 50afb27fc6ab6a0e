//! Wakes the groups that a peer's death or return concerns, a few at a time.
//!
//! Thousands of groups that woke together would starve each other's heartbeats, and set off
//! elections in groups that were healthy. One that a client asks for does not wait here.
//!
//! How many is few depends on the machines, so the number grows while turns end promptly and halves
//! when one does not.

use std::sync::atomic::Ordering;
use std::sync::{Arc, Weak};

use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, timeout};

use super::CAMPAIGN;
use super::rest::Urgency;
use crate::timing::{HEARTBEAT, LEASE};
use crate::transport::Liveness;
use crate::{Group, Host};

const MIN_TURNS: usize = 4;
const MAX_TURNS: usize = 32;

/// Each turn tells whether it ended promptly.
struct Turns {
    running: JoinSet<bool>,
    limit: usize,
}

impl Turns {
    async fn until_room(&mut self) {
        while self.running.len() >= self.limit {
            self.limit = match self.running.join_next().await {
                Some(Ok(true)) => MAX_TURNS.min(self.limit + 1),
                _ => MIN_TURNS.max(self.limit / 2),
            };
        }
    }

    /// What the machines could take last time says little about now. A peer that comes and goes
    /// may be doing so because it is overloaded.
    fn start_round(&mut self, peers_changed: bool) {
        while self.running.try_join_next().is_some() {}
        if self.running.is_empty() || peers_changed {
            self.limit = MIN_TURNS;
        }
    }
}

pub async fn wake_in_turn(host: Weak<Host>, liveness: Arc<Liveness>) {
    let mut turns = Turns { running: JoinSet::new(), limit: MIN_TURNS };
    loop {
        liveness.news.notified().await;
        let Some(host) = host.upgrade() else { return };
        turns.start_round(liveness.has_changes());
        for group in line_up(&host, &liveness) {
            turns.until_room().await;
            if liveness.has_changes() || host.is_stopping.load(Ordering::Relaxed) {
                break;
            }
            if let Some(urgency) = group.rest().and_then(|rest| rest.urgency(group.id)) {
                turns.running.spawn(take_turn(group, urgency));
            }
        }
        drop(host);
        // Each round looks at every group, so let news gather.
        sleep(HEARTBEAT / 2).await;
    }
}

/// The groups that have a reason to wake, most urgent first.
fn line_up(host: &Host, liveness: &Liveness) -> Vec<Arc<Group>> {
    let changed = liveness.take_changes();
    let mut line = Vec::new();
    for group in host.all_groups() {
        let Some(rest) = group.rest() else { continue };
        if rest.metrics.state.is_leader() && changed.iter().any(|&id| rest.contact(id).is_some()) {
            group.announce_role();
        }
        if let Some(urgency) = rest.urgency(group.id) {
            line.push(((urgency, rest.since), group));
        }
    }
    line.sort_by_key(|(place, _)| *place);
    line.into_iter().map(|(_, group)| group).collect()
}

/// A turn lasts until the group sleeps again, or turns out to have clients.
async fn take_turn(group: Arc<Group>, urgency: Urgency) -> bool {
    let mut roles = group.roles.subscribe();
    group.rouse().await;
    // Any slower, and Raft's own timeouts are near. One that stands by first waits out a timer.
    let due = Instant::now() + if urgency == Urgency::StandBy { LEASE * 2 } else { LEASE };
    let done = async {
        while group.instance().is_some() && group.is_idle() {
            let _ = timeout(LEASE, roles.changed()).await;
        }
    };
    let _ = timeout(CAMPAIGN * 2, done).await;
    Instant::now() < due
}
