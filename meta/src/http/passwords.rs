//! Hashes the passwords in admin requests, before their edits begin, since hashing is slow.

use roost_api::{AdminError, HashedCredential, MAIN_CREDENTIAL, NewTenant, PasswordHashes};
use roost_proto::cluster::ClusterMap;
use roost_runtime::clock::unix_ms;
use roost_tenancy::password;

use crate::edit::credentials::Hashed;
use crate::edit::{Result, find_tenant};

async fn hash(text: &str, salt: &str) -> Result<String> {
    if text.is_empty() || text.len() > password::MAX_BYTES {
        let message = format!("a password has 1 to {} bytes", password::MAX_BYTES);
        return Err(AdminError::invalid(message));
    }
    Ok(password::hash(text.as_bytes(), salt).await)
}

pub async fn for_new_tenant(new: &NewTenant) -> Result<PasswordHashes> {
    let fresh = || PasswordHashes { salt: password::new_salt(), credentials: Vec::new() };
    let mut hashes = new.hashes.clone().unwrap_or_else(fresh);
    if !password::is_salt(&hashes.salt) {
        return Err(AdminError::invalid("the salt of the password hashes is damaged"));
    }
    if new.hashes.is_none() || !new.password.is_empty() {
        let main = HashedCredential {
            name: MAIN_CREDENTIAL.into(),
            hash: hash(&new.password, &hashes.salt).await?,
            read_only: false,
            created_ms: unix_ms(),
            expires_ms: None,
        };
        hashes.credentials.retain(|credential| credential.name != main.name);
        hashes.credentials.insert(0, main);
    }
    Ok(hashes)
}

pub async fn for_tenant(
    map: &ClusterMap,
    name: &str,
    text: Option<&str>,
) -> Result<Option<Hashed>> {
    let Some(text) = text else { return Ok(None) };
    let salt = find_tenant(map, name)?.salt.clone();
    Ok(Some(Hashed { hash: hash(text, &salt).await?, salt }))
}
