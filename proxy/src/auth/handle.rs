//! One credential's connections on this proxy, which end when it is revoked or expires.
//!
//! Invariant: a client joins a handle under the lock that revokes it, so a login that races with a
//! revocation is either refused or closed. Expiry needs only this machine's clock.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use roost_runtime::clock::unix_time;
use roost_runtime::task::spawn;
use roost_runtime::time::sleep;
use tokio::task::AbortHandle;

use crate::client::Client;

/// The clock may jump while a timer runs.
const CLOCK_CHECK_INTERVAL: Duration = Duration::from_secs(10);

#[derive(Default)]
struct State {
    holders: HashMap<i64, Arc<Client>>,
    is_revoked: bool,
    /// Since 1970.
    expires: Option<Duration>,
    timer: Option<AbortHandle>,
}

impl State {
    fn is_valid(&self) -> bool {
        !self.is_revoked && self.expires.is_none_or(|expires| unix_time() < expires)
    }

    fn revoke(&mut self) {
        self.is_revoked = true;
        std::mem::take(&mut self.holders).values().for_each(|client| client.revoke());
    }
}

pub struct CredentialHandle {
    pub is_read_only: bool,
    state: Mutex<State>,
}

impl CredentialHandle {
    pub fn new(is_read_only: bool) -> Arc<Self> {
        Arc::new(Self { is_read_only, state: Mutex::default() })
    }

    pub fn is_valid(&self) -> bool {
        self.state.lock().is_valid()
    }

    /// Fails if it is no longer valid.
    pub fn admit(&self, client: &Arc<Client>) -> bool {
        let mut state = self.state.lock();
        let is_valid = state.is_valid();
        if is_valid {
            state.holders.insert(client.id, client.clone());
        }
        is_valid
    }

    pub fn release(&self, client: &Client) {
        self.state.lock().holders.remove(&client.id);
    }

    pub fn revoke(&self) {
        self.state.lock().revoke();
    }

    /// Returns false if it has been revoked, which is for good.
    pub fn expire_at(self: &Arc<Self>, expires_ms: Option<u64>) -> bool {
        let mut state = self.state.lock();
        let expires = expires_ms.map(Duration::from_millis);
        if !state.is_revoked && std::mem::replace(&mut state.expires, expires) != expires {
            state.timer.take().inspect(AbortHandle::abort);
            let handle = Arc::downgrade(self);
            let timer = async move {
                while let Some(left) = handle.upgrade().and_then(|handle| handle.check_clock()) {
                    sleep(left.min(CLOCK_CHECK_INTERVAL)).await;
                }
            };
            state.timer = expires.map(|_| spawn(timer).abort_handle());
        }
        !state.is_revoked
    }

    /// Revokes it if its time is up, and otherwise returns how much it has left.
    fn check_clock(&self) -> Option<Duration> {
        let mut state = self.state.lock();
        if !state.is_valid() {
            state.revoke();
            return None;
        }
        Some(state.expires?.saturating_sub(unix_time()))
    }
}
