//! Schedules as they are stored, and when each is due.

use std::path::Path;

use roost_api::{AdminError, HeldBackup, NewSchedule, ScheduleStatus};
use roost_backup::{Location, is_url};
use roost_proto::backup::Schedule;
use roost_runtime::clock::unix_ms;
use roost_runtime::random;

use crate::edit::{Editor, Result};
use crate::state::Stored;

const MIN_INTERVAL_MS: u64 = 1000;
const MAX_INTERVAL_MS: u64 = 366 * 86_400_000;
const MAX_LOCATION_BYTES: usize = 1024;

/// It doubles with each failure in a row.
const FIRST_RETRY_MS: u64 = 10_000;
const MAX_RETRY_MS: u64 = 3_600_000;

/// A time in the future counts as long past, or a clock that had jumped would stop the backups.
pub fn is_due(schedule: &Schedule, now_ms: u64) -> bool {
    let (since_ms, pause_ms) = match (&schedule.failures, &schedule.last_good) {
        (Some(failures), _) => {
            let pause_ms = FIRST_RETRY_MS << failures.count.saturating_sub(1).min(16);
            (failures.last_ms, pause_ms.min(MAX_RETRY_MS).min(schedule.every_ms))
        }
        (None, Some(good)) => (good.started_ms, schedule.every_ms),
        (None, None) => return true,
    };
    now_ms.abs_diff(since_ms) >= pause_ms
}

pub fn describe_all(stored: &Stored) -> Vec<ScheduleStatus> {
    let schedules = stored.control.backups.schedules.iter();
    schedules.filter_map(|it| Some(describe(&stored.map.tenant(it.tenant)?.name, it))).collect()
}

fn describe(tenant: &str, schedule: &Schedule) -> ScheduleStatus {
    let good = schedule.last_good.as_ref();
    let held = schedule.holds.iter().map(|hold| HeldBackup {
        name: hold.backup.clone(),
        keys: hold.keys,
        until_ms: hold.until_ms,
    });
    ScheduleStatus {
        tenant: tenant.into(),
        to: schedule.to.clone(),
        every_ms: schedule.every_ms,
        keep: schedule.keep,
        last_good: good.map(|good| good.name.clone()),
        age_ms: good.map(|good| unix_ms().saturating_sub(good.started_ms)),
        failure: schedule.failures.as_ref().map(|failures| failures.reason.clone()),
        held: held.collect(),
    }
}

pub fn remove(editor: &mut Editor, name: &str) -> Result<()> {
    let id = editor.find_tenant(name)?.id;
    let schedules = &mut editor.draft.control_mut().backups.schedules;
    let removed = schedules.extract_if(.., |schedule| schedule.tenant == id).next();
    removed.map(drop).ok_or_else(|| AdminError::not_found(format!("{name} has no schedule")))
}

/// Also tries the location out, so it blocks.
pub fn check(new: &NewSchedule) -> Result<()> {
    let flaw = if !(MIN_INTERVAL_MS..=MAX_INTERVAL_MS).contains(&new.every_ms) {
        "--every is between a second and a year"
    } else if new.keep == 0 {
        "--keep is at least 1"
    } else if new.to.len() > MAX_LOCATION_BYTES {
        "--to is too long"
    } else if !is_url(&new.to) && !Path::new(&new.to).is_absolute() {
        "the meta leader writes scheduled backups, so --to is an absolute path there, or a URL"
    } else {
        let prepared = Location::open(&new.to).and_then(|location| location.prepare());
        return prepared.map_err(|it| AdminError::invalid(format!("on the meta leader: {it}")));
    };
    Err(AdminError::invalid(flaw))
}

/// With another place it is a new schedule, which leaves the backups of the old one alone.
pub fn set(editor: &mut Editor, name: &str, new: &NewSchedule) -> Result<ScheduleStatus> {
    let tenant = editor.find_tenant(name)?.id;
    let created_ms = editor.draft.now_ms;
    let schedules = &mut editor.draft.control_mut().backups.schedules;
    let earlier = schedules.extract_if(.., |schedule| schedule.tenant == tenant).next();
    let base = earlier.filter(|earlier| earlier.to == new.to).unwrap_or_else(|| Schedule {
        tenant,
        id: random::u64(..),
        to: new.to.clone(),
        created_ms,
        ..Schedule::default()
    });
    let schedule = Schedule { every_ms: new.every_ms, keep: new.keep, failures: None, ..base };
    schedules.push(schedule.clone());
    schedules.sort_by_key(|schedule| schedule.tenant);
    Ok(describe(name, &schedule))
}

#[cfg(test)]
mod tests {
    use roost_proto::backup::{Failures, GoodBackup};

    use super::*;

    const DAY_MS: u64 = 86_400_000;

    #[test]
    fn a_backup_is_due_at_once_then_by_its_interval_and_sooner_after_a_failure() {
        let now_ms = 100 * DAY_MS;
        let mut schedule = Schedule { every_ms: DAY_MS, ..Schedule::default() };
        assert!(is_due(&schedule, now_ms));

        schedule.last_good = Some(GoodBackup { started_ms: now_ms, ..GoodBackup::default() });
        assert!(!is_due(&schedule, now_ms + DAY_MS - 1) && is_due(&schedule, now_ms + DAY_MS));
        assert!(!is_due(&schedule, now_ms - 1000) && is_due(&schedule, now_ms - 2 * DAY_MS));

        for (count, pause_ms) in [(1, 10_000), (3, 40_000), (u32::MAX, MAX_RETRY_MS)] {
            schedule.failures = Some(Failures { count, last_ms: now_ms, ..Failures::default() });
            assert!(!is_due(&schedule, now_ms + pause_ms - 1), "{count}");
            assert!(is_due(&schedule, now_ms + pause_ms), "{count}");
        }
    }
}
