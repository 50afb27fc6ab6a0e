//! The meta leader takes the backups that are due.
//!
//! 1. It deletes what the schedule's earlier attempts left unfinished.
//! 2. It takes a backup and reads it back, unless it can now read one that an earlier attempt took.
//! 3. It stores that as the last good one, which only a leader can.
//! 4. It stores the [`holds`], and only then deletes the oldest.
//!
//! Nothing else is stored, so a new leader finds the backup still due and starts at 1.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::time::Duration;

use roost_api::{AdminError, DumpQuery, Piece, Pieces};
use roost_backup::{Error, Location, Manifest, Scheduled, Source, surplus};
use roost_proto::TenantId;
use roost_proto::backup::{Failures, GoodBackup, Schedule};
use roost_runtime::clock::unix_ms;
use roost_runtime::task::spawn;
use roost_runtime::thread::in_background;
use roost_runtime::time::next_tick;
use tokio::runtime::Handle;
use tokio::task::JoinHandle;

use super::{definition, holds, relay, schedules};
use crate::edit::{Editor, Reason};
use crate::handle::MetaHandle;

const INTERVAL: Duration = Duration::from_secs(1);
const CONCURRENT_BACKUPS: usize = 4;
const MAX_REASON_CHARS: usize = 500;

pub async fn run(meta: Arc<MetaHandle>) {
    let mut running: HashMap<TenantId, JoinHandle<()>> = HashMap::new();
    loop {
        next_tick(INTERVAL).await;
        running.retain(|_, job| !job.is_finished());
        let Some(term) = meta.group.leading_term() else { continue };
        forget_deleted_tenants(&meta).await;
        let control = meta.stored().control;
        let now_ms = unix_ms();
        let is_due = |it: &&Schedule| schedules::is_due(it, now_ms);
        let mut due: Vec<_> = control.backups.schedules.iter().filter(is_due).collect();
        due.sort_by_key(|it| {
            let failed_ms = it.failures.as_ref().map(|failures| failures.last_ms);
            failed_ms.or(it.last_good.as_ref().map(|good| good.started_ms))
        });
        for schedule in due {
            if running.len() < CONCURRENT_BACKUPS && !running.contains_key(&schedule.tenant) {
                let runtime = Handle::current();
                let job = Job { meta: meta.clone(), term, schedule: schedule.clone(), runtime };
                running.insert(schedule.tenant, spawn(Arc::new(job).run()));
            }
        }
    }
}

/// Their backups stay.
async fn forget_deleted_tenants(meta: &MetaHandle) {
    let stored = meta.stored();
    let schedules = stored.control.backups.schedules.iter().map(|it| it.tenant);
    let tenants = schedules.chain(stored.control.backups.restores.iter().map(|it| it.tenant));
    let deleted: Vec<_> = tenants.filter(|&id| stored.map.tenant(id).is_none()).collect();
    if !deleted.is_empty() {
        let forget = meta.change(|editor| {
            let backups = &mut editor.draft.control_mut().backups;
            backups.schedules.retain(|schedule| !deleted.contains(&schedule.tenant));
            backups.restores.retain(|restore| !deleted.contains(&restore.tenant));
        });
        forget.await;
    }
}

struct Job {
    meta: Arc<MetaHandle>,
    term: u64,
    schedule: Schedule,
    runtime: Handle,
}

impl Job {
    async fn run(self: Arc<Self>) {
        // Its copy of the schedule may be from before the last leader's last backup.
        if self.meta.confirm_leadership().await != Some(self.term)
            || !self.meta.stored().control.backups.schedules.contains(&self.schedule)
        {
            return;
        }
        let job = self.clone();
        let taken = in_background(move || job.take()).await;
        match taken {
            _ if !self.is_wanted() => {}
            Ok(manifest) => {
                let record =
                    self.meta.try_change(|it| self.record_success(it, &manifest).ok_or(()));
                if let Ok((_, keep)) = record.await {
                    self.prune(manifest.name, keep).await;
                }
            }
            Err(error) => {
                drop(self.meta.try_change(|it| self.record_failure(it, &error).ok_or(())).await)
            }
        }
    }

    /// Blocks.
    fn take(&self) -> Result<Manifest, Error> {
        let stored = self.meta.stored();
        let id = self.schedule.id;
        let tenant = stored.map.tenant(self.schedule.tenant).ok_or_else(unwanted)?;
        let tenant = definition::of(&stored, tenant)?;
        let location = Location::open(&self.schedule.to)?;
        location.prepare()?;
        // Storage credentials that may write but not delete must still get their backup.
        if let Err(error) = location.delete_abandoned(id) {
            tracing::warn!("cannot delete an unfinished backup: {error}");
        }
        if self.schedule.failures.is_some() {
            let now_ms = unix_ms();
            let good_ms = self.schedule.last_good.as_ref().map_or(0, |good| good.started_ms);
            let since_ms = good_ms.max(now_ms.saturating_sub(self.schedule.every_ms));
            if let Some(manifest) = location.read_back(id, since_ms + 1..=now_ms)? {
                return Ok(manifest);
            }
        }
        let backup = location.take(self, tenant, Some(id), &AtomicU64::new(0))?;
        backup.verify_or_delete()
    }

