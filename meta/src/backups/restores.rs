//! The record of restores that have begun and not finished. The command line does the loading.
//!
//! Invariant: a tenant that is half restored is not backed up. Such a backup would count as its
//! newest, and push a good one out.

use roost_api::{AdminError, BackupOrigin, NewRestore, NewTenant, PasswordHashes, RestoreStatus};
use roost_proto::backup::Restore;
use roost_proto::cluster::Tenant;
use roost_tenancy::password;

use crate::Meta;
use crate::admin::record::Action;
use crate::plan::{Planner, Result, deleted, tenants};
use crate::state::Stored;

const MAX_BACKUP_NAME_BYTES: usize = 255;

pub fn expect_none(stored: &Stored, tenant: &Tenant) -> Result<()> {
    let restore = stored.ledger.backups.restores.iter().find(|it| it.tenant == tenant.id);
    restore.map_or(Ok(()), |Restore { backup, .. }| {
        Err(AdminError::conflict(format!(
            "the restore of {backup} into {name} has not finished; if it no longer runs, run it \
             again, or `roost backups abandon-restore {name}`",
            name = tenant.name
        )))
    })
}

pub fn describe_all(stored: &Stored) -> Vec<RestoreStatus> {
    let restores = stored.ledger.backups.restores.iter();
    restores.filter_map(|it| Some(describe(&stored.map.tenant(it.tenant)?.name, it))).collect()
}

fn describe(tenant: &str, restore: &Restore) -> RestoreStatus {
    let backup = restore.backup.clone();
    let made_tenant = restore.made_tenant;
    RestoreStatus { tenant: tenant.into(), backup, made_tenant }
}

impl Meta {
    pub(super) async fn begin_restore(
        &self,
        name: &str,
        new: &NewRestore,
    ) -> Result<RestoreStatus> {
        let target = if new.tenant.is_some() { "the new tenant " } else { "" };
        let action = Action::on_tenant(name, format!("restore {} into {target}{name}", new.backup));
        let (_, restore) = self.change_on_record(action, |it| begin(it, name, new)).await?;
        Ok(describe(name, &restore))
    }

    pub(super) async fn end_restore(&self, name: &str) -> Result<()> {
        let action = Action::on_tenant(name, format!("end the restore into {name}"));
        let end = |planner: &mut Planner| {
            let id = tenants::find(planner.map(), name)?.id;
            planner.draft.ledger_mut().backups.restores.retain(|restore| restore.tenant != id);
            Ok(())
        };
        self.change_on_record(action, end).await.map(drop)
    }
}

fn begin(planner: &mut Planner, name: &str, new: &NewRestore) -> Result<Restore> {
    if new.backup.len() > MAX_BACKUP_NAME_BYTES {
        return Err(AdminError::invalid("that is too long for the name of a backup"));
    }
    if let Some(tenant) = &new.tenant {
        let mut hashes = hashes(name, tenant)?;
        if new.origin.as_ref().is_some_and(|origin| needs_new_passwords(planner, name, origin)) {
            hashes = PasswordHashes { salt: password::new_salt(), credentials: Vec::new() };
        }
        tenants::create(planner, tenant, Some(hashes))?;
    }
    let tenant = tenants::find(planner.map(), name)?.id;
    let restores = &mut planner.draft.ledger_mut().backups.restores;
    let earlier = restores.extract_if(.., |restore| restore.tenant == tenant).next();
    let made_tenant = new.tenant.is_some() || earlier.is_some_and(|earlier| earlier.made_tenant);
    let restore = Restore { tenant, backup: new.backup.clone(), made_tenant };
    restores.push(restore.clone());
    Ok(restore)
}

/// A password belongs to one tenant. And of a tenant of its own that it has forgotten, the cluster
/// cannot tell which passwords were revoked.
fn needs_new_passwords(planner: &Planner, name: &str, origin: &BackupOrigin) -> bool {
    let is_own = origin.cluster == planner.map().cluster.to_string();
    origin.tenant != name || is_own && deleted::find(&planner.draft.ledger, name).is_none()
}

fn hashes(name: &str, tenant: &NewTenant) -> Result<PasswordHashes> {
    let is_plain = tenant.name == name && tenant.password.is_empty() && !tenant.dry_run;
    let hashes = tenant.hashes.clone().filter(|it| is_plain && password::is_salt(&it.salt));
    hashes.ok_or_else(|| {
        AdminError::invalid("a restore's tenant needs a backup's hashes, and takes no password")
    })
}
