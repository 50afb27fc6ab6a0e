//! Tenants' passwords, which are stored only as salted hashes.
//!
//! A password's own shape chooses the hash function, and all of a tenant's passwords share a salt.
//! So a login costs one hash, however many credentials the tenant has.

use argon2::{Algorithm, Argon2, Params, Version};
use roost_runtime::random;
use roost_runtime::task::blocking;
use sha2::{Digest, Sha256};
use tokio::sync::Semaphore;

pub const MAX_BYTES: usize = 1024;

/// Each names a function and its parameters for good, since hashes are compared as text.
const SLOW: &str = "$argon2id$";
const FAST: &str = "$sha256$";

const SALT_BYTES: usize = 16;
const DIGEST_BYTES: usize = 32;

/// A slow hash takes tens of milliseconds and 19 MiB. One at a time, so a storm of logins cannot
/// take more than that from everyone else.
static HASHING: Semaphore = Semaphore::const_new(1);

fn is_hex(text: &[u8], size_bytes: usize) -> bool {
    text.len() == 2 * size_bytes && text.iter().all(|it| matches!(it, b'0'..=b'9' | b'a'..=b'f'))
}

pub fn new_salt() -> String {
    hex::encode(random::secret::<SALT_BYTES>())
}

pub fn is_salt(text: &str) -> bool {
    is_hex(text.as_bytes(), SALT_BYTES)
}

pub fn is_hash(text: &str) -> bool {
    let digest = text.strip_prefix(SLOW).or(text.strip_prefix(FAST));
    digest.is_some_and(|digest| is_hex(digest.as_bytes(), DIGEST_BYTES))
}

pub fn is_slow(hash: &str) -> bool {
    hash.starts_with(SLOW)
}

/// The hash of a generated password, whose 128 random bits cannot be guessed. `None` for any other.
pub fn fast_hash(password: &[u8], salt: &str) -> Option<String> {
    password.strip_prefix(b"roost_").filter(|digits| is_hex(digits, 16))?;
    let digest = Sha256::new_with_prefix(salt).chain_update(password).finalize();
    Some(format!("{FAST}{}", hex::encode(digest)))
}

/// `salt` has passed [`is_salt`].
pub async fn hash(password: &[u8], salt: &str) -> String {
    if let Some(hash) = fast_hash(password, salt) {
        return hash;
    }
    let password = password.to_vec();
    let salt = salt.to_owned();
    let permit = HASHING.acquire().await;
    blocking(move || {
        let _permit = permit;
        let mut digest = [0; DIGEST_BYTES];
        let params = Params::new(19 << 10, 2, 1, None).expect("the parameters are valid");
        Argon2::new(Algorithm::Argon2id, Version::V0x13, params)
            .hash_password_into(&password, salt.as_bytes(), &mut digest)
            .expect("the salt is long enough");
        format!("{SLOW}{}", hex::encode(digest))
    })
    .await
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Stored hashes outlive any version of the libraries. These come from OpenSSL and sha256sum.
    #[tokio::test]
    async fn hashes_never_change() {
        let salt = "000102030405060708090a0b0c0d0e0f";
        assert_eq!(
            hash(b"secret", salt).await,
            "$argon2id$200b22f21c49ebfa6cf21cf551fe3dd9867f5142b70e834089a65f1ad14c8db5"
        );
        assert_eq!(
            hash(b"roost_0123456789abcdef0123456789abcdef", salt).await,
            "$sha256$4547387edcd3c13a5883db185202d97c435d3a7e31888f4f2f876e828ea8888e"
        );
        assert_eq!(fast_hash(b"roost_secret", salt), None);
    }
}
