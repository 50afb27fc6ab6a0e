//! Listing and verifying backups.

use anyhow::{Context, Result, ensure};
use roost_backup::{Amount, Backup, Listed, Location, State};
use roost_import::{Session, check, check_for};
use serde::Serialize;

use super::flags::Selection;
use crate::import::{amount_of, with_progress};
use crate::manage::Connection;
use crate::terminal::{or_dash, table, word};
use crate::units::show_size;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
enum Condition {
    Complete,
    Verified,
    Incomplete,
    Unusable,
}

#[derive(Serialize)]
pub struct Report {
    name: String,
    state: Condition,
    problem: Option<String>,
    #[serde(flatten)]
    contents: Option<Contents>,
}

#[derive(Serialize)]
struct Contents {
    /// For `--from`.
    location: String,
    tenant: String,
    cluster: String,
    started_ms: u64,
    parts: usize,
    keys: u64,
    bytes: u64,
}

impl Report {
    pub fn of(backup: &Backup) -> Self {
        let manifest = &backup.manifest;
        let contents = Contents {
            location: backup.place(),
            tenant: manifest.tenant.name.clone(),
            cluster: manifest.tenant.cluster.clone(),
            started_ms: manifest.started_ms,
            parts: manifest.parts.len(),
            keys: manifest.keys(),
            bytes: manifest.total(|part| part.file_bytes),
        };
        let name = manifest.name.clone();
        Self { name, state: Condition::Complete, problem: None, contents: Some(contents) }
    }
}

pub fn list(selection: &Selection, connection: &Connection) -> Result<()> {
    let reports = inspect(selection, Condition::Complete, |backup| Ok(backup.check_sizes()?))?;
    connection.show(&reports, |reports| for_people(reports))
}

pub fn verify_all(selection: &Selection, connection: &Connection) -> Result<()> {
    let reports =
        inspect(selection, Condition::Verified, |backup| verify(backup, None, false).map(drop))?;
    connection.show(&reports, |reports| for_people(reports))?;
    let count = |state| reports.iter().filter(|report| report.state == state).count();
    let unusable = count(Condition::Unusable);
    ensure!(unusable == 0, "{unusable} of these backups cannot be restored");
    ensure!(count(Condition::Verified) > 0, "there is no complete backup to verify");
    Ok(())
}

/// Reads all of it as a restore would; with a session, against its cluster's limits. Returns
/// what a restore would load.
pub fn verify(backup: &Backup, session: Option<&Session>, may_skip: bool) -> Result<Amount> {
    backup.check_sizes()?;
    with_progress("Verifying", backup.manifest.total(|part| part.dump.rdb_bytes), |progress| {
        let mut total = Amount::default();
        for part in &backup.manifest.parts {
            let place = backup.place_of(part);
            let file = backup.open(part)?;
            let survey = match session {
                Some(session) => check_for(file, session, progress),
                None => check(file, progress),
            };
            let survey = survey.with_context(|| format!("{place} is damaged or cannot be read"))?;
            total.keys += survey.keys;
            total.bytes += amount_of(&survey).bytes.min(part.dump.stored_bytes);
            if may_skip && survey.skipped > 0 {
                continue;
            }
            survey.expect_all_supported()?;
            let found = survey.keys + survey.expired;
            let wanted = part.dump.keys;
            ensure!(found == wanted, "{place} has {found} keys to restore instead of {wanted}");
        }
        Ok(total)
    })
}

/// A complete backup is `passed` if `test` finds no fault with it.
fn inspect(
    selection: &Selection,
    passed: Condition,
    test: impl Fn(&Backup) -> Result<()>,
) -> Result<Vec<Report>> {
    let location = Location::open(&selection.location)?;
    let report = |Listed { name, state }| {
        let (state, problem, contents) = match state {
            State::Incomplete => (Condition::Incomplete, None, None),
            State::Unreadable(error) => (Condition::Unusable, Some(error.to_string()), None),
            State::Complete(backup) => {
                let problem = test(&backup).err().map(|error| format!("{error:#}"));
                let state = if problem.is_none() { passed } else { Condition::Unusable };
                (state, problem, Report::of(&backup).contents)
            }
        };
        Report { name, state, problem, contents }
    };
    Ok(location.list(selection.tenant.as_deref())?.into_iter().map(report).collect())
}

fn for_people(reports: &[Report]) -> String {
    if reports.is_empty() {
        return "There are no backups.".into();
    }
    let rows = reports.iter().map(|Report { name, state, contents, .. }| {
        let figure = |of: fn(&Contents) -> String| or_dash(contents.as_ref().map(of));
        let keys = figure(|it| it.keys.to_string());
        let size = figure(|it| show_size(it.bytes));
        [name.clone(), word(state), keys, size, figure(|it| it.parts.to_string())]
    });
    let problems = reports.iter().filter_map(|report| report.problem.as_ref());
    let table = table(["BACKUP", "STATE", "KEYS", "SIZE", "PARTS"], rows);
    problems.fold(table, |text, problem| format!("{text}\n\n{problem}"))
}
