//! Blocked clients, in the leader's memory.
//!
//! Waiting consumes nothing. When a key is written, its waiters' commands are tried in order of
//! arrival on a scratch copy, and those that would get something are woken. Each one's proxy then
//! sends the command again as an ordinary numbered batch, unless the client has left. So no element
//! is ever handed to a client that is gone, and a new leader needs nothing from the old. Until a woken
//! waiter comes, its [claim](super::claims) keeps others from what it was woken for.

use std::collections::{BTreeSet, HashMap, VecDeque};
use std::time::Duration;

use bytes::Bytes;
use roost_engine::layout::{Area, Keyspace};
use roost_engine::{Catalog, Changes, Context, Effects, Layered, TableKey, View, layout};
use roost_proto::node::response::Outcome;
use roost_proto::node::{Blocked, Wait};
use roost_proto::{Batch, MemberId};
use roost_redis::Reply;
use roost_redis::table::{Access, Command};
use roost_runtime::fatal;
use roost_runtime::time::Instant;
use tokio::sync::oneshot;

use crate::partition::inbox::CLAIM_TIMEOUT;
use crate::partition::shared::PANICKED;

const MAX_BYTES: usize = 128 << 20;
const WAITER_OVERHEAD_BYTES: usize = 512;

/// How often a client that found no room in the queues tries its command again.
const POLL_INTERVAL: Duration = Duration::from_secs(1);

enum State {
    Waiting(oneshot::Sender<Outcome>),
    Woken(Instant),
}

struct Waiter {
    table: u8,
    command: Command,
    blocked: Blocked,
    state: State,
}

impl Waiter {
    fn keys(&self) -> impl Iterator<Item = TableKey> {
        self.blocked.keys.iter().map(|key| (self.table, key.clone()))
    }

    fn size_bytes(&self) -> usize {
        WAITER_OVERHEAD_BYTES + 2 * self.command.size_bytes()
    }

    fn is_gone(&self, now: Instant) -> bool {
        match &self.state {
            State::Waiting(answer) => answer.is_closed(),
            State::Woken(at) => now - *at > CLAIM_TIMEOUT,
        }
    }
}

#[derive(Default)]
pub struct Waiters {
    by_id: HashMap<u64, Waiter>,
    /// By when each first blocked, then by id.
    queues: HashMap<TableKey, BTreeSet<(u64, u64)>>,
    /// The keys that may now have something for their waiters.
    ready: BTreeSet<TableKey>,
    /// Those that were added since the last look. Something may have come since they blocked.
    newcomers: Vec<u64>,
    woken: Vec<u64>,
    /// The woken waiters by the keys that they were woken for, ordered as in `queues`.
    claims: HashMap<TableKey, BTreeSet<(u64, u64)>>,
    /// Those that found no room, each with when it is to try again.
    polling: VecDeque<(Instant, oneshot::Sender<Outcome>)>,
    size_bytes: usize,
}

impl Waiters {
    pub fn is_empty(&self) -> bool {
        self.by_id.is_empty()
    }

    pub fn add(&mut self, batch: &Batch, wait: &Wait, answer: oneshot::Sender<Outcome>) {
        self.remove(wait.id);
        if batch.commands.is_empty() || self.size_bytes >= MAX_BYTES {
            return self.polling.push_back((Instant::now() + POLL_INTERVAL, answer));
        }
        let command = &batch.commands[0];
        // Copies, so that a long wait does not pin the buffers that its request came in.
        let copy =
            |parts: &[Bytes]| parts.iter().map(|part| Bytes::copy_from_slice(part)).collect();
        let waiter = Waiter {
            table: batch.table,
            command: Command { args: copy(&command.args), ..*command },
            blocked: Blocked {
                keys: copy(&wait.blocked.keys),
                retry_args: Vec::new(),
                ..wait.blocked
            },
            state: State::Waiting(answer),
        };
        for key in waiter.keys() {
            self.queues.entry(key).or_default().insert((waiter.blocked.since_us, wait.id));
        }
        self.newcomers.push(wait.id);
        self.size_bytes += waiter.size_bytes();
        self.by_id.insert(wait.id, waiter);
    }

