//! Raft's timers, and how openraft is set up.

use std::sync::{Arc, LazyLock};
use std::time::Duration;

use openraft::{Config, SnapshotPolicy};

pub const HEARTBEAT: Duration = Duration::from_millis(100);

/// A follower votes for nobody else for this long after it hears from its leader. It campaigns
/// after a further random wait of between `MIN_ELECTION_WAIT` and this.
pub const LEASE: Duration = Duration::from_millis(450);
const MIN_ELECTION_WAIT: Duration = Duration::from_millis(250);

/// The part of the lease that a leader relies on. The rest covers clocks that run at different rates.
pub const TRUSTED_LEASE: Duration = Duration::from_millis(400);

/// A group may sleep once no client has used it for this long.
pub const IDLE: Duration = Duration::from_secs(3);

pub static CONFIG: LazyLock<Arc<Config>> = LazyLock::new(config);

fn config() -> Arc<Config> {
    let ms = |duration: Duration| duration.as_millis() as u64;
    let config = Config {
        heartbeat_interval: ms(HEARTBEAT),
        heartbeat_min_interval: Some(ms(HEARTBEAT / 2)),
        election_timeout_min: ms(MIN_ELECTION_WAIT),
        election_timeout_max: ms(LEASE),
        // A member that returns from isolation must not unseat a working leader.
        enable_pre_vote: Some(true),
        // It would also silence a leader that wakes. `Peer::is_muted` does its job.
        quorum_loss_probe_interval: None,
        // A restarted leader would campaign at once, and so unseat its successor.
        enable_leader_restore: Some(false),
        // Each group turns elections on itself, once any lease that it promised has lapsed.
        enable_elect: false,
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
}
