//! Finds the credential that a password belongs to. That takes at most one hash.
//!
//! A chosen password's hash is slow on purpose and clients reconnect in storms, so each right one
//! is remembered, as a salted SHA-256. Once all of a tenant's are, no login to it hashes slowly.
//!
//! Until then each new password needs a hash. After a tenant's first wrong one, its hashes are
//! rate-limited. Passwords that have been offered before then have a queue of their own, since a
//! client repeats its password and a guesser does not.

mod handle;

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use quick_cache::sync::Cache;
use roost_proto::cluster::Credential;
use roost_runtime::time::{Instant, sleep_until, timeout};
use roost_tenancy::password;
use sha2::{Digest, Sha256};
use tokio::sync::Mutex;

pub use self::handle::CredentialHandle;

/// Between rate-limited hashes, of all tenants together. One takes some tens of milliseconds.
const HASH_INTERVAL: Duration = Duration::from_millis(500);

/// How long a new password waits for a rate-limited hash.
const QUEUE_TIMEOUT: Duration = Duration::from_secs(2);
const REMEMBERED_PASSWORDS: usize = 4096;

type Fingerprint = [u8; 32];

/// When the next hash may start: for new passwords, and for those that were offered before.
static NEXT_HASH: [Mutex<Option<Instant>>; 2] = [const { Mutex::const_new(None) }; 2];

/// The hash of each, once it has had one. Fingerprints are salted, so tenants can share this.
static OFFERED: LazyLock<Cache<Fingerprint, Option<String>>> =
    LazyLock::new(|| Cache::new(REMEMBERED_PASSWORDS));

static IS_PASSWORD_REQUIRED: AtomicBool = AtomicBool::new(true);

/// Lets this process's loopback clients into a tenant that has a credential without a password.
pub fn allow_logins_without_password() {
    IS_PASSWORD_REQUIRED.store(false, Ordering::Relaxed);
}

pub fn is_password_required() -> bool {
    IS_PASSWORD_REQUIRED.load(Ordering::Relaxed)
}

pub enum Verdict {
    Right(Arc<CredentialHandle>),
    Wrong,
    /// It was not checked.
    Busy,
}

struct Entry {
    /// Without one, it is for loopback clients that give no password.
    hash: Option<String>,
    /// Of the password behind a slow hash, once a client has shown it.
    fingerprint: Option<Fingerprint>,
    handle: Arc<CredentialHandle>,
}

impl Entry {
    fn needs_slow_hash(&self) -> bool {
        let is_slow = self.hash.as_deref().is_some_and(password::is_slow);
        is_slow && self.fingerprint.is_none() && self.handle.is_valid()
    }

    fn verdict(&self) -> Verdict {
        if self.handle.is_valid() { Verdict::Right(self.handle.clone()) } else { Verdict::Wrong }
    }
}

/// One tenant's credentials. It outlives changes to the tenant.
#[derive(Default)]
pub struct Credentials {
    salt: String,
    entries: parking_lot::Mutex<Vec<Entry>>,
    is_limited: AtomicBool,
    /// A tenant has one place in each queue of [`NEXT_HASH`], so a flood at it locks out no other.
    places: [Mutex<()>; 2],
}

impl Credentials {
    pub fn new(salt: String) -> Self {
        Self { salt, ..Self::default() }
    }

    /// Closes the connections of each password that is gone or has other rights now.
    pub fn update(&self, wanted: &[Credential]) {
        let mut entries = self.entries.lock();
        let mut old = std::mem::take(&mut *entries);
        for Credential { hash, read_only, expires_ms, .. } in wanted {
            let known = old.iter().position(|entry| entry.hash == *hash);
            let mut entry = known.map(|at| old.swap_remove(at)).unwrap_or_else(|| {
                self.is_limited.store(false, Ordering::Relaxed);
                let handle = CredentialHandle::new(*read_only);
                Entry { hash: hash.clone(), fingerprint: None, handle }
            });
            if entry.handle.is_read_only != *read_only || !entry.handle.expire_at(*expires_ms) {
                std::mem::replace(&mut entry.handle, CredentialHandle::new(*read_only)).revoke();
                entry.handle.expire_at(*expires_ms);
            }
            entries.push(entry);
        }
        old.iter().for_each(|entry| entry.handle.revoke());
    }

    /// For loopback clients, if the tenant has a credential without a password.
    pub fn passwordless(&self) -> Option<Arc<CredentialHandle>> {
        let entries = self.entries.lock();
        let open = entries.iter().find(|entry| entry.hash.is_none() && entry.handle.is_valid());
        open.map(|entry| entry.handle.clone())
    }

