//! The part of a connection that others may look at or send to.

use std::net::SocketAddr;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering};
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use roost_net::CloseSignal;
use roost_redis::{Protocol, Reply};
use roost_runtime::time::Instant;
use tokio::sync::Notify;

use crate::cache::OwnWrites;

/// A subscriber or monitor with this much unread is disconnected.
const MAX_PUSH_BYTES: usize = 32 << 20;

/// What CLIENT LIST shows.
#[derive(Default)]
pub struct Profile {
    pub name: Option<Bytes>,
    pub library: [String; 2],
    pub table: u8,
    pub protocol: Protocol,
    pub last_command: Option<&'static str>,
    pub last_active: Option<Instant>,
    /// By kind.
    pub subscriptions: [usize; 3],
    pub queued: Option<usize>,
    pub is_monitor: bool,
    pub is_blocked: bool,
    /// Set by CLIENT UNBLOCK: whether the blocked command gets an error.
    pub unblock_with_error: Option<bool>,
}

/// Encoded messages that the connection has not picked up yet. All their readers share them.
#[derive(Default)]
pub struct Pushes {
    pub messages: Vec<Bytes>,
    pub size_bytes: usize,
}

pub struct Client {
    pub id: i64,
    pub address: SocketAddr,
    pub local_address: SocketAddr,
    pub connected: Instant,
    pub profile: Mutex<Profile>,
    pushes: Mutex<Pushes>,
    /// What it holds, apart from pushes, until the client sends or reads more.
    stuck_bytes: AtomicUsize,
    /// How long it must pause after its next replies.
    pause_us: AtomicU64,
    /// How long slow nodes have delayed its latest commands. It is not time spent on the quota.
    node_delay_us: AtomicU64,
    pub own_writes: Mutex<OwnWrites>,
    /// Of the cache that its latest batch saw: 0 before any batch, and all ones if there was none.
    cache_generation: AtomicU64,
    /// There are push messages, or the client has been unblocked.
    pub wakeup: Notify,
    pub close: CloseSignal,
    /// Its credential has ended, so nothing more of what it has sent may run.
    is_revoked: AtomicBool,
}

impl Client {
    pub fn new(id: i64, address: SocketAddr, local: SocketAddr, close: CloseSignal) -> Self {
        Self {
            id,
            address,
            local_address: local,
            connected: Instant::now(),
            profile: Mutex::default(),
            pushes: Mutex::default(),
            stuck_bytes: AtomicUsize::new(0),
            pause_us: AtomicU64::new(0),
            node_delay_us: AtomicU64::new(0),
            own_writes: Mutex::default(),
            cache_generation: AtomicU64::new(0),
            wakeup: Notify::new(),
            is_revoked: AtomicBool::new(false),
            close,
        }
    }

    pub fn add_node_delay(&self, time: Duration) {
        self.node_delay_us.fetch_add(time.as_micros() as u64, Ordering::Relaxed);
    }

    pub fn node_delay(&self) -> Duration {
        Duration::from_micros(self.node_delay_us.load(Ordering::Relaxed))
    }

    pub fn reset_node_delay(&self) {
        self.node_delay_us.store(0, Ordering::Relaxed);
    }

    pub fn is_local(&self) -> bool {
        self.address.ip().to_canonical().is_loopback()
    }

    pub fn revoke(&self) {
        self.is_revoked.store(true, Ordering::Relaxed);
        self.close.force();
    }

    pub fn is_revoked(&self) -> bool {
        self.is_revoked.load(Ordering::Relaxed)
    }

    /// Never waits, so a slow reader holds up nobody else. Fails if too much is unread, and
    /// once the client is closing: nothing may follow a message that it has missed.
    pub fn push(&self, encoded: &Bytes) -> bool {
        let mut pushes = self.pushes.lock();
        let has_room = pushes.size_bytes <= MAX_PUSH_BYTES && !self.close.requested.is_cancelled();
        if has_room {
            pushes.messages.push(encoded.clone());
            pushes.size_bytes += encoded.len();
            self.wakeup.notify_one();
        }
        has_room
    }

    pub fn take_pushes(&self) -> Pushes {
        std::mem::take(&mut *self.pushes.lock())
    }

    pub fn set_stuck_bytes(&self, bytes: usize) {
        self.stuck_bytes.store(bytes, Ordering::Relaxed);
    }

    /// Without push messages, which their readers share.
    pub fn own_stuck_bytes(&self) -> usize {
        self.stuck_bytes.load(Ordering::Relaxed)
    }

    /// What closing it would free.
    pub fn stuck_bytes(&self) -> usize {
        self.own_stuck_bytes() + self.pushes.lock().size_bytes
    }

    /// Returns whether an earlier batch saw another cache, or none.
    pub fn use_cache(&self, generation: Option<u64>) -> bool {
        let old = self.cache_generation.load(Ordering::Relaxed);
        let new = generation.unwrap_or(!0);
        self.cache_generation.store(new, Ordering::Relaxed);
        old != 0 && old != new
    }

    pub fn pause(&self, pause: Duration) {
        if !pause.is_zero() {
            self.pause_us.fetch_max(pause.as_micros() as u64, Ordering::Relaxed);
        }
    }

    pub fn take_pause(&self) -> Option<Duration> {
        let is_due = self.pause_us.load(Ordering::Relaxed) > 0;
        is_due.then(|| Duration::from_micros(self.pause_us.swap(0, Ordering::Relaxed)))
    }
}

/// A push message is one that the client did not ask for just now. RESP3 has a type for it.
pub fn encode_push(items: Vec<Reply>, protocol: Protocol) -> Vec<u8> {
    let mut encoded = Vec::new();
    Reply::Array(items).encode(protocol, &mut encoded);
    if protocol == Protocol::Resp3 {
        encoded[0] = b'>';
    }
    encoded
}
