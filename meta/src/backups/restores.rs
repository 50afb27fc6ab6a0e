//! The record of restores that have begun and not finished. The command line does the loading.
//!
//! Invariant: a tenant that is half restored is not backed up. Such a backup would count as its
//! newest, and push a good one out.

use roost_api::{AdminError, BackupOrigin, NewRestore, NewTenant, PasswordHashes, RestoreStatus};
use roost_proto::backup::Restore;
use roost_proto::cluster::Tenant;
use roost_tenancy::password;

use crate::edit::{Editor, Result, deleted, tenants};
use crate::state::Stored;

const MAX_BACKUP_NAME_BYTES: usize = 255;

pub fn expect_none(stored: &Stored, tenant: &Tenant) -> Result<()> {
    let restore = stored.control.backups.restores.iter().find(|it| it.tenant == tenant.id);
    restore.map_or(Ok(()), |Restore { backup, .. }| {
        Err(AdminError::conflict(format!(
            "the restore of {backup} into {name} has not finished; if it no longer runs, run it \
             again, or `roost backups abandon-restore {name}`",
            name = tenant.name
        )))
    })
}

pub fn describe_all(stored: &Stored) -> Vec<RestoreStatus> {
    let restores = stored.control.backups.restores.iter();
    restores.filter_map(|it| Some(describe(&stored.map.tenant(it.tenant)?.name, it))).collect()
}

fn describe(tenant: &str, restore: &Restore) -> RestoreStatus {
    let Restore { backup, made_tenant, .. } = restore.clone();
    RestoreStatus { tenant: tenant.into(), backup, made_tenant }
}

pub fn end(editor: &mut Editor, name: &str) -> Result<()> {
    let id = editor.find_tenant(name)?.id;
    editor.draft.control_mut().backups.restores.retain(|restore| restore.tenant != id);
    Ok(())
}

pub fn begin(editor: &mut Editor, name: &str, new: &NewRestore) -> Result<RestoreStatus> {
    if new.backup.len() > MAX_BACKUP_NAME_BYTES {
        return Err(AdminError::invalid("that is too long for the name of a backup"));
    }
    if let Some(tenant) = &new.tenant {
        let mut hashes = hashes(name, tenant)?;
        if new.origin.as_ref().is_some_and(|origin| needs_new_passwords(editor, name, origin)) {
            hashes = PasswordHashes { salt: password::new_salt(), credentials: Vec::new() };
        }
        tenants::create(editor, tenant, Some(hashes))?;
    }
    let tenant = editor.find_tenant(name)?.id;
    let restores = &mut editor.draft.control_mut().backups.restores;
    let earlier = restores.extract_if(.., |restore| restore.tenant == tenant).next();
    let made_tenant = new.tenant.is_some() || earlier.is_some_and(|earlier| earlier.made_tenant);
    let restore = Restore { tenant, backup: new.backup.clone(), made_tenant };
    Ok(describe(name, restores.push_mut(restore)))
}

/// A password belongs to one tenant. And of a tenant of its own that it has forgotten, the cluster
/// cannot tell which passwords were revoked.
fn needs_new_passwords(editor: &Editor, name: &str, origin: &BackupOrigin) -> bool {
    let is_own = origin.cluster == editor.map().cluster.to_string();
    origin.tenant != name || is_own && deleted::find(&editor.draft.control, name).is_none()
}

fn hashes(name: &str, tenant: &NewTenant) -> Result<PasswordHashes> {
    let is_plain = tenant.name == name && tenant.password.is_empty() && !tenant.dry_run;
    let hashes = tenant.hashes.clone().filter(|it| is_plain && password::is_salt(&it.salt));
    hashes.ok_or_else(|| {
        AdminError::invalid("a restore's tenant needs a backup's hashes, and takes no password")
    })
}
