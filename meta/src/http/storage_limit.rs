//! Asks for confirmation before a tenant gets a storage limit below what it stores.
//!
//! Invariant: a size that is not known counts as too large. Reports lag behind writes, so a size is
//! known only from reports that were sent after the request came, unless it is far below the limit.

use std::time::Duration;

use bytesize::ByteSize;
use roost_api::{AdminError, SettingsChange};
use roost_proto::cluster::Tenant;
use roost_proto::cluster::scaling::Mode;
use roost_redis::Eviction;
use roost_runtime::clock::unix_ms;
use roost_runtime::time::Instant;

use crate::edit::{Result, settings};
use crate::handle::MetaHandle;
use crate::observed::Health;

/// A heartbeat that arrives this long after a write counts it. Nodes refresh reports every 200 ms.
const REPORT_DELAY: Duration = Duration::from_millis(500);
const REPORT_PATIENCE: Duration = Duration::from_secs(5);

/// More than a partition takes in between two heartbeats.
const UNREPORTED_BYTES: u64 = 512 << 20;

/// The keys that an eviction policy may delete.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Evictable {
    Nothing,
    KeysWithTtl,
    AnyKey,
}

/// The settings that decide how much a tenant may store, and what happens beyond that.
#[derive(Clone, Copy)]
pub struct StorageRules {
    limit_bytes: Option<u64>,
    /// `--max-storage`, while the autoscaler acts on it.
    ceiling_bytes: Option<u64>,
    evictable: Evictable,
}

/// A bound that a change sets, or gives more keys to evict.
struct Bound {
    bytes: u64,
    is_ceiling: bool,
    /// One that is only raised can do no new harm, so it does not need the size to be known.
    is_stricter: bool,
}

impl StorageRules {
    pub fn of(tenant: &Tenant) -> Self {
        let limit_bytes = tenant.settings.storage_bytes;
        let scaling = tenant.scaling.filter(|it| it.mode() == Mode::On && limit_bytes.is_some());
        let evictable = match tenant.settings.eviction.as_deref().and_then(Eviction::named) {
            None | Some(Eviction::Never) => Evictable::Nothing,
            Some(policy) if policy.is_volatile() => Evictable::KeysWithTtl,
            Some(_) => Evictable::AnyKey,
        };
        Self { limit_bytes, ceiling_bytes: scaling.and_then(|it| it.storage.max), evictable }
    }

    /// The limit comes first, since it acts at once.
    fn changed_bounds(self, before: Self) -> impl Iterator<Item = Bound> {
        let evicts_more = self.evictable > before.evictable;
        let changed = |new: Option<u64>, old: Option<u64>, is_ceiling| {
            let bytes = new?;
            let is_stricter = evicts_more || old.is_none_or(|old| bytes < old);
            (evicts_more || new != old).then_some(Bound { bytes, is_ceiling, is_stricter })
        };
        let limit = changed(self.limit_bytes, before.limit_bytes, false);
        limit.into_iter().chain(changed(self.ceiling_bytes, before.ceiling_bytes, true))
    }
}

#[derive(Default)]
struct Contents {
    keys: u64,
    bytes: u64,
}

/// `None` unless the reports are recent enough to compare the tenant with `bound`.
fn measure(tenant: &Tenant, bound: &Bound, health: Health, asked: Instant) -> Option<Contents> {
    let mut contents = Contents::default();
    let mut unreported_bytes = 0;
    for partition in &tenant.partitions {
        let (leader, report) = health.leader(partition)?;
        // Just after a split, the map lacks the partition that has the other slots.
        if report.is_uncounted() || report.end_slot != partition.end_slot {
            return None;
        }
        contents.keys += report.keys;
        contents.bytes += report.bytes;
        if !health.observed.was_heard_since(leader, asked + REPORT_DELAY) {
            unreported_bytes += UNREPORTED_BYTES;
        }
    }
    (unreported_bytes == 0 || contents.bytes + unreported_bytes <= bound.bytes).then_some(contents)
}

/// Refuses the change that has made `tenant` what it is, if that needs confirmation.
pub fn check(before: StorageRules, tenant: &Tenant, health: Health, asked: Instant) -> Result<()> {
    let rules = StorageRules::of(tenant);
    for bound in rules.changed_bounds(before) {
        let contents = measure(tenant, &bound, health, asked);
        if contents.as_ref().map_or(bound.is_stricter, |it| it.bytes > bound.bytes) {
            let consequence = consequence(&tenant.name, &bound, rules.evictable, contents);
            return Err(AdminError::unconfirmed(consequence));
        }
    }
    Ok(())
}

fn consequence(
    name: &str,
    bound: &Bound,
    evictable: Evictable,
    contents: Option<Contents>,
) -> String {
    let show = |bytes| ByteSize(bytes).display().iec();
    let size = match &contents {
        Some(Contents { keys, bytes }) => format!("which stores {} in {keys} keys", show(*bytes)),
        None => "whose size is unknown since a partition has not reported".into(),
    };
    let limit = show(bound.bytes);
    if bound.is_ceiling {
        // The autoscaler never cuts a limit below what is stored.
        let effect = match evictable {
            Evictable::Nothing => "get OOM",
            Evictable::KeysWithTtl | Evictable::AnyKey => "evict other keys",
        };
        return format!(
            "let autoscaling lower the storage limit of {name}, {size}, toward {limit} until it is \
             full, so that writes that add data {effect}"
        );
    }
    let excess = contents.map_or("all that is above that".into(), |contents| {
        let bytes = contents.bytes - bound.bytes;
        format!("{} ({}%)", show(bytes), (bytes * 100).div_ceil(contents.bytes))
    });
    let effect = match evictable {
        Evictable::Nothing => "refuse its writes that add data while it stores more".into(),
        Evictable::KeysWithTtl => format!("delete keys with a TTL at once to free {excess}"),
        Evictable::AnyKey => format!("delete keys at once to free {excess}"),
    };
    format!("limit {name}, {size}, to {limit}, and {effect}")
}

/// Gives the reports that [`check`] will need time to come.
pub async fn wait_for_size(meta: &MetaHandle, name: &str, change: &SettingsChange, asked: Instant) {
    // If the change is wrong, it says so itself later.
    let Some(mut trial) = meta.map().tenant_named(name).cloned() else { return };
    let before = StorageRules::of(&trial);
    let Ok(()) = settings::change(&mut trial, change, unix_ms()) else { return };
    let after = StorageRules::of(&trial);
    let is_measured = |health: Health| {
        // The map of the moment, since a split may end meanwhile.
        meta.map().tenant(trial.id).is_none_or(|tenant| {
            after.changed_bounds(before).all(|it| measure(tenant, &it, health, asked).is_some())
        })
    };
    meta.wait_for(REPORT_PATIENCE, is_measured).await;
}
