//! Pings between processes, which stand in for the heartbeats of all their groups.
//!
//! An answer shows that the peer is alive, renews its [promise](crate::promise) to the leaders here,
//! and tells whose writes its disk has no room for.

use std::collections::{HashMap, HashSet};
use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use roost_proto::raft::call::Kind;
use roost_proto::raft::{Call, Ping, Pong};
use roost_proto::{GroupId, MemberId};
use roost_runtime::task::spawn;
use roost_runtime::time::{Instant, next_tick, timeout};
use tokio::sync::Notify;

use super::Caller;
use crate::promise::Promises;
use crate::timing::PING_INTERVAL;

/// Intervals without an answer are counted, not timed, so that a process that was itself frozen
/// does not take all of its peers for dead.
const MISSES_TO_BE_SILENT: u32 = 5;

pub struct Liveness {
    incarnation: u64,
    /// Wakes the election tick when a peer's presence has changed, or some group needs it.
    pub tick_needed: Notify,
    control: Arc<Caller>,
    promises: Arc<Promises>,
    contacts: Mutex<HashMap<MemberId, Weak<Contact>>>,
    /// The members whose presence has changed.
    changes: Mutex<HashSet<MemberId>>,
    /// The groups that the next election tick looks at.
    pub groups_to_tick: Mutex<HashSet<GroupId>>,
    /// The fields of every pong that say for whom the disk is full.
    pub disk: Mutex<Pong>,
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
    answers_again: Notify,
}

#[derive(Default)]
struct Heard {
    /// The last answer, and when its ping was sent.
    last: Option<(Pong, Instant)>,
    misses: u32,
    generation: u64,
}

impl Heard {
    fn is_unreachable(&self) -> bool {
        self.misses >= MISSES_TO_BE_SILENT
    }

    fn presence(&self) -> Presence {
        match &self.last {
            _ if self.is_unreachable() => Presence::Silent,
            Some((pong, _)) if pong.has_lost_caller => Presence::Silent,
            Some((pong, _)) => Presence::Up(pong.incarnation),
            None => Presence::Unknown,
        }
    }
}

impl Contact {
    pub fn presence(&self) -> Presence {
        self.heard.lock().presence()
    }

    /// Counts the changes of its presence. What was learned in an earlier generation may be outdated,
    /// since the peer has restarted or messages were lost.
    pub fn generation(&self) -> u64 {
        self.heard.lock().generation
    }

    /// The epoch of its last promise, and when the ping that got it was sent.
    pub fn promise(&self) -> Option<(u64, Instant)> {
        let heard = self.heard.lock();
        let (pong, sent) = heard.last.as_ref()?;
        Some((pong.epoch?, *sent))
    }

    /// Its last answer, if that says that its disk is full for anyone and it still answers.
    pub fn full_disk(&self) -> Option<Pong> {
        let heard = self.heard.lock();
        let (pong, _) = heard.last.as_ref()?;
        let is_full = pong.is_disk_full || !pong.tenants_over_share.is_empty();
        (is_full && !heard.is_unreachable()).then(|| pong.clone())
    }

    pub fn is_unreachable(&self) -> bool {
        self.heard.lock().is_unreachable()
    }

    pub async fn until_reachable(&self) {
        let answered = self.answers_again.notified();
        if self.is_unreachable() {
            answered.await;
        }
    }
}

impl Liveness {
    pub fn new(control: Arc<Caller>, promises: Arc<Promises>) -> Self {
        Self {
            incarnation: roost_runtime::random::u64(..),
            tick_needed: Notify::new(),
            control,
            promises,
            contacts: Mutex::default(),
            changes: Mutex::default(),
            groups_to_tick: Mutex::default(),
            disk: Mutex::default(),
        }
    }

    pub fn contact(self: &Arc<Self>, member: MemberId) -> Arc<Contact> {
        let mut contacts = self.contacts.lock();
        contacts.get(&member).and_then(Weak::upgrade).unwrap_or_else(|| {
            let contact =
                Arc::new(Contact { member, heard: Mutex::default(), answers_again: Notify::new() });
            contacts.insert(member, Arc::downgrade(&contact));
            spawn(self.clone().keep_pinging(member, Arc::downgrade(&contact)));
            contact
        })
    }

    pub fn take_changes(&self) -> HashSet<MemberId> {
        std::mem::take(&mut self.changes.lock())
    }

    pub fn answer_ping(&self, caller: MemberId, ping: Ping) -> Pong {
        let contact = self.contacts.lock().get(&caller).and_then(Weak::upgrade);
        let has_lost_caller = contact.is_some_and(|contact| contact.is_unreachable());
        // A leader that cannot hear, or cannot be called, must not keep its followers from voting.
        let epoch = (!ping.has_lost_receiver && !has_lost_caller).then(|| {
            self.promises.to(caller, |promise| promise.renew(ping.incarnation, Instant::now()))
        });
        Pong { incarnation: self.incarnation, has_lost_caller, epoch, ..self.disk.lock().clone() }
    }

    async fn keep_pinging(self: Arc<Self>, member: MemberId, contact: Weak<Contact>) {
        while let Some(contact) = contact.upgrade() {
            let ping =
                Ping { incarnation: self.incarnation, has_lost_receiver: contact.is_unreachable() };
            let ping = Call { kind: Some(Kind::Ping(ping)), ..Call::default() };
            let sent = Instant::now();
            // One at a time. The link fails it in the end if the connection is dead.
            let mut call = std::pin::pin!(self.control.call(member, ping));
            let answer = loop {
                match timeout(PING_INTERVAL, &mut call).await {
                    Ok(answer) => break answer,
                    Err(_) => self.record(&contact, None),
                }
            };
            self.record(&contact, answer.and_then(|answer| answer.pong).map(|pong| (pong, sent)));
            drop(contact);
            next_tick(PING_INTERVAL).await;
        }
    }

    fn record(&self, contact: &Contact, answer: Option<(Pong, Instant)>) {
        let mut heard = contact.heard.lock();
        let before = heard.presence();
        if answer.is_none() {
            heard.misses = heard.misses.saturating_add(1);
        } else {
            if heard.is_unreachable() {
                contact.answers_again.notify_waiters();
            }
            heard.misses = 0;
            heard.last = answer;
        }
        if heard.presence() != before {
            heard.generation += 1;
            self.changes.lock().insert(contact.member);
            self.tick_needed.notify_one();
        }
    }
}
