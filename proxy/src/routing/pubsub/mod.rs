//! One tenant's subscribers on this proxy.
//!
//! While there are any, a task for each of the tenant's partitions tells its leader what they want
//! and fetches their messages. Any partition can publish, since keyspace events arise on all.
//!
//! Invariant: a subscriber that may have missed a message gets no more, and loses its connection.

mod deliver;

use std::collections::{BTreeMap, HashMap, HashSet};
use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;
use roost_proto::GroupId;
use roost_proto::node::request::Purpose;
use roost_proto::node::response::Outcome;
use roost_proto::node::{Feed, Listen, SubscriberCount};
use roost_redis::Subscription;
use roost_redis::limits::MAX_TENANT_SUBSCRIBED_BYTES;
use roost_runtime::fatal;
use roost_runtime::task::spawn;
use tokio::sync::watch;

use super::{PartitionClient, Route, overlap};
use crate::activity::Activity;
use crate::client::Client;

const NAME_OVERHEAD_BYTES: usize = 128;

/// What a channel or a pattern counts for in the limits on subscriptions.
pub fn subscription_bytes(name: &Bytes) -> usize {
    name.len() + NAME_OVERHEAD_BYTES
}

type Subscribers = BTreeMap<i64, Arc<Client>>;

/// The state of the task that fetches one partition's messages.
struct Fetcher {
    route: Route,
    sender: Arc<PartitionClient>,
    /// The names whose counts have changed since its last call, with their kinds.
    changed: HashSet<(usize, Bytes)>,
    /// Of the names that have lost their last subscriber since.
    dropped_bytes: usize,
    /// The version of the subscriptions that its leader has acknowledged.
    acknowledged: watch::Sender<u64>,
    /// The last log index whose messages have come. Without one, it starts from now.
    cursor: Option<u64>,
    /// As of its last call.
    wants_nothing: bool,
}

#[derive(Default)]
struct State {
    /// By kind.
    subscribers: [HashMap<Bytes, Subscribers>; 3],
    /// Of their names.
    size_bytes: usize,
    /// The patterns among them, for matching without the lock. Built when it is needed.
    patterns: Option<Arc<[Bytes]>>,
    routes: Arc<[Route]>,
    /// Each has a running task, which ends when its entry is gone.
    fetchers: HashMap<GroupId, Fetcher>,
    last_serial: u64,
}

impl State {
    /// Any partition can publish to any channel, so a gap in one concerns them all.
    fn disconnect_subscribers(&self, reason: &str) {
        let clients = self.subscribers.iter().flat_map(HashMap::values).flat_map(BTreeMap::values);
        let connected = clients.filter(|client| !client.close.requested.is_cancelled());
        let count = connected.inspect(|client| client.close.requested.cancel()).count();
        if count > 0 {
            tracing::warn!("closing {count} subscribers, which may have missed messages: {reason}");
        }
    }
}

pub struct PubSub {
    state: Mutex<State>,
    version: watch::Sender<u64>,
    activity: Arc<Activity>,
}

impl PubSub {
    pub fn new(activity: Arc<Activity>) -> Self {
        Self { state: Mutex::default(), version: watch::Sender::new(0), activity }
    }

    /// Whether a leader could still be told all in one message, with these names too.
    pub fn has_room_for(&self, kind: Subscription, names: &[Bytes]) -> bool {
        let state = self.state.lock();
        let new = names.iter().filter(|name| !state.subscribers[kind as usize].contains_key(*name));
        let dropped_bytes = state.fetchers.values().map(|it| it.dropped_bytes).max().unwrap_or(0);
        let added_bytes: usize = new.map(subscription_bytes).sum();
        added_bytes == 0
            || state.size_bytes + dropped_bytes + added_bytes <= MAX_TENANT_SUBSCRIBED_BYTES
    }

    pub fn set(&self, kind: Subscription, name: &Bytes, client: &Arc<Client>, is_subscribed: bool) {
        let state = &mut *self.state.lock();
        let names = &mut state.subscribers[kind as usize];
        let subscribers = names.entry(name.clone()).or_insert_with(|| {
            state.size_bytes += subscription_bytes(name);
            Subscribers::new()
        });
        if is_subscribed {
            subscribers.insert(client.id, client.clone());
        } else {
            subscribers.remove(&client.id);
        }
        if subscribers.is_empty() {
            names.remove(name);
            state.size_bytes -= subscription_bytes(name);
            state.fetchers.values_mut().for_each(|it| it.dropped_bytes += subscription_bytes(name));
        }
        if kind == Subscription::Pattern {
            state.patterns = None;
        }
        for fetcher in state.fetchers.values_mut() {
            fetcher.changed.insert((kind as usize, name.clone()));
        }
        self.version.send_modify(|version| *version += 1);
    }

    /// Takes up the tenant's latest routes. A deleted tenant has none.
    pub fn follow(self: &Arc<Self>, routes: &Arc<[Route]>) {
        let state = &mut *self.state.lock();
        state.routes = routes.clone();
        let mut old = std::mem::take(&mut state.fetchers);
        for route in routes.iter().filter(|route| !old.contains_key(&route.partition.id)) {
            if let Some(parent) = old.values().find(|it| overlap(it.route.slots, route.slots)) {
                // If the parent's messages were being fetched, all of the child's are wanted.
                let cursor = (parent.cursor.is_some() && !parent.wants_nothing).then_some(0);
                let child = self.start_fetcher(route, parent.sender.clone(), cursor);
                state.fetchers.insert(route.partition.id, child);
            }
        }
        for route in routes.iter() {
            if let Some(mut fetcher) = old.remove(&route.partition.id) {
                fetcher.route = route.clone();
                state.fetchers.insert(route.partition.id, fetcher);
            }
        }
        if !old.is_empty() && !routes.is_empty() {
            state.disconnect_subscribers("a partition was replaced");
        }
    }

