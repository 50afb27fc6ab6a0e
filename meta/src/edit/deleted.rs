//! What the cluster remembers of deleted tenants, so that a restore revives no password.
//!
//! It lists the passwords that were still in force, and not those that were revoked. So a tenant's
//! record does not grow with its rotations, and an unlisted password stays out.
//!
//! Invariant: a record holds only digests of hashes and of the salt. Without the salt, no guess at
//! a password can be checked against it.

use roost_api::HashedCredential;
use roost_proto::cluster::{Credential, Tenant};
use roost_proto::meta::{ControlState, DeletedCredential, DeletedTenant};
use sha2::{Digest, Sha256};

use super::credentials;
use crate::state::Draft;

/// Of all records together. One without any counts as one.
const MAX_REMEMBERED_CREDENTIALS: usize = 512;

const DIGEST_BYTES: usize = 16;

fn digest(text: &str) -> Vec<u8> {
    Sha256::digest(text)[..DIGEST_BYTES].to_vec()
}

pub fn find<'a>(control: &'a ControlState, name: &str) -> Option<&'a DeletedTenant> {
    control.deleted_tenants.iter().find(|deleted| deleted.name == name)
}

/// The record replaces any earlier one of that name, and the oldest make room for it.
pub fn remember(draft: &mut Draft, tenant: &Tenant) {
    let in_force = credentials::export(tenant, draft.now_ms).credentials.into_iter();
    let credentials = in_force.map(|credential| DeletedCredential {
        name: credential.name,
        digest: digest(&credential.hash).into(),
        read_only: credential.read_only,
        expires_ms: credential.expires_ms,
    });
    let records = &mut draft.control_mut().deleted_tenants;
    records.retain(|earlier| earlier.name != tenant.name);
    records.push(DeletedTenant {
        name: tenant.name.clone(),
        salt_digest: digest(&tenant.salt).into(),
        credentials: credentials.collect(),
    });
    let weight = |record: &DeletedTenant| record.credentials.len().max(1);
    while records.iter().map(weight).sum::<usize>() > MAX_REMEMBERED_CREDENTIALS {
        records.remove(0);
    }
}

/// Takes from a new tenant those of its `restored` credentials that the cluster knows to have
/// ended, or to be another tenant's. The others get no more rights or time than they last had.
pub fn withhold(draft: &Draft, tenant: &mut Tenant, restored: &[HashedCredential]) {
    let record = find(&draft.control, &tenant.name);
    let salt_digest = digest(&tenant.salt);
    let is_of_another = draft.map.tenants.iter().any(|other| other.salt == tenant.salt)
        || draft.control.deleted_tenants.iter().any(|other| other.salt_digest == salt_digest);
    if record.is_none() && !is_of_another {
        return;
    }
    let is_restored =
        |it: &mut Credential| restored.iter().any(|old| it.hash.as_ref() == Some(&old.hash));
    let candidates: Vec<_> = tenant.credentials.extract_if(.., is_restored).collect();
    for last in record.iter().flat_map(|record| &record.credentials) {
        let is_same =
            |it: &&Credential| it.hash.as_ref().is_some_and(|it| last.digest == digest(it));
        let Some(old) = candidates.iter().find(is_same) else { continue };
        let credential = Credential {
            name: last.name.clone(),
            read_only: old.read_only || last.read_only,
            expires_ms: old.expires_ms.into_iter().chain(last.expires_ms).min(),
            ..old.clone()
        };
        let is_taken = tenant.credentials.iter().any(|it| it.name == credential.name);
        if !is_taken && !credential.has_expired(draft.now_ms) {
            tenant.credentials.push(credential);
        }
    }
}

#[cfg(test)]
mod tests {

    use prost::Message;

    use super::*;
    use crate::state::Stored;

    fn draft_at(now_ms: u64) -> Draft {
        Draft::new(Stored::default(), now_ms)
    }

    fn credential(name: &str, password: &str) -> Credential {
        let hash = Some(format!("hash of {password}"));
        Credential { name: name.into(), hash, ..Credential::default() }
    }

    fn tenant(name: &str, credentials: &[Credential]) -> Tenant {
        let salt = format!("salt of {name}");
        let credentials = credentials.to_vec();
        Tenant { name: name.into(), salt, credentials, ..Tenant::default() }
    }

    fn restore(draft: &Draft, backup: &Tenant, name: &str) -> Vec<Credential> {
        let mut new = Tenant { name: name.into(), ..backup.clone() };
        withhold(draft, &mut new, &credentials::export(backup, 0).credentials);
        new.credentials
    }

    #[test]
    fn a_password_comes_back_only_on_the_terms_that_it_last_had() {
        let names = ["main", "revoked", "limited", "kept"];
        let backup = tenant("shop", &names.map(|name| credential(name, name)));
        let mut draft = draft_at(100);
        assert_eq!(restore(&draft, &backup, "shop"), backup.credentials, "nothing is known");

        let last = [
            credential("kept", "kept"),
            Credential { read_only: true, ..credential("limited", "limited") },
            Credential { expires_ms: Some(200), ..credential("main.old", "main") },
            credential("main", "newer"),
        ];
        remember(&mut draft, &tenant("shop", &last));
        assert_eq!(restore(&draft, &backup, "shop"), last[..3]);
        draft.now_ms = 200;
        assert_eq!(restore(&draft, &backup, "shop"), last[..2]);
        assert_eq!(restore(&draft, &backup, "copy"), []);

        let stored = draft.control.encode_to_vec().escape_ascii().to_string();
        assert!(!stored.contains("hash of") && !stored.contains("salt of"), "{stored}");
    }

    #[test]
    fn the_oldest_records_make_room() {
        let mut draft = draft_at(0);
        let credentials = [credential("main", "a"), credential("reports", "b")];
        for number in 0..1000 {
            remember(&mut draft, &tenant(&format!("t{number}"), &credentials));
        }
        assert_eq!(draft.control.deleted_tenants.len(), MAX_REMEMBERED_CREDENTIALS / 2);
        assert!(find(&draft.control, "t999").is_some() && find(&draft.control, "t0").is_none());
    }
}
