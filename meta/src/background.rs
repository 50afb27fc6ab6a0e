//! A meta member's small periodic tasks. While nothing changes, none of them looks at any tenant.

use std::sync::Arc;
use std::time::Duration;

use roost_raft::Host;
use roost_runtime::random;
use roost_runtime::thread::in_background;
use roost_runtime::time::{Instant, next_tick};
use tokio::sync::watch;

use crate::allowances::{Allocator, Grants};
use crate::handle::MetaHandle;
use crate::operations::dismiss;

pub const TICK: Duration = Duration::from_millis(100);
const CHECKPOINT_INTERVAL: Duration = Duration::from_secs(2);
const SCRUB_INTERVAL: Duration = Duration::from_secs(3600);

/// Only the log needs it: the other files are read at each start, and replaced whole when they change.
pub async fn scrub(host: Arc<Host>) {
    loop {
        next_tick(SCRUB_INTERVAL).await;
        let host = host.clone();
        in_background(move || host.scrub_log()).await;
    }
}

/// Also drops the reports of whatever has left the map.
pub async fn checkpoint(meta: Arc<MetaHandle>) {
    let mut version = 0;
    loop {
        next_tick(CHECKPOINT_INTERVAL).await;
        meta.machine.save().await;
        let map = meta.map();
        if std::mem::replace(&mut version, map.version) != map.version {
            meta.observed.send_modify(|observed| observed.forget(&map, Instant::now()));
        }
    }
}

/// Divides quotas among members. It is a task of its own so that it never waits for a commit.
pub async fn allocate(meta: Arc<MetaHandle>, grants: watch::Sender<Grants>) {
    loop {
        next_tick(TICK).await;
        let Some(term) = meta.group.leading_term() else { continue };
        let mut allocator = Allocator::new(random::u64(1 << 32..1 << 63), Instant::now());
        while meta.group.leading_term() == Some(term) {
            let is_changed = allocator.update(&meta.map(), &meta.observed.borrow(), Instant::now());
            if !meta.group.holds_lease(term) {
                grants.send_modify(Grants::clear);
            } else if is_changed || grants.borrow().len() != allocator.grants.len() {
                grants.send_replace(allocator.grants.clone());
            }
            next_tick(TICK).await;
        }
        grants.send_modify(Grants::clear);
    }
}

pub async fn reconcile_voters(meta: Arc<MetaHandle>) {
    loop {
        next_tick(TICK).await;
        let stored = meta.stored();
        let wanted = dismiss::wanted_voters(&stored.map, &stored.control);
        if meta.group.leading_term().is_none() || wanted.is_empty() {
            continue;
        }
        // A leader that is being removed stays until there is a voter to hand over to.
        let has_successor = meta.machine.voters().iter().any(|voter| wanted.contains(voter));
        if wanted.contains(&meta.me) {
            meta.group.move_toward(&wanted).await;
        } else if has_successor {
            meta.group.hand_over().await;
        } else {
            meta.group.move_toward(&[&wanted[..], &[meta.me]].concat()).await;
        }
    }
}
