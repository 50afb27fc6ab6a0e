//! Backups, their schedules, and restores.

mod dump;

use std::ops::Range;

pub use dump::{DumpQuery, DumpSummary, KEEPALIVE_INTERVAL, Piece, Pieces};
use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::{AdminError, Client, NewTenant, PasswordHashes, SettingsChange, TableStatus};

/// All that a backup needs of a tenant besides its data. It is stored in manifests, so a change to
/// it or to its parts is a change of their format.
#[derive(Clone, Serialize, Deserialize)]
pub struct TenantDefinition {
    pub cluster: String,
    pub id: u64,
    pub name: String,
    pub pool: String,
    pub sharded: bool,
    /// The slots of each.
    pub partitions: Vec<Range<u32>>,
    pub settings: SettingsChange,
    pub tables: Vec<TableStatus>,
    pub credentials: PasswordHashes,
}

#[derive(Clone, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct NewSchedule {
    /// An absolute path on the meta leader, or an `s3://` URL.
    pub to: String,
    pub every_ms: u64,
    pub keep: u32,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct BackupStatus {
    pub schedules: Vec<ScheduleStatus>,
    /// Those that have begun and not finished.
    pub restores: Vec<RestoreStatus>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ScheduleStatus {
    pub tenant: String,
    pub to: String,
    pub every_ms: u64,
    pub keep: u32,
    pub last_good: Option<String>,
    /// Since that backup began.
    pub age_ms: Option<u64>,
    /// Of the last attempt.
    pub failure: Option<String>,
    /// Backups from before a large loss of data, which stay beyond `keep`.
    pub held: Vec<HeldBackup>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct HeldBackup {
    pub name: String,
    pub keys: u64,
    /// Since 1970. It goes with the first backup after that.
    pub until_ms: u64,
}

#[derive(Clone, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct NewRestore {
    pub backup: String,
    /// Is created together with the restore's record.
    pub tenant: Option<NewTenant>,
    /// Decides which of the hashes in `tenant` it may have.
    pub origin: Option<BackupOrigin>,
}

/// The tenant that a backup was taken of.
#[derive(Clone, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct BackupOrigin {
    pub cluster: String,
    pub tenant: String,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct RestoreStatus {
    pub tenant: String,
    pub backup: String,
    /// So the tenant is still to get the backup's settings.
    pub made_tenant: bool,
}

impl Client {
    pub fn tenant_definition(&self, tenant: &str) -> Result<TenantDefinition, AdminError> {
        self.get(&["tenants", tenant, "definition"])
    }

    pub fn backup_status(&self) -> Result<BackupStatus, AdminError> {
        self.get(&["backups"])
    }

    /// Replaces the tenant's schedule, if it has one.
    pub fn schedule_backups(
        &self,
        tenant: &str,
        schedule: &NewSchedule,
    ) -> Result<ScheduleStatus, AdminError> {
        self.post(&["tenants", tenant, "schedule"], schedule)
    }

    pub fn unschedule_backups(&self, tenant: &str) -> Result<Value, AdminError> {
        self.delete(&["tenants", tenant, "schedule"])
    }

    /// The tenant is not backed up until [`Client::end_restore`].
    pub fn begin_restore(
        &self,
        tenant: &str,
        restore: &NewRestore,
    ) -> Result<RestoreStatus, AdminError> {
        self.post(&["tenants", tenant, "restore"], restore)
    }

    pub fn end_restore(&self, tenant: &str) -> Result<Value, AdminError> {
        self.delete(&["tenants", tenant, "restore"])
    }
}
