//! Wakes the groups that a peer's death or return concerns, a few at a time.
//!
//! Thousands of groups that woke together would starve each other's heartbeats, and set off
//! elections in groups that were healthy. One that a client asks for does not wait here.

use std::sync::atomic::Ordering;
use std::sync::{Arc, Weak};

use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::{sleep, timeout};

use super::CAMPAIGN;
use crate::timing::{HEARTBEAT, LEASE};
use crate::transport::Liveness;
use crate::{Group, Host};

const CONCURRENT_WAKES: usize = 64;

pub async fn wake_in_turn(host: Weak<Host>, liveness: Arc<Liveness>) {
    let turns = Arc::new(Semaphore::new(CONCURRENT_WAKES));
    loop {
        liveness.news.notified().await;
        let Some(host) = host.upgrade() else { return };
        for group in line_up(&host, &liveness) {
            let Ok(turn) = turns.clone().acquire_owned().await else { return };
            if liveness.has_changes() || host.is_stopping.load(Ordering::Relaxed) {
                break;
            }
            if group.rest().is_some_and(|rest| rest.urgency(group.id).is_some()) {
                tokio::spawn(take_turn(group, turn));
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
async fn take_turn(group: Arc<Group>, _turn: OwnedSemaphorePermit) {
    let mut roles = group.roles.subscribe();
    group.rouse().await;
    let done = async {
        while group.instance().is_some() && group.is_idle() {
            let _ = timeout(LEASE, roles.changed()).await;
        }
    };
    let _ = timeout(CAMPAIGN + LEASE, done).await;
}
