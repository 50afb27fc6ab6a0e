//! Checks a tenant's password.
//!
//! Hashing is slow on purpose and clients reconnect in storms, so the first good password is
//! remembered, as a salted SHA-256. From then on no login to the tenant, right or wrong, hashes.
//!
//! Until then each new password needs a hash. After a tenant's first wrong one they are rationed,
//! and a password that has been offered before goes first: a client repeats its own, and a guesser
//! does not.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use quick_cache::sync::Cache;
use roost_proto::password;
use sha2::{Digest, Sha256};
use tokio::sync::Mutex;
use tokio::time::{Instant, sleep_until, timeout};

/// Between rationed hashes, of all tenants together. One takes some tens of milliseconds.
const RATION_GAP: Duration = Duration::from_millis(500);

/// How long a new password waits for a rationed hash.
const PATIENCE: Duration = Duration::from_secs(2);
const REMEMBERED_PASSWORDS: usize = 4096;

type Fingerprint = [u8; 32];

/// When the next hash may start: for new passwords, and for those that were offered before.
static RATIONS: [Mutex<Option<Instant>>; 2] = [const { Mutex::const_new(None) }; 2];

/// Whether each is known to be wrong. Fingerprints are salted, so tenants can share this.
static OFFERED: OnceLock<Cache<Fingerprint, bool>> = OnceLock::new();

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    Right,
    Wrong,
    /// It was not checked.
    Busy,
}

pub struct Login {
    pub hash: Option<String>,
    verified: OnceLock<Fingerprint>,
    is_rationed: AtomicBool,
    /// A tenant has one place in each of the rations' queues, so a flood at it locks out no other.
    places: [Mutex<()>; 2],
}

impl Login {
    pub fn new(hash: Option<String>) -> Self {
        let (verified, is_rationed, places) = Default::default();
        Self { hash, verified, is_rationed, places }
    }

    /// Has no password, and so is for loopback clients only.
    pub fn is_open(&self) -> bool {
        self.hash.is_none()
    }

    pub async fn verify(&self, password: &[u8]) -> Verdict {
        let Some(hash) = self.hash.as_ref().filter(|_| password.len() <= password::MAX_BYTES)
        else {
            return Verdict::Wrong;
        };
        let fingerprint: Fingerprint =
            Sha256::new_with_prefix(hash).chain_update(password).finalize().into();
        let offered = OFFERED.get_or_init(|| Cache::new(REMEMBERED_PASSWORDS));
        let known = || match self.verified.get() {
            Some(right) if *right == fingerprint => Some(Verdict::Right),
            Some(_) => Some(Verdict::Wrong),
            None => (offered.get(&fingerprint) == Some(true)).then_some(Verdict::Wrong),
        };
        if let Some(verdict) = known() {
            return verdict;
        }
        let is_repeated = offered.contains_key(&fingerprint);
        if !is_repeated {
            offered.insert(fingerprint, false);
        }
        let queue = usize::from(is_repeated);
        let mut turn = std::pin::pin!(async {
            let place = self.places[queue].lock().await;
            if known().is_none() && self.is_rationed.load(Ordering::Relaxed) {
                let mut next = RATIONS[queue].lock().await;
                sleep_until(next.unwrap_or_else(Instant::now)).await;
                *next = Some(Instant::now() + RATION_GAP);
            }
            place
        });
        let _place = loop {
            match timeout(PATIENCE, &mut turn).await {
                Ok(place) => break place,
                Err(_) if is_repeated || !self.is_rationed.load(Ordering::Relaxed) => {}
                Err(_) => return known().unwrap_or(Verdict::Busy),
            }
        };
        if let Some(verdict) = known() {
            return verdict;
        }
        let _hashed = Hashed(&self.is_rationed);
        if password::verify(password.into(), hash.clone()).await {
            self.verified.get_or_init(|| fingerprint);
            return Verdict::Right;
        }
        offered.insert(fingerprint, true);
        Verdict::Wrong
    }
}

/// Starts the rationing when a hash ends, or is abandoned. After a right password none is needed.
struct Hashed<'a>(&'a AtomicBool);

impl Drop for Hashed<'_> {
    fn drop(&mut self) {
        self.0.store(true, Ordering::Relaxed);
    }
}

#[cfg(test)]
mod tests {
    use futures_util::future::join_all;

    use super::*;

    #[tokio::test]
    async fn a_storm_of_guesses_gets_few_hashes_and_a_client_that_retries_gets_in() {
        let login = Login::new(Some(password::hash("secret".into()).await));
        let guesses: Vec<_> = (0..200).map(|guess| format!("guess {guess}")).collect();
        let storm = join_all(guesses.iter().map(|guess| login.verify(guess.as_bytes())));
        let client = async { [login.verify(b"secret").await, login.verify(b"secret").await] };
        let (verdicts, tries) = tokio::join!(biased; storm, client);
        assert_eq!(tries, [Verdict::Busy, Verdict::Right]);
        assert!(verdicts.iter().filter(|&&verdict| verdict == Verdict::Busy).count() > 190);
        assert_eq!(login.verify(b"guess 199").await, Verdict::Wrong);
    }
}
