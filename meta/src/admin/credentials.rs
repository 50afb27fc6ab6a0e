//! Hashes the passwords in admin requests, before their changes are planned.

use roost_api::{AdminError, HashedCredential, MAIN_CREDENTIAL, NewTenant, PasswordHashes};
use roost_tenancy::password;

use crate::Meta;
use crate::plan::credentials::Hashed;
use crate::plan::{Result, tenants};
use crate::state::now_ms;

async fn hash(text: &str, salt: &str) -> Result<String> {
    if text.is_empty() || text.len() > password::MAX_BYTES {
        let message = format!("a password has 1 to {} bytes", password::MAX_BYTES);
        return Err(AdminError::invalid(message));
    }
    Ok(password::hash(text.as_bytes(), salt).await)
}

pub async fn first_hashes(new: &NewTenant) -> Result<PasswordHashes> {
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
            created_ms: now_ms(),
            expires_ms: None,
        };
        hashes.credentials.retain(|credential| credential.name != main.name);
        hashes.credentials.insert(0, main);
    }
    Ok(hashes)
}

impl Meta {
    pub(super) async fn hash(&self, tenant: &str, text: Option<&str>) -> Result<Option<Hashed>> {
        let Some(text) = text else { return Ok(None) };
        let salt = tenants::find(&self.map(), tenant)?.salt.clone();
        Ok(Some(Hashed { hash: hash(text, &salt).await?, salt }))
    }
}
