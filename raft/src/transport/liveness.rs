//! Pings between processes, which stand in for the heartbeats of all their sleeping groups.
//! They also tell whose writes each disk has no room for.

use std::collections::{HashMap, HashSet};
use std::hash::{BuildHasher, RandomState};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Weak};
use std::time::{Duration, SystemTime};

use parking_lot::Mutex;
use roost_proto::raft::call::Kind;
use roost_proto::raft::{Call, Plain, Pong};
use roost_proto::{MemberId, TenantId, next_tick};
use tokio::sync::Notify;
use tokio::time::timeout;

use super::Caller;
use crate::Host;

const PING_INTERVAL: Duration = Duration::from_millis(200);

/// Intervals without an answer are counted, not timed, so that a process that was itself frozen
/// does not take all of its peers for dead.
const MISSES_TO_BE_SILENT: u32 = 3;

pub struct Liveness {
    pub incarnation: u64,
    /// Some sleeping group may have a reason to wake.
    pub news: Notify,
    links: Arc<Caller>,
    is_enabled: AtomicBool,
    contacts: Mutex<HashMap<MemberId, Weak<Contact>>>,
    /// The members whose presence has changed.
    changes: Mutex<HashSet<MemberId>>,
    /// The disk has no room for some tenant, so the log keeps as little as it can.
    pub is_disk_full: AtomicBool,
    /// What peers are told: whether the disk is full for all, and for which tenants it is.
    disk: Mutex<(bool, Vec<TenantId>)>,
    /// Pinged for their disks, whether or not a group sleeps.
    watched: Mutex<Vec<Arc<Contact>>>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Presence {
    /// The first ping is under way.
    Unknown,
    /// It runs in this incarnation, and calls get through in both directions.
    Up(u64),
    Silent,
}

/// Another process, which is pinged for as long as this is held.
pub struct Contact {
    pub member: MemberId,
    heard: Mutex<Heard>,
}

#[derive(Default)]
struct Heard {
    last: Option<Pong>,
    misses: u32,
}

impl Contact {
    pub fn presence(&self) -> Presence {
        let heard = self.heard.lock();
        match &heard.last {
            _ if heard.misses >= MISSES_TO_BE_SILENT => Presence::Silent,
            Some(pong) if pong.has_lost_caller => Presence::Silent,
            Some(pong) => Presence::Up(pong.incarnation),
            None => Presence::Unknown,
        }
    }

    /// Stricter than being up: by the time that one process finds it silent, this holds on none.
    pub fn has_just_answered(&self) -> bool {
        self.heard.lock().misses < MISSES_TO_BE_SILENT - 1
    }
}

impl Host {
    /// While it is full for anyone, peers are told so and the log keeps as little as it can.
    pub fn set_disk_full(&self, is_full: bool, tenants_over_share: Vec<TenantId>) {
        let liveness = &self.transport.liveness;
        liveness.is_disk_full.store(is_full || !tenants_over_share.is_empty(), Ordering::Relaxed);
        *liveness.disk.lock() = (is_full, tenants_over_share);
    }

    pub fn watch_disks_of(&self, peers: HashSet<MemberId>) {
        let liveness = &self.transport.liveness;
        let contacts = peers.into_iter().map(|peer| liveness.contact(peer)).collect();
        *liveness.watched.lock() = contacts;
    }

    /// The peers whose disks are full for anyone, each with its last answer. One that has gone silent
    /// does not count: its groups go on without it.
    pub fn peers_with_full_disks(&self) -> Vec<(MemberId, Pong)> {
        let if_full = |contact: &Arc<Contact>| {
            let heard = contact.heard.lock();
            let pong = heard.last.as_ref().filter(|_| heard.misses < MISSES_TO_BE_SILENT)?;
            let is_full = pong.is_disk_full || !pong.tenants_over_share.is_empty();
            is_full.then(|| (contact.member, pong.clone()))
        };
        self.transport.liveness.watched.lock().iter().filter_map(if_full).collect()
    }
}

impl Liveness {
    pub fn new(links: Arc<Caller>) -> Self {
        Self {
            incarnation: RandomState::new().hash_one(SystemTime::now()),
            news: Notify::new(),
            links,
            is_enabled: false.into(),
            contacts: Mutex::default(),
            changes: Mutex::default(),
            is_disk_full: false.into(),
            disk: Mutex::default(),
            watched: Mutex::default(),
        }
    }

    pub fn enable(&self) {
        self.is_enabled.store(true, Ordering::Relaxed);
    }

    pub fn is_enabled(&self) -> bool {
        self.is_enabled.load(Ordering::Relaxed)
    }

    pub fn contact(self: &Arc<Self>, member: MemberId) -> Arc<Contact> {
        let mut contacts = self.contacts.lock();
        contacts.get(&member).and_then(Weak::upgrade).unwrap_or_else(|| {
            let contact = Arc::new(Contact { member, heard: Mutex::default() });
            contacts.insert(member, Arc::downgrade(&contact));
            tokio::spawn(self.clone().keep_pinging(member, Arc::downgrade(&contact)));
            contact
        })
    }

    pub fn has_changes(&self) -> bool {
        !self.changes.lock().is_empty()
    }

    pub fn take_changes(&self) -> HashSet<MemberId> {
        std::mem::take(&mut self.changes.lock())
    }

    pub fn answer_ping(&self, caller: MemberId) -> Pong {
        let contact = self.contacts.lock().get(&caller).and_then(Weak::upgrade);
        let has_lost_caller =
            contact.is_some_and(|contact| contact.heard.lock().misses >= MISSES_TO_BE_SILENT);
        let (is_disk_full, tenants_over_share) = self.disk.lock().clone();
        Pong { incarnation: self.incarnation, has_lost_caller, is_disk_full, tenants_over_share }
    }

    async fn keep_pinging(self: Arc<Self>, member: MemberId, contact: Weak<Contact>) {
        let ping = Call { kind: Some(Kind::Ping(Plain {})), ..Call::default() };
        while let Some(contact) = contact.upgrade() {
            // One at a time. The link fails it in the end if the connection is dead.
            let mut call = std::pin::pin!(self.links.call(member, ping.clone()));
            let answer = loop {
                match timeout(PING_INTERVAL, &mut call).await {
                    Ok(answer) => break answer,
                    Err(_) => self.record(&contact, None),
                }
            };
            self.record(&contact, answer.and_then(|answer| answer.pong));
            drop(contact);
            next_tick(PING_INTERVAL).await;
        }
    }

    fn record(&self, contact: &Contact, pong: Option<Pong>) {
        let before = contact.presence();
        {
            let mut heard = contact.heard.lock();
            heard.misses = if pong.is_some() { 0 } else { heard.misses.saturating_add(1) };
            heard.last = pong.or(heard.last.take());
        }
        if contact.presence() != before {
            self.changes.lock().insert(contact.member);
            self.news.notify_one();
        }
    }
}
