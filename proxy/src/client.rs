//! The part of a connection that others may look at or send to.

use std::net::SocketAddr;
use std::time::Instant;

use bytes::{Bytes, BytesMut};
use parking_lot::Mutex;
use roost_redis::{Protocol, Reply};
use tokio::sync::Notify;
use tokio_util::sync::CancellationToken;

/// A subscriber or monitor with this much unread is disconnected.
const MAX_MAIL_BYTES: usize = 32 << 20;

/// What CLIENT LIST shows.
pub struct Profile {
    pub name: Option<Bytes>,
    pub library: [String; 2],
    pub table: u8,
    pub protocol: Protocol,
    pub last_command: &'static str,
    pub last_active: Instant,
    /// By kind.
    pub subscriptions: [usize; 3],
    pub queued: Option<usize>,
    pub is_monitor: bool,
    pub is_blocked: bool,
    /// Set by CLIENT UNBLOCK: whether the blocked command gets an error.
    pub unblock_with_error: Option<bool>,
}

pub struct Client {
    pub id: i64,
    pub address: SocketAddr,
    pub local_address: SocketAddr,
    pub connected: Instant,
    pub profile: Mutex<Profile>,
    /// Encoded messages that the connection has not picked up yet.
    mail: Mutex<BytesMut>,
    /// There is mail, or the client has been unblocked.
    pub news: Notify,
    /// Ends the connection once its current command is answered.
    pub evicted: CancellationToken,
}

impl Client {
    pub fn new(
        id: i64,
        address: SocketAddr,
        local_address: SocketAddr,
        evicted: CancellationToken,
    ) -> Self {
        let profile = Profile {
            name: None,
            library: Default::default(),
            table: 0,
            protocol: Protocol::Resp2,
            last_command: "NULL",
            last_active: Instant::now(),
            subscriptions: [0; 3],
            queued: None,
            is_monitor: false,
            is_blocked: false,
            unblock_with_error: None,
        };
        Self {
            id,
            address,
            local_address,
            connected: Instant::now(),
            profile: Mutex::new(profile),
            mail: Mutex::default(),
            news: Notify::new(),
            evicted,
        }
    }

    pub fn is_local(&self) -> bool {
        self.address.ip().to_canonical().is_loopback()
    }

    /// Never waits, so a slow reader holds up nobody else.
    pub fn post(&self, encoded: &[u8]) {
        let mut mail = self.mail.lock();
        if mail.len() > MAX_MAIL_BYTES {
            self.evicted.cancel();
        } else {
            mail.extend_from_slice(encoded);
            self.news.notify_one();
        }
    }

    pub fn collect_mail(&self, output: &mut BytesMut) {
        output.extend_from_slice(&std::mem::take(&mut *self.mail.lock()));
    }
}

/// Something that the client did not ask for just now. RESP3 has a type for it.
pub fn push(items: Vec<Reply>, protocol: Protocol) -> Vec<u8> {
    let mut encoded = Vec::new();
    Reply::Array(items).encode(protocol, &mut encoded);
    if protocol == Protocol::Resp3 {
        encoded[0] = b'>';
    }
    encoded
}