    fn is_wanted(&self) -> bool {
        let control = self.meta.stored().control;
        self.meta.group.leading_term() == Some(self.term)
            && control.backups.schedules.iter().any(|it| it.id == self.schedule.id)
    }

    fn stored_schedule<'a>(&self, editor: &'a mut Editor) -> Option<&'a mut Schedule> {
        editor.draft.control_mut().backups.schedules.iter_mut().find(|it| it.id == self.schedule.id)
    }

    /// Returns how many backups are to be kept now.
    fn record_success(&self, editor: &mut Editor, manifest: &Manifest) -> Option<u32> {
        let name = manifest.name.clone();
        let started_ms = manifest.started_ms;
        let what = format!("took backup {name} in {}", self.schedule.to);
        let why = Reason::new("it was due")
            .with("keys", manifest.keys())
            .with("bytes", manifest.total(|part| part.file_bytes))
            .with("duration_ms", editor.draft.now_ms.saturating_sub(started_ms));
        editor.record("backup", Some(self.schedule.tenant), what, why);
        let schedule = self.stored_schedule(editor)?;
        schedule.last_good = Some(GoodBackup { name, started_ms });
        schedule.failures = None;
        Some(schedule.keep)
    }

    fn record_failure(&self, editor: &mut Editor, error: &Error) -> Option<()> {
        let reason = reason_of(error);
        let last_ms = editor.draft.now_ms;
        let what = format!("could not take a backup in {}", self.schedule.to);
        editor.record("backup-failed", Some(self.schedule.tenant), what, Reason::new(&reason));
        let failures = &mut self.stored_schedule(editor)?.failures;
        let count = failures.as_ref().map_or(0, |earlier| earlier.count).saturating_add(1);
        *failures = Some(Failures { count, last_ms, reason });
        Some(())
    }

    /// Returns the backups that stay whatever their age.
    fn record_holds(&self, editor: &mut Editor, backups: &[Scheduled]) -> Option<Vec<String>> {
        let now_ms = editor.draft.now_ms;
        let schedule = self.stored_schedule(editor)?;
        let held = holds::update(&schedule.holds, backups, now_ms);
        let earlier = std::mem::replace(&mut schedule.holds, held.clone());
        for hold in held.iter().filter(|hold| !earlier.contains(hold)) {
            let what = format!("hold backup {} for {} days", hold.backup, holds::HOLD_DAYS);
            let why = Reason::new("over half of the tenant's data has gone since");
            let why = why.with("keys", hold.keys).with("bytes", hold.bytes);
            editor.record("backup", Some(self.schedule.tenant), what, why);
        }
        let in_use = editor.draft.control.backups.restores.iter().map(|it| it.backup.clone());
        Some(held.into_iter().map(|hold| hold.backup).chain(in_use).collect())
    }

    /// One listing decides both what is held and what goes, so a backup that it missed stays.
    async fn delete_surplus(&self, good: &str, keep: u32) -> Result<Vec<String>, Error> {
        let Schedule { id, to, .. } = self.schedule.clone();
        let place = to.clone();
        let backups = in_background(move || Location::open(&place)?.scheduled(id)).await?;
        let record = self.meta.try_change(|editor| self.record_holds(editor, &backups).ok_or(()));
        let Ok((_, spared)) = record.await else { return Ok(Vec::new()) };
        let names = surplus(&backups, good, keep, &spared);
        in_background(move || {
            let location = Location::open(&to)?;
            names.iter().try_for_each(|name| location.delete(name)).map(|()| names)
        })
        .await
    }

    async fn prune(&self, good: String, keep: u32) {
        let pruned = self.delete_surplus(&good, keep).await;
        let (kind, what, reason) = match pruned.as_deref() {
            Ok([]) => return,
            Ok([name]) => ("backup", format!("deleted backup {name}"), format!("{keep} are kept")),
            Ok(names @ [.., newest]) => {
                let what = format!("deleted {} backups, up to {newest}", names.len());
                ("backup", what, format!("{keep} are kept"))
            }
            Err(error) => {
                ("backup-failed", "could not delete old backups".into(), reason_of(error))
            }
        };
        let tenant = Some(self.schedule.tenant);
        self.meta.change(|editor| _ = editor.record(kind, tenant, what, Reason::new(reason))).await;
    }
}

impl Source for Job {
    fn dump(&self, query: DumpQuery) -> Pieces<'_> {
        let mut pieces = relay::start(self.meta.clone(), &self.runtime, query);
        Box::new(std::iter::from_fn(move || {
            let piece = pieces.blocking_recv()?;
            Some(if self.is_wanted() { piece } else { Piece::Error(unwanted()) })
        }))
    }
}

fn unwanted() -> AdminError {
    AdminError::conflict("the schedule is gone, or another member leads")
}

fn reason_of(error: &Error) -> String {
    error.to_string().chars().take(MAX_REASON_CHARS).collect()
}