    pub async fn verify(&self, password: &[u8]) -> Verdict {
        if password.len() > password::MAX_BYTES {
            return Verdict::Wrong;
        }
        if let Some(hash) = password::fast_hash(password, &self.salt) {
            return self.look_up(&hash, None);
        }
        let fingerprint: Fingerprint =
            Sha256::new_with_prefix(&self.salt).chain_update(password).finalize().into();
        if let Some(verdict) = self.recall(fingerprint) {
            return verdict;
        }
        let is_repeated = OFFERED.contains_key(&fingerprint);
        if !is_repeated {
            OFFERED.insert(fingerprint, None);
        }
        let queue = usize::from(is_repeated);
        let mut queued = std::pin::pin!(async {
            let place = self.places[queue].lock().await;
            if self.recall(fingerprint).is_none() && self.is_limited.load(Ordering::Relaxed) {
                let mut next = NEXT_HASH[queue].lock().await;
                sleep_until(next.unwrap_or_else(Instant::now)).await;
                *next = Some(Instant::now() + HASH_INTERVAL);
            }
            place
        });
        let _place = loop {
            match timeout(QUEUE_TIMEOUT, &mut queued).await {
                Ok(place) => break place,
                Err(_) if is_repeated || !self.is_limited.load(Ordering::Relaxed) => {}
                Err(_) => return self.recall(fingerprint).unwrap_or(Verdict::Busy),
            }
        };
        if let Some(verdict) = self.recall(fingerprint) {
            return verdict;
        }
        let mut attempt = Attempt { is_limited: &self.is_limited, was_right: false };
        let hash = password::hash(password, &self.salt).await;
        let verdict = self.look_up(&hash, Some(fingerprint));
        attempt.was_right = matches!(verdict, Verdict::Right(_));
        OFFERED.insert(fingerprint, Some(hash));
        verdict
    }

    /// `None` if it takes a slow hash to tell.
    fn recall(&self, fingerprint: Fingerprint) -> Option<Verdict> {
        let entries = self.entries.lock();
        if let Some(entry) = entries.iter().find(|entry| entry.fingerprint == Some(fingerprint)) {
            return Some(entry.verdict());
        }
        if !entries.iter().any(Entry::needs_slow_hash) {
            return Some(Verdict::Wrong);
        }
        drop(entries);
        Some(self.look_up(&OFFERED.get(&fingerprint)??, Some(fingerprint)))
    }

    /// The comparison need not take constant time, since a client does not know the salt.
    fn look_up(&self, hash: &str, fingerprint: Option<Fingerprint>) -> Verdict {
        let mut entries = self.entries.lock();
        let entry = entries.iter_mut().find(|entry| entry.hash.as_deref() == Some(hash));
        entry.map_or(Verdict::Wrong, |entry| {
            entry.fingerprint = fingerprint;
            entry.verdict()
        })
    }
}

/// Starts the rate limit when a hash turns out wrong, or is abandoned.
struct Attempt<'a> {
    is_limited: &'a AtomicBool,
    was_right: bool,
}

impl Drop for Attempt<'_> {
    fn drop(&mut self) {
        self.is_limited.fetch_or(!self.was_right, Ordering::Relaxed);
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;
    use futures_util::future::join_all;

    use super::*;

    const GENERATED: &str = "roost_0123456789abcdef0123456789abcdef";

    async fn login(passwords: &[&str]) -> (Credentials, Vec<Credential>) {
        let login = Credentials::new(password::new_salt());
        let mut credentials = Vec::new();
        for text in passwords {
            let hash = Some(password::hash(text.as_bytes(), &login.salt).await);
            credentials.push(Credential { hash, ..Credential::default() });
        }
        login.update(&credentials);
        (login, credentials)
    }

    #[tokio::test]
    async fn a_storm_of_guesses_gets_few_hashes_and_a_client_that_retries_gets_in() {
        let (login, _) = login(&["unused", "secret", GENERATED]).await;
        let guesses: Vec<_> = (0..200).map(|guess| format!("guess {guess}")).collect();
        let storm = join_all(guesses.iter().map(|guess| login.verify(guess.as_bytes())));
        let client = async {
            let generated = login.verify(GENERATED.as_bytes()).await;
            [generated, login.verify(b"secret").await, login.verify(b"secret").await]
        };
        let (verdicts, tries) = tokio::join!(biased; storm, client);
        assert!(matches!(tries, [Verdict::Right(_), Verdict::Busy, Verdict::Right(_)]));
        assert!(verdicts.iter().filter(|verdict| matches!(verdict, Verdict::Busy)).count() > 190);
    }

    #[tokio::test]
    async fn once_every_password_is_known_nothing_is_hashed_even_after_a_change() {
        let (login, credentials) = login(&["first", "second", GENERATED]).await;
        let Verdict::Right(first) = login.verify(b"first").await else { panic!() };
        let Verdict::Right(second) = login.verify(b"second").await else { panic!() };
        login.update(&credentials[1..]);
        assert!(!first.is_valid() && second.is_valid());
        let at_once = |text: &str| login.verify(text.as_bytes()).now_or_never().unwrap();
        assert!(matches!(
            ["second", "first", "guess"].map(at_once),
            [Verdict::Right(_), Verdict::Wrong, Verdict::Wrong]
        ));
    }
}
