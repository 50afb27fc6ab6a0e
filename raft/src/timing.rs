//! Raft's timers, and how openraft is set up.

use std::sync::{Arc, LazyLock};
use std::time::Duration;

use openraft::{Config, SnapshotPolicy};

/// How often a process pings each peer. No group has heartbeats of its own.
pub const PING_INTERVAL: Duration = Duration::from_millis(100);

/// How long the answer to a ping promises not to vote against the caller's leaderships.
pub const LEASE: Duration = Duration::from_millis(450);

/// The part of the lease that a leader relies on. The rest covers clocks that run at different rates.
pub const TRUSTED_LEASE: Duration = Duration::from_millis(400);
const _: () = assert!(TRUSTED_LEASE.as_millis() < LEASE.as_millis());

/// A replica may sleep once nothing has used it for this long.
pub const IDLE: Duration = Duration::from_secs(3);

/// openraft's own lease never runs out, or it would refuse writes to a group that has been quiet.
const ENDLESS: Duration = Duration::from_secs(100 * 365 * 86_400);

pub static CONFIG: LazyLock<Arc<Config>> = LazyLock::new(|| {
    let ms = |duration: Duration| duration.as_millis() as u64;
    let config = Config {
        // `election` decides when to campaign and when to send a heartbeat.
        enable_tick: false,
        enable_heartbeat: false,
        enable_elect: false,
        election_timeout_min: ms(ENDLESS) - 1,
        election_timeout_max: ms(ENDLESS),
        quorum_loss_probe_interval: None,
        // With no timer, this is only how long a heartbeat's answer may take.
        heartbeat_interval: ms(LEASE),
        heartbeat_min_interval: Some(0),
        // A restarted leader would campaign at once, and so unseat its successor.
        enable_leader_restore: Some(false),
        // Purging is left to `retention`, which knows what the state machine has flushed.
        snapshot_policy: SnapshotPolicy::Never,
        max_in_snapshot_log_to_keep: u64::MAX,
        broadcast_submitted_on_append: Some(true),
        backoff: Some("20ms 40ms ...200ms".into()),
        api_channel_size: Some(64),
        api_batch_capacity: Some(16),
        // openraft's core would wait for room in these during a slow fsync or apply, and answer no
        // heartbeat. Room costs nothing until it is used, and a follower that is slow to apply pushes
        // back on appends instead.
        notification_channel_size: Some(1 << 20),
        state_machine_channel_size: Some(1 << 16),
        ..Config::default()
    };
    Arc::new(config.validate().expect("the timers are consistent"))
});
