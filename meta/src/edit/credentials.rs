//! A tenant's credentials.
//!
//! Invariant: no two share a hash, so a password has one set of rights. Expired ones count as
//! absent, and go with the next change.

use roost_api::{
    AdminError, CredentialChange, CredentialOutcome, CredentialStatus, HashedCredential,
    MAIN_CREDENTIAL, MAX_CREDENTIALS, PasswordHashes,
};
use roost_proto::cluster::{Credential, Tenant};
use roost_tenancy::password;

use super::{Editor, Result, check_name};

/// A hundred years, so that no deadline overflows.
const MAX_TERM_MS: u64 = 100 * 365 * 86_400_000;

/// A password, hashed before the change is planned because that is slow.
pub struct Hashed {
    pub salt: String,
    pub hash: String,
}

pub fn in_force(tenant: &Tenant, now_ms: u64) -> impl Iterator<Item = &Credential> {
    tenant.credentials.iter().filter(move |credential| !credential.has_expired(now_ms))
}

pub fn describe(credential: &Credential) -> CredentialStatus {
    CredentialStatus {
        name: credential.name.clone(),
        read_only: credential.read_only,
        has_password: credential.hash.is_some(),
        created_ms: credential.created_ms,
        expires_ms: credential.expires_ms,
    }
}

/// Leaves out a credential that has no password, so that no restored tenant is open.
pub fn export(tenant: &Tenant, now_ms: u64) -> PasswordHashes {
    let hashed = in_force(tenant, now_ms).filter_map(|credential| {
        let Credential { name, hash, read_only, created_ms, expires_ms } = credential.clone();
        Some(HashedCredential { name, hash: hash?, read_only, created_ms, expires_ms })
    });
    PasswordHashes { salt: tenant.salt.clone(), credentials: hashed.collect() }
}

/// Gives a new tenant its salt and credentials. Without `hashes`, it is open to loopback clients.
pub fn initialize(tenant: &mut Tenant, hashes: Option<PasswordHashes>, now_ms: u64) -> Result<()> {
    let Some(PasswordHashes { salt, credentials }) = hashes else {
        let name = MAIN_CREDENTIAL.into();
        tenant.salt = password::new_salt();
        tenant.credentials = vec![Credential { name, created_ms: now_ms, ..Credential::default() }];
        return Ok(());
    };
    tenant.salt = salt;
    for HashedCredential { name, hash, read_only, created_ms, expires_ms } in credentials {
        check_name("credential", &name)?;
        let is_plausible = created_ms.max(expires_ms.unwrap_or(0)) <= now_ms + MAX_TERM_MS;
        if !(password::is_hash(&hash) && is_plausible) {
            return Err(AdminError::invalid(format!("the hash of credential {name} is damaged")));
        }
        let hash = Some(hash);
        tenant.credentials.push(Credential { name, hash, read_only, created_ms, expires_ms });
    }
    tenant.credentials.retain(|credential| !credential.has_expired(now_ms));
    check(&tenant.credentials)
}

