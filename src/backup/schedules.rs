//! Scheduling backups, which the meta leader then takes.

use anyhow::Result;
use roost_api::{BackupStatus, NewSchedule};

use crate::manage::Connection;
use crate::terminal::{or_dash, table};
use crate::units::{show_age, show_milliseconds};

pub fn set(tenant: &str, schedule: &NewSchedule, connection: &Connection) -> Result<()> {
    connection.show(&connection.client().schedule_backups(tenant, schedule)?, |it| {
        format!(
            "{tenant} is backed up to {} every {}, and the last {} are kept. \
             See `roost backups status`.",
            it.to,
            show_milliseconds(it.every_ms),
            it.keep
        )
    })
}

pub fn remove(tenant: &str, connection: &Connection) -> Result<()> {
    connection.show(&connection.client().unschedule_backups(tenant)?, |_| {
        format!("{tenant} is no longer backed up. Its backups stay until you delete them.")
    })
}

pub fn status(connection: &Connection) -> Result<()> {
    connection.show(&connection.client().backup_status()?, for_people)
}

fn for_people(BackupStatus { schedules, restores }: &BackupStatus) -> String {
    let rows = schedules.iter().map(|it| {
        let every = show_milliseconds(it.every_ms);
        let age = or_dash(it.age_ms.map(show_age));
        let last_good = or_dash(it.last_good.as_ref());
        [it.tenant.clone(), it.to.clone(), every, it.keep.to_string(), last_good, age]
    });
    let table = if schedules.is_empty() {
        "No backups are scheduled.".into()
    } else {
        table(["TENANT", "TO", "EVERY", "KEEP", "LAST GOOD", "AGE"], rows)
    };
    let failures = schedules.iter().filter_map(|it| {
        Some(format!("The last backup of {} failed: {}", it.tenant, it.failure.as_ref()?))
    });
    let now_ms = roost_runtime::clock::unix_ms();
    let held = schedules.iter().flat_map(|it| &it.held).map(|it| {
        let days = it.until_ms.saturating_sub(now_ms).div_ceil(86_400_000);
        format!(
            "{} has {} keys from before a large loss of data, and is held for {days} more days.",
            it.name, it.keys
        )
    });
    let restores = restores
        .iter()
        .map(|it| format!("The restore of {} into {} has not finished.", it.backup, it.tenant));
    failures.chain(held).chain(restores).fold(table, |text, line| format!("{text}\n\n{line}"))
}
