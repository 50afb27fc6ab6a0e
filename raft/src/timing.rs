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

/// A restarted leader's state machine may have lost writes that it had acknowledged.
pub static CONFIG: LazyLock<Arc<Config>> = LazyLock::new(|| config(false));

/// For a leader that wakes, and so has lost nothing.
pub static CONFIG_TO_RESUME: LazyLock<Arc<Config>> = LazyLock::new(|| config(true));

fn config(resumes_leading: bool) -> Arc<Config> {
    let ms = |duration: Duration| duration.as_millis() as u64;
    let config = Config {
        heartbeat_interval: ms(HEARTBEAT),
        heartbeat_min_interval: Some(ms(HEARTBEAT / 2)),
        election_timeout_min: ms(MIN_ELECTION_WAIT),
        election_timeout_max: ms(LEASE),
        // A member that returns from isolation must not unseat a working leader.
        enable_pre_vote: Some(true),
        // A leader that can send but not hear must let its followers' leases lapse.
        quorum_loss_probe_interval: Some(ms(LEASE * 3)),
        enable_leader_restore: Some(resumes_leading),
        // Each group turns elections on itself, once any lease that it promised has lapsed.
        enable_elect: false,
        // Purging is left to `retention`, which knows what the state machine has flushed.
        snapshot_policy: SnapshotPolicy::Never,
        max_in_snapshot_log_to_keep: u64::MAX,
        broadcast_submitted_on_append: Some(true),
        backoff: "20ms 40ms ...200ms".into(),
        api_channel_size: Some(64),
        api_batch_capacity: 16,
        // These two must never fill. openraft's core waits for room in both, and it alone empties
        // the first, which ticks go on filling during a slow fsync or apply. Room costs nothing
        // until it is used, and a follower that is slow to apply pushes back on appends instead.
        notification_channel_size: Some(1 << 20),
        state_machine_channel_size: Some(1 << 16),
        ..Config::default()
    };
    Arc::new(config.validate().expect("the timers are consistent"))
}