pub fn set(
    editor: &mut Editor,
    tenant: &str,
    name: &str,
    change: &CredentialChange,
    hashed: Option<Hashed>,
) -> Result<CredentialOutcome> {
    let tenant = editor.find_tenant(tenant)?;
    let now_ms = editor.draft.now_ms;
    if hashed.as_ref().is_some_and(|hashed| hashed.salt != tenant.salt) {
        return Err(AdminError::conflict("the tenant was replaced meanwhile; try again"));
    }
    let expires_in_ms = change.expires_in_ms.flatten();
    if expires_in_ms == Some(0) || expires_in_ms.max(change.overlap_ms) > Some(MAX_TERM_MS) {
        return Err(AdminError::invalid("a credential lasts between 1 ms and 100 years"));
    }
    let mut all: Vec<_> = in_force(tenant, now_ms).cloned().collect();
    let old = all.extract_if(.., |credential| credential.name == name).next();
    let mut new = match &old {
        Some(_) if change.must_be_new => {
            return Err(AdminError::conflict(format!(
                "{} has a credential {name}; `roost credential rotate` changes its password",
                tenant.name
            )));
        }
        Some(old) => old.clone(),
        None if hashed.is_none() || change.must_exist => return Err(not_found(tenant, name)),
        None => {
            check_name("credential", name)?;
            Credential { name: name.into(), ..Credential::default() }
        }
    };
    new.read_only = change.read_only.unwrap_or(new.read_only);
    if change.expires_in_ms.is_some() {
        new.expires_ms = expires_in_ms.map(|term_ms| now_ms + term_ms);
    }
    let hash = hashed.map(|hashed| hashed.hash).filter(|hash| new.hash.as_ref() != Some(hash));
    let is_new_password = hash.is_some();
    let mut previous = None;
    if is_new_password {
        new.hash = hash;
        new.created_ms = now_ms;
        // A rotation may be taken back during its overlap.
        all.retain(|it| it.hash != new.hash || !it.name.starts_with(&previous_prefix(name)));
        let overlap = old.as_ref().zip(change.overlap_ms.filter(|&overlap_ms| overlap_ms > 0));
        previous = overlap.map(|(old, overlap_ms)| outgoing(old, now_ms + overlap_ms, &all));
    }
    let outcome = CredentialOutcome {
        credential: describe(&new),
        previous: previous.as_ref().map(describe),
        is_new: old.is_none(),
        is_new_password,
        is_changed: old.as_ref() != Some(&new),
    };
    if outcome.is_changed {
        all.extend(previous.into_iter().chain([new]));
        check(&all)?;
        all.sort_by(|a, b| a.name.cmp(&b.name));
        let id = tenant.id;
        editor.tenant_mut(id).credentials = all;
    }
    Ok(outcome)
}

pub fn revoke(editor: &mut Editor, tenant: &str, name: &str) -> Result<()> {
    let tenant = editor.find_tenant(tenant)?;
    let now_ms = editor.draft.now_ms;
    // An expired one too, since a proxy's clock may be behind.
    if !tenant.credentials.iter().any(|credential| credential.name == name) {
        return Err(not_found(tenant, name));
    }
    let id = tenant.id;
    editor.tenant_mut(id).credentials.retain(|it| it.name != name && !it.has_expired(now_ms));
    Ok(())
}

/// Short enough to be a name, with a number after it.
fn previous_prefix(name: &str) -> String {
    format!("{name:.56}.old")
}

/// What a replaced password becomes until `ends_ms`.
fn outgoing(old: &Credential, ends_ms: u64, others: &[Credential]) -> Credential {
    let prefix = previous_prefix(&old.name);
    let mut names = [prefix.clone()].into_iter().chain((2..).map(|n| format!("{prefix}{n}")));
    let name = names.find(|name| *name != old.name && others.iter().all(|it| it.name != *name));
    Credential {
        name: name.expect("the names do not end"),
        expires_ms: Some(old.expires_ms.map_or(ends_ms, |own_ms| own_ms.min(ends_ms))),
        ..old.clone()
    }
}

fn check(all: &[Credential]) -> Result<()> {
    if all.len() > MAX_CREDENTIALS {
        let message = format!("a tenant has at most {MAX_CREDENTIALS} credentials; revoke one");
        return Err(AdminError::conflict(message));
    }
    for (position, later) in all.iter().enumerate() {
        let clashes = |it: &&Credential| it.hash == later.hash || it.name == later.name;
        if let Some(earlier) = all[..position].iter().find(clashes) {
            return Err(AdminError::conflict(format!(
                "credentials {} and {} each need a name and a password of their own",
                earlier.name, later.name
            )));
        }
    }
    Ok(())
}

fn not_found(tenant: &Tenant, name: &str) -> AdminError {
    AdminError::not_found(format!(
        "{} has no credential {name:?}; `roost credential list` shows them",
        tenant.name
    ))
}