    pub fn remove(&mut self, id: u64) {
        let Some(waiter) = self.by_id.remove(&id) else { return };
        self.size_bytes -= waiter.size_bytes();
        for key in waiter.keys() {
            if let Some(claims) = self.claims.get_mut(&key) {
                claims.remove(&(waiter.blocked.since_us, id));
                if claims.is_empty() {
                    self.claims.remove(&key);
                }
            }
            let Some(queue) = self.queues.get_mut(&key) else { continue };
            queue.remove(&(waiter.blocked.since_us, id));
            if queue.is_empty() {
                self.queues.remove(&key);
            } else if let (State::Woken(_), Access::Write) =
                (&waiter.state, waiter.command.spec.access)
            {
                // What was meant for it may be left for the next.
                self.ready.insert(key);
            }
        }
        if let State::Waiting(answer) = waiter.state {
            let _ = answer.send(Outcome::acknowledged());
        }
    }

    pub fn observe(&mut self, effects: &Effects) {
        let touched = effects.touched.iter().filter(|key| self.queues.contains_key(key));
        self.ready.extend(touched.cloned());
        for table in &effects.touched_tables {
            self.ready.extend(self.queues.keys().filter(|key| key.0 == *table).cloned());
        }
    }

    /// Forgets woken waiters that never came. With `everyone`, also those whose proxies are gone.
    pub fn sweep(&mut self, now: Instant, everyone: bool) {
        while let Some((_, answer)) = self.polling.pop_front_if(|(due, _)| *due <= now) {
            let _ = answer.send(Outcome::acknowledged());
        }
        let is_woken =
            |id: &u64| self.by_id.get(id).is_some_and(|w| matches!(w.state, State::Woken(_)));
        self.woken.retain(is_woken);
        let suspects: Vec<_> =
            if everyone { self.by_id.keys().copied().collect() } else { self.woken.clone() };
        for id in suspects {
            if self.by_id.get(&id).is_some_and(|waiter| waiter.is_gone(now)) {
                self.remove(id);
            }
        }
    }

    pub fn needs_sweeps(&self) -> bool {
        !self.woken.is_empty() || !self.polling.is_empty()
    }

    pub fn has_ready(&self) -> bool {
        !self.ready.is_empty() || !self.newcomers.is_empty()
    }

    /// Whether a waiter has a claim, or a write may have earned one a claim.
    fn has_claims(&self) -> bool {
        !self.claims.is_empty() || !self.ready.is_empty()
    }

    /// Whether the command must be checked against claims. It seldom must, and then this is cheap.
    pub fn may_conflict_with(&self, table: u8, command: &Command) -> bool {
        let first_waiter = || {
            let queue = self.queues.get(&(table, command.args.get(1)?.clone()))?;
            self.by_id.get(&queue.first()?.1)
        };
        self.has_claims() && !first_waiter().is_some_and(|it| adds_behind(command, &it.command))
    }

    /// The key that this record is the value of, if a waiter has a claim on it or is about to.
    pub fn claimed_key(&self, catalog: &Catalog, record: &[u8]) -> Option<TableKey> {
        if !self.has_claims() || record.get(size_of::<Keyspace>()) != Some(&(Area::Keys as u8)) {
            return None;
        }
        let table = catalog.tables().iter().find(|it| it.keyspace == Keyspace::of(record))?;
        let key = (table.index, layout::split_value_key(&Bytes::copy_from_slice(record)).1);
        (self.claims.contains_key(&key) || self.ready.contains(&key)).then_some(key)
    }

    /// The keys in these tables that waiters have a claim on or are about to.
    pub fn claimed_in(&self, tables: &[u8]) -> impl Iterator<Item = TableKey> {
        let claimed =
            |&table| self.claims.keys().chain(&self.ready).filter(move |it| it.0 == table);
        tables.iter().flat_map(claimed).cloned()
    }

    pub fn claims_on(&self, key: &TableKey) -> usize {
        self.claims.get(key).map_or(0, BTreeSet::len)
    }

    /// What those with a claim on `key` would get from `view`, in their order.
    pub fn claimed_replies(
        &self,
        key: &TableKey,
        view: &dyn View,
        catalog: &Catalog,
        context: Context,
    ) -> Vec<Option<Reply>> {
        let mut scratch = Scratch::new(view, catalog);
        let claimants = self.claims.get(key).into_iter().flatten();
        claimants.map(|(_, id)| scratch.serve(&self.by_id[id], context)).collect()
    }

