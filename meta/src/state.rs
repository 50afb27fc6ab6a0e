//! What the meta group stores, and drafts of changes to it.

use std::sync::Arc;
use std::time::{SystemTime, UNIX_EPOCH};

use roost_proto::cluster::ClusterMap;
use roost_proto::meta::{Change, Decision, Event, Ledger, UsageHistory, UsageHour};
use roost_runtime::clock;

use crate::scaling::history;

/// A member that is further behind gets the whole map.
const KEPT_CHANGES: usize = 32;

pub fn unix_ms(time: SystemTime) -> u64 {
    time.duration_since(UNIX_EPOCH).map_or(0, |since| since.as_millis() as u64)
}

pub fn now_ms() -> u64 {
    unix_ms(clock::now())
}

#[derive(Clone, Default)]
pub struct Stored {
    /// Tells this state from any other.
    pub token: u64,
    pub map: Arc<ClusterMap>,
    pub ledger: Arc<Ledger>,
    pub usage: Arc<UsageHistory>,
    /// The latest that led to the map, oldest first. They are not kept on disk.
    pub changes: Vec<Arc<Change>>,
}

impl Stored {
    /// Returns the events to record. A decision that was made on any other state is ignored.
    pub fn apply(&mut self, decision: Decision) -> Vec<Event> {
        if decision.base_token != self.token {
            return Vec::new();
        }
        self.token = decision.token;
        if let Some(change) = decision.change {
            self.changes.drain(..self.changes.len().saturating_sub(KEPT_CHANGES - 1));
            self.changes.push(Arc::new(change.clone()));
            change.apply_to(Arc::make_mut(&mut self.map));
        }
        if let Some(ledger) = decision.ledger {
            self.ledger = Arc::new(ledger);
        }
        if let Some(hour) = decision.usage {
            history::append(Arc::make_mut(&mut self.usage), hour, &self.map);
        }
        decision.events
    }

    pub fn changes_since(&self, version: u64) -> Option<Vec<Change>> {
        let first = self.changes.iter().position(|change| change.base_version == version)?;
        Some(self.changes[first..].iter().map(|change| Change::clone(change)).collect())
    }
}

/// A state that is being edited. Nothing is copied until it is changed.
#[derive(Clone)]
pub struct Draft {
    base: Stored,
    pub map: Arc<ClusterMap>,
    pub ledger: Arc<Ledger>,
    pub events: Vec<Event>,
    /// To be added to the history.
    pub hour: Option<UsageHour>,
    /// The failpoints to pass once it is committed.
    pub crash_points: Vec<String>,
    pub now_ms: u64,
}

impl Draft {
    pub fn new(base: Stored, now: SystemTime) -> Self {
        let now_ms = unix_ms(now);
        let (map, ledger) = (base.map.clone(), base.ledger.clone());
        Self { base, map, ledger, events: Vec::new(), hour: None, crash_points: Vec::new(), now_ms }
    }

    /// The map, which from now on has the next version.
    pub fn map_mut(&mut self) -> &mut ClusterMap {
        let map = Arc::make_mut(&mut self.map);
        map.version = self.base.map.version + 1;
        map
    }

    pub fn ledger_mut(&mut self) -> &mut Ledger {
        Arc::make_mut(&mut self.ledger)
    }

    pub fn usage(&self) -> &UsageHistory {
        &self.base.usage
    }

    fn has_new_ledger(&self) -> bool {
        !Arc::ptr_eq(&self.ledger, &self.base.ledger) && self.ledger != self.base.ledger
    }

    pub fn is_changed(&self) -> bool {
        self.map.version != self.base.map.version
            || self.has_new_ledger()
            || !self.events.is_empty()
            || self.hour.is_some()
    }

    /// `None` if nothing was changed.
    pub fn decision(&self, token: u64) -> Option<Decision> {
        let map = &self.base.map;
        self.is_changed().then(|| Decision {
            base_token: self.base.token,
            token,
            change: (self.map.version != map.version).then(|| Change::between(map, &self.map)),
            ledger: self.has_new_ledger().then(|| Ledger::clone(&self.ledger)),
            events: self.events.clone(),
            usage: self.hour.clone(),
        })
    }
}