    /// Returns once every partition's leader knows of all changes so far.
    pub async fn sync(self: &Arc<Self>, sender: &Arc<PartitionClient>) {
        let version = *self.version.borrow();
        {
            let State { routes, fetchers, .. } = &mut *self.state.lock();
            for route in routes.iter() {
                let start = || self.start_fetcher(route, sender.clone(), None);
                fetchers.entry(route.partition.id).or_insert_with(start);
            }
        }
        // A split may add fetchers meanwhile.
        loop {
            let behind: Vec<_> = {
                let state = self.state.lock();
                let all = state.fetchers.values().map(|fetcher| &fetcher.acknowledged);
                all.filter(|it| *it.borrow() < version).map(watch::Sender::subscribe).collect()
            };
            if behind.is_empty() {
                return;
            }
            for mut acknowledged in behind {
                let _ = acknowledged.wait_for(|&it| it >= version).await;
            }
        }
    }

    /// The caller holds the lock, and puts the fetcher in its place.
    fn start_fetcher(
        self: &Arc<Self>,
        route: &Route,
        sender: Arc<PartitionClient>,
        cursor: Option<u64>,
    ) -> Fetcher {
        spawn(self.clone().fetch_or_disconnect(sender.clone(), route.partition.id));
        Fetcher {
            route: route.clone(),
            sender,
            changed: HashSet::new(),
            dropped_bytes: 0,
            acknowledged: watch::Sender::new(0),
            cursor,
            wants_nothing: false,
        }
    }

    async fn fetch_or_disconnect(self: Arc<Self>, sender: Arc<PartitionClient>, id: GroupId) {
        if let Err(panic) = fatal::contain_async(self.fetch(sender, id)).await {
            self.activity.note_panic();
            let mut state = self.state.lock();
            state.fetchers.remove(&id);
            state.disconnect_subscribers(&format!("internal error ({panic})"));
        }
    }

    async fn fetch(&self, sender: Arc<PartitionClient>, id: GroupId) -> Option<()> {
        let mut versions = self.version.subscribe();
        let mut is_complete = true;
        loop {
            let version = *versions.borrow_and_update();
            let listen = self.next_listen(id, is_complete)?;
            // Only a call without changes is held, and only such a call may be dropped.
            let is_idle = listen.counts.is_empty() && !is_complete;
            if is_idle {
                self.with_fetcher(id, |fetcher| fetcher.acknowledged.send_replace(version))?;
            }
            let outcome = tokio::select! {
                outcome = self.call(&sender, id, listen) => outcome?,
                _ = versions.changed(), if is_idle => continue,
            };
            let Outcome::Feed(Feed { cursor: Some(reached), messages, has_gap }) = outcome else {
                is_complete = true;
                continue;
            };
            is_complete = false;
            if has_gap {
                self.state.lock().disconnect_subscribers("this proxy fell too far behind");
            }
            self.with_fetcher(id, |fetcher| fetcher.cursor = Some(reached))?;
            self.deliver(&messages).await;
            self.with_fetcher(id, |fetcher| fetcher.acknowledged.send_replace(version))?;
        }
    }

    /// Follows the partition through its epochs, until it is gone.
    async fn call(&self, sender: &PartitionClient, id: GroupId, listen: Listen) -> Option<Outcome> {
        loop {
            let route = self.with_fetcher(id, |fetcher| fetcher.route.clone())?;
            let batch = route.control_request(Purpose::Listen(listen.clone()));
            if let Some(outcome) = sender.call_until_answered(&route, batch).await {
                return Some(outcome);
            }
        }
    }

    fn with_fetcher<T>(&self, id: GroupId, act: impl FnOnce(&mut Fetcher) -> T) -> Option<T> {
        self.state.lock().fetchers.get_mut(&id).map(act)
    }

    /// `None` ends the task: nobody subscribes, and the leader knows it.
    fn next_listen(&self, id: GroupId, is_complete: bool) -> Option<Listen> {
        let state = &mut *self.state.lock();
        let fetcher = state.fetchers.get_mut(&id)?;
        // The leader keeps no messages for a proxy that has said that it wants none.
        let wants_nothing = state.subscribers.iter().all(HashMap::is_empty);
        if std::mem::replace(&mut fetcher.wants_nothing, wants_nothing) || wants_nothing {
            fetcher.cursor = None;
        }
        let session = fetcher.sender.session;
        let cursor = fetcher.cursor;
        let mut names = std::mem::take(&mut fetcher.changed);
        fetcher.dropped_bytes = 0;
        if names.is_empty() && wants_nothing {
            state.fetchers.remove(&id);
            return None;
        }
        if is_complete {
            for (kind, subscribed) in state.subscribers.iter().enumerate() {
                names.extend(subscribed.keys().map(|name| (kind, name.clone())));
            }
        }
        let counts = names.into_iter().map(|(kind, name)| {
            let subscribers = state.subscribers[kind].get(&name).map_or(0, BTreeMap::len) as u64;
            SubscriberCount { kind: kind as u32, name, subscribers }
        });
        let counts = counts.collect();
        state.last_serial += 1;
        Some(Listen { session, serial: state.last_serial, is_complete, counts, cursor })
    }
}