    /// A waiter may be woken by a write that never commits; it then finds nothing and waits again.
    pub fn wake(&mut self, view: &dyn View, catalog: &Catalog, context: Context) {
        let now = Instant::now();
        // Most find nothing, and need not make all those ahead of them try again.
        for newcomer in self.newcomers.drain(..).filter_map(|id| self.by_id.get(&id)) {
            if Scratch::new(view, catalog).serve(newcomer, context).is_some() {
                self.ready.extend(newcomer.keys());
            }
        }
        for key in std::mem::take(&mut self.ready) {
            let mut scratch = Scratch::new(view, catalog);
            for &(since_us, id) in self.queues.get(&key).into_iter().flatten() {
                let Some(waiter) = self.by_id.get_mut(&id).filter(|waiter| !waiter.is_gone(now))
                else {
                    continue;
                };
                if scratch.serve(waiter, context).is_some() {
                    self.claims.entry(key.clone()).or_default().insert((since_us, id));
                    if let State::Waiting(_) = waiter.state
                        && let State::Waiting(answer) =
                            std::mem::replace(&mut waiter.state, State::Woken(now))
                    {
                        let _ = answer.send(Outcome::acknowledged());
                        self.woken.push(id);
                    }
                } else if waiter.blocked.takes_any && !scratch.has(&key) {
                    break;
                }
            }
        }
    }

    pub fn abandon(self, successor: Option<MemberId>) {
        let waiting = self.by_id.into_values().filter_map(|waiter| match waiter.state {
            State::Waiting(answer) => Some(answer),
            State::Woken(_) => None,
        });
        for answer in waiting.chain(self.polling.into_iter().map(|(_, answer)| answer)) {
            let _ = answer.send(Outcome::refused(successor));
        }
    }
}

/// The partition as it would be once the waiters so far have taken theirs.
struct Scratch<'a> {
    view: &'a dyn View,
    changes: Changes,
    catalog: Catalog,
}

impl<'a> Scratch<'a> {
    fn new(view: &'a dyn View, catalog: &Catalog) -> Self {
        Self { view, changes: Changes::default(), catalog: catalog.clone() }
    }

    /// `None` if it would go on waiting. One that panics is served, so that it gets its error.
    fn serve(&mut self, waiter: &Waiter, context: Context) -> Option<Reply> {
        let view = Layered { changes: &self.changes, below: self.view };
        let context =
            Context { table: waiter.table, has_waited: true, tracks_keys: false, ..context };
        let evaluate = || roost_engine::execute(&view, &mut self.catalog, context, &waiter.command);
        let Ok((reply, effects)) = fatal::contain(evaluate) else { return Some(PANICKED) };
        self.changes.absorb(effects.changes);
        effects.blocked.is_none().then_some(reply)
    }

    fn has(&self, (table, name): &TableKey) -> bool {
        let view = Layered { changes: &self.changes, below: self.view };
        let table = self.catalog.table(*table);
        table.is_some_and(|it| view.get(&it.keyspace.value_key(name)).is_some())
    }
}

/// Whether `command` only adds behind what `waiter`, the first in its key's queue, would get. That is how
/// queues are fed, so it is not compared.
fn adds_behind(command: &Command, waiter: &Command) -> bool {
    let is = |arg: &Bytes, word: &str| arg.eq_ignore_ascii_case(word.as_bytes());
    match (command.spec.name, waiter.spec.name) {
        ("rpush" | "rpushx", "blpop") | ("lpush" | "lpushx", "brpop" | "brpoplpush") => true,
        ("rpush" | "rpushx", "blmove") => is(&waiter.args[3], "left"),
        ("lpush" | "lpushx", "blmove") => is(&waiter.args[3], "right"),
        // An exact trim may take the very entry that a reader was woken for.
        ("xadd", _) => {
            let has = |word| command.args[2..].iter().take(3).any(|arg| is(arg, word));
            has("~") || !(has("maxlen") || has("minid"))
        }
        _ => false,
    }
}
