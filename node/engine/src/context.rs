//! What a command depends on besides the data and its arguments.

use bytes::Bytes;
use roost_redis::limits::{MAX_READ_BYTES, MAX_STRING_BYTES, MAX_WRITE_BYTES, TABLES};
use roost_redis::slot::SlotRange;
use roost_redis::{Protocol, Subscription};

#[derive(Clone, Copy)]
pub struct Context<'a> {
    /// Identifies the partition. A Lua state that ran one owner's code is never used for another.
    pub owner: u64,
    pub now_ms: u64,
    pub table: u8,
    pub protocol: Protocol,
    pub slots: SlotRange,
    /// Redis Cluster's rules apply.
    pub sharded: bool,
    /// By table: given to every value that is written without a deadline.
    pub default_ttls_ms: &'a [Option<u64>; TABLES as usize],
    /// Somebody is watching or waiting for keys.
    pub tracks_keys: bool,
    /// There is no room, so commands that may add data are refused.
    pub is_full: bool,
    /// It is a disk that has no room, and not the tenant's quota.
    pub is_disk_full: bool,
    /// The longest string, or element of a collection, that may be stored.
    pub max_value_bytes: usize,
    /// The limit on what a command reads, and also on its reply.
    pub max_read_bytes: usize,
    /// The limit on what a command writes and publishes, together.
    pub max_write_bytes: usize,
    /// The tenant evicts by recency or frequency, so commands list the keys that they use.
    pub tracks_use: bool,
    /// The command blocked earlier, and is being tried again.
    pub has_waited: bool,
    pub audience: &'a dyn Connections,
    pub memory: &'a dyn Memory,
}

/// Lets a command hold more than a little memory.
pub trait Memory {
    /// Whether it may hold `bytes` in all. If not, it is undone, and may be run again later.
    fn allow(&self, bytes: usize) -> bool;

    /// What the command was granted before it began, because an earlier run had asked for it.
    fn first_bytes(&self) -> usize;
}

struct Unlimited;

impl Memory for Unlimited {
    fn allow(&self, _: usize) -> bool {
        true
    }

    fn first_bytes(&self) -> usize {
        usize::MAX
    }
}

/// What the leader knows, in memory only, of the tenant's connections.
pub trait Connections {
    /// Stays the same from a WATCH of the key until the key is next written.
    fn watch_token(&self, table: u8, key: &[u8]) -> Option<u64>;

    /// Visits each channel that has subscribers, or each pattern, with their number. One may be
    /// visited several times, and the numbers then add up.
    fn subscriptions(&self, kind: Subscription, visit: &mut dyn FnMut(&Bytes, u64));

    /// The subscribers to exactly this channel or pattern.
    fn subscribers(&self, kind: Subscription, name: &[u8]) -> u64;
}

/// No watchers and no subscribers.
pub struct Nobody;

impl Connections for Nobody {
    fn watch_token(&self, _: u8, _: &[u8]) -> Option<u64> {
        None
    }

    fn subscriptions(&self, _: Subscription, _: &mut dyn FnMut(&Bytes, u64)) {}

    fn subscribers(&self, _: Subscription, _: &[u8]) -> u64 {
        0
    }
}

impl Context<'static> {
    /// Table 0 of a single tenant that has no settings and no other clients.
    pub fn plain(now_ms: u64) -> Self {
        Self {
            owner: 0,
            now_ms,
            table: 0,
            protocol: Protocol::Resp2,
            slots: SlotRange::ALL,
            sharded: false,
            default_ttls_ms: &[None; TABLES as usize],
            tracks_keys: false,
            is_full: false,
            is_disk_full: false,
            max_value_bytes: MAX_STRING_BYTES,
            max_read_bytes: MAX_READ_BYTES,
            max_write_bytes: MAX_WRITE_BYTES,
            tracks_use: false,
            has_waited: false,
            audience: &Nobody,
            memory: &Unlimited,
        }
    }
}
