//! Tenants' passwords, which are stored only as salted Argon2 hashes.

use argon2::{Argon2, PasswordHasher, PasswordVerifier};
use tokio::sync::Semaphore;

use crate::blocking;

pub const MAX_BYTES: usize = 1024;

/// A hash takes tens of milliseconds and 19 MiB. One at a time, so a storm of logins cannot take
/// more than that from everyone else.
static HASHING: Semaphore = Semaphore::const_new(1);

async fn in_turn<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    let turn = HASHING.acquire().await;
    blocking(move || (work(), turn).0).await
}

pub async fn hash(password: Vec<u8>) -> String {
    let hashed = in_turn(move || Argon2::default().hash_password(&password)).await;
    hashed.expect("the default parameters are valid").to_string()
}

pub async fn verify(password: Vec<u8>, hash: String) -> bool {
    in_turn(move || Argon2::default().verify_password(&password, hash.as_str()).is_ok()).await
}
