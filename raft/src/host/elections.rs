//! Ticks the groups that have something to do, and lets only some of them act at a time.
//!
//! A peer's death or return concerns thousands of groups at once. Together they would keep the
//! process from its other groups' work. Those that a client is waiting for go first.

use std::sync::atomic::Ordering;
use std::sync::{Arc, Weak};
use std::time::Duration;

use roost_runtime::time::{Instant, sleep, sleep_until, timeout, timeout_at};
use tokio::task::JoinSet;

use super::Host;
use crate::group::Group;
use crate::group::election::Decision;
use crate::transport::Liveness;

const TICK: Duration = Duration::from_millis(25);

/// Lets changes gather, since each tick looks at every group that is waiting.
const MIN_TICK: Duration = Duration::from_millis(2);

const CONCURRENT_ACTIONS: usize = 48;

pub async fn keep_groups_led(host: Weak<Host>, liveness: Arc<Liveness>) {
    let mut actions = JoinSet::new();
    loop {
        let Some(host) = host.upgrade() else { return };
        let next_tick = Instant::now() + TICK;
        let due = due_groups(&host);
        let has_acted = !due.is_empty();
        for group in due {
            while actions.try_join_next().is_some() {}
            let is_full = actions.len() >= CONCURRENT_ACTIONS;
            if is_full && timeout_at(next_tick, actions.join_next()).await.is_err() {
                break;
            }
            if !host.is_stopping.load(Ordering::Relaxed) {
                actions.spawn(group.act());
            }
        }
        let waiting = liveness.groups_to_tick.lock().len();
        drop(host);
        if waiting == 0 {
            liveness.tick_needed.notified().await;
        } else if waiting > CONCURRENT_ACTIONS {
            // Thousands may only be waiting, and for long.
            sleep_until(next_tick + if has_acted { Duration::ZERO } else { 2 * TICK }).await;
        } else {
            sleep(MIN_TICK).await;
            let _ = timeout(TICK, liveness.tick_needed.notified()).await;
        }
    }
}

/// The groups that must act now, most urgent first. The next tick looks at them again.
fn due_groups(host: &Host) -> Vec<Arc<Group>> {
    let changed = host.transport.liveness.take_changes();
    if !changed.is_empty() {
        for group in host.all_groups() {
            if group.knows_any_of(&changed) {
                group.needs_tick();
                // Who is caught up has changed.
                group.leading_term().inspect(|_| group.announce_role());
            }
        }
    }
    let ids = std::mem::take(&mut *host.transport.liveness.groups_to_tick.lock());
    let mut waiting = Vec::new();
    let mut due = Vec::new();
    for group in ids.into_iter().filter_map(|id| host.group(id)) {
        let is_acting = group.is_acting.load(Ordering::Acquire);
        match if is_acting { Decision::Wait } else { group.decide() } {
            Decision::Nothing => continue,
            Decision::Wait => {}
            Decision::Act(_) => due.push(group.clone()),
        }
        waiting.push(group.id);
    }
    host.transport.liveness.groups_to_tick.lock().extend(waiting);
    due.sort_by_cached_key(|group| group.urgency());
    due
}
