//! A tenant's passwords. No answer of the API holds one.

use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread::JoinHandle;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::{AdminError, Client, ErrorKind, TenantStatus, Update, percent_encode, update};

/// The credential that a tenant's own `password` sets.
pub const MAIN_CREDENTIAL: &str = "main";

/// A loan expires this long after its last renewal, so it survives a shorter outage of the meta group.
const LOAN_TERM_MS: u64 = 30 * 60_000;
const RENEWAL_INTERVAL: Duration = Duration::from_secs(5 * 60);
const RENEWAL_RETRY: Duration = Duration::from_secs(10);

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct CredentialStatus {
    pub name: String,
    pub read_only: bool,
    /// Without one it lets in only loopback clients, on the proxies that allow that.
    pub has_password: bool,
    /// When its password was set, since 1970.
    pub created_ms: u64,
    pub expires_ms: Option<u64>,
}

/// Creates a credential, or changes what it names of one.
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct CredentialChange {
    /// The one that it has already changes nothing.
    pub password: Option<String>,
    pub read_only: Option<bool>,
    #[serde(deserialize_with = "update", skip_serializing_if = "Option::is_none")]
    pub expires_in_ms: Update<u64>,
    /// How long the password that is replaced goes on working, as a credential of its own.
    pub overlap_ms: Option<u64>,
    /// Refuses to change one that exists.
    pub must_be_new: bool,
    /// Refuses to create one.
    pub must_exist: bool,
    /// Answers as usual, and stores nothing.
    pub dry_run: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct CredentialOutcome {
    pub credential: CredentialStatus,
    /// What the replaced password has become, for the overlap.
    pub previous: Option<CredentialStatus>,
    pub is_new: bool,
    pub is_new_password: bool,
    pub is_changed: bool,
}

/// What lets a restored tenant accept the passwords of the original.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct PasswordHashes {
    pub salt: String,
    pub credentials: Vec<HashedCredential>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct HashedCredential {
    pub name: String,
    pub hash: String,
    pub read_only: bool,
    pub created_ms: u64,
    pub expires_ms: Option<u64>,
}

impl PasswordHashes {
    pub fn is_empty(&self) -> bool {
        self.credentials.is_empty()
    }
}

fn random_hex<const BYTES: usize>() -> String {
    let mut bytes = [0u8; BYTES];
    getrandom::fill(&mut bytes).expect("the system has a source of randomness");
    hex::encode(bytes)
}

/// Proxies know it by its shape, and check it without a slow hash.
pub fn generate_password() -> String {
    format!("roost_{}", random_hex::<16>())
}

impl TenantStatus {
    /// For Redis clients, through one of the live proxies.
    pub fn url(&self, password: &str) -> String {
        let scheme = if self.tls { "rediss" } else { "redis" };
        let endpoint = self.endpoints.first().map_or("PROXY:PORT", String::as_str);
        format!("{scheme}://{}:{}@{endpoint}/0", self.name, percent_encode(password))
    }
}

impl Client {
    pub fn set_credential(
        &self,
        tenant: &str,
        name: &str,
        change: &CredentialChange,
    ) -> Result<CredentialOutcome, AdminError> {
        self.patch(&["tenants", tenant, "credentials", name], change)
    }

    pub fn revoke_credential(&self, tenant: &str, name: &str) -> Result<Value, AdminError> {
        self.delete(&["tenants", tenant, "credentials", name])
    }

    /// Returns once every live proxy accepts it. Its name starts with `purpose`.
    pub fn borrow_credential(
        &self,
        tenant: &str,
        purpose: &str,
        read_only: bool,
    ) -> Result<Loan, AdminError> {
        let name = format!("{purpose}-{}", random_hex::<4>());
        let password = generate_password();
        let renewal =
            CredentialChange { expires_in_ms: Some(Some(LOAN_TERM_MS)), ..Default::default() };
        let new = CredentialChange {
            password: Some(password.clone()),
            read_only: Some(read_only),
            must_be_new: true,
            ..renewal.clone()
        };
        self.set_credential(tenant, &name, &new)?;
        let client = self.clone();
        let tenant = tenant.to_owned();
        let (held, released) = mpsc::channel();
        let keeper = std::thread::spawn(move || {
            let mut pause = RENEWAL_INTERVAL;
            while released.recv_timeout(pause) == Err(RecvTimeoutError::Timeout) {
                pause = match client.set_credential(&tenant, &name, &renewal) {
                    Ok(_) => RENEWAL_INTERVAL,
                    // An operator has revoked it.
                    Err(error) if error.kind == ErrorKind::NotFound => return,
                    Err(_) => RENEWAL_RETRY,
                };
            }
            // If this fails, it expires.
            let _ = client.revoke_credential(&tenant, &name);
        });
        Ok(Loan { password, keeper: Some((held, keeper)) })
    }
}

/// A short-lived credential that is renewed while this lives, and revoked when it is dropped.
pub struct Loan {
    password: String,
    keeper: Option<(mpsc::Sender<()>, JoinHandle<()>)>,
}

impl Loan {
    pub fn password(&self) -> &str {
        &self.password
    }
}

impl Drop for Loan {
    fn drop(&mut self) {
        if let Some((held, keeper)) = self.keeper.take() {
            drop(held);
            let _ = keeper.join();
        }
    }
}
