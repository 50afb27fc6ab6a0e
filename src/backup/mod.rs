//! Backups, restores and exports.

mod flags;
mod inspect;
mod restore;
mod schedules;

use std::path::Path;

use anyhow::Result;
pub use flags::BackupCommand;
use flags::BackupsCommand;
use roost_backup::Location;

use crate::import::with_progress;
use crate::manage::{Connected, Connection};
use crate::units::show_size;

pub fn run(command: BackupCommand) -> Result<()> {
    match command {
        BackupCommand::Backup { tenant, to, connection } => back_up(&tenant, &to, &connection),
        BackupCommand::Restore(flags) => restore::run(&flags),
        BackupCommand::Export { tenant, file, connection } => export(&tenant, &file, &connection),
        BackupCommand::Backups(Connected { command, connection }) => match command {
            BackupsCommand::List(selection) => inspect::list(&selection, &connection),
            BackupsCommand::Verify(selection) => inspect::verify_all(&selection, &connection),
            BackupsCommand::Schedule { tenant, to, every, keep } => {
                let schedule = roost_api::NewSchedule { to, every_ms: every, keep };
                schedules::set(&tenant, &schedule, &connection)
            }
            BackupsCommand::Unschedule { tenant } => schedules::remove(&tenant, &connection),
            BackupsCommand::Status => schedules::status(&connection),
            BackupsCommand::AbandonRestore { tenant } => restore::abandon(&tenant, &connection),
        },
    }
}

fn back_up(name: &str, to: &str, connection: &Connection) -> Result<()> {
    let client = connection.client();
    let location = Location::open(to)?;
    let tenant = client.tenant_definition(name)?;
    let backup = with_progress("Backing up", client.tenant(name)?.bytes, |progress| {
        location.take(&client, tenant, None, &progress.bytes)
    })?;
    let keys = backup.manifest.keys();
    let size = backup.manifest.total(|part| part.file_bytes);
    connection.show(&inspect::Report::of(&backup), |_| {
        format!("Backed up {keys} keys of {name} to {} ({}).", backup.place(), show_size(size))
    })
}

fn export(name: &str, file: &Path, connection: &Connection) -> Result<()> {
    let client = connection.client();
    let id = client.tenant_definition(name)?.id;
    let exported = with_progress("Exporting", client.tenant(name)?.bytes, |progress| {
        roost_backup::export(&client, id, file, &progress.bytes)
    })?;
    connection.show(&exported, |it| {
        let size = show_size(it.bytes);
        format!("Exported {} keys of {name} to {} ({size}).", it.keys, file.display())
    })
}
