//! Checks a tenant's password.
//!
//! Hashing is slow on purpose and clients reconnect in storms, so the first good password is
//! remembered, as a salted SHA-256. From then on no login to the tenant, right or wrong, hashes.

use std::sync::OnceLock;
use std::time::Duration;

use roost_proto::password;
use sha2::{Digest, Sha256};
use tokio::sync::Mutex;

/// Every wrong password takes at least this long, so that remembering does not speed up guessing.
const REFUSAL_DELAY: Duration = Duration::from_millis(100);

pub struct Login {
    pub hash: Option<String>,
    verified: OnceLock<[u8; 32]>,
    /// A tenant has one place in the queue for hashing, so a flood at one does not lock out others.
    hashing: Mutex<()>,
}

impl Login {
    pub fn new(hash: Option<String>) -> Self {
        Self { hash, verified: OnceLock::new(), hashing: Mutex::default() }
    }

    /// Has no password, and so is for loopback clients only.
    pub fn is_open(&self) -> bool {
        self.hash.is_none()
    }

    pub async fn verify(&self, password: &[u8]) -> bool {
        let Some(hash) = &self.hash else { return false };
        let digest = (password.len() <= password::MAX_BYTES)
            .then(|| Sha256::new_with_prefix(hash).chain_update(password).finalize().into());
        if let (Some(digest), None) = (digest, self.verified.get()) {
            let _turn = self.hashing.lock().await;
            if self.verified.get().is_none()
                && password::verify(password.into(), hash.clone()).await
            {
                self.verified.get_or_init(|| digest);
            }
        }
        let accepted = digest.is_some() && self.verified.get() == digest.as_ref();
        if !accepted {
            tokio::time::sleep(REFUSAL_DELAY).await;
        }
        accepted
    }
}
