//! One tenant's subscribers on this proxy.
//!
//! While there are any, a task for each of the tenant's partitions tells its leader what they want
//! and fetches their messages. Any partition can publish, since keyspace events arise on all.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;
use roost_proto::node::request::Purpose;
use roost_proto::node::response::Outcome;
use roost_proto::node::{Feed, Listen, Published, SubscriberCount};
use roost_redis::{Protocol, Reply, Subscription, glob};
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;

use crate::client::{Client, push};
use crate::delivery::{Courier, Route};

type Subscribers = BTreeMap<i64, Arc<Client>>;

/// What one partition has been told.
struct Feeder {
    /// The names whose counts have changed since, with their kinds.
    untold: HashSet<(usize, Bytes)>,
    /// The hub's version that its leader has acknowledged.
    told: watch::Sender<u64>,
}

#[derive(Default)]
struct State {
    /// By kind.
    subscribers: [HashMap<Bytes, Subscribers>; 3],
    /// By the position of their partition. Each has a running task.
    feeders: HashMap<usize, Feeder>,
    last_serial: u64,
}

#[derive(Default)]
pub struct Hub {
    state: Mutex<State>,
    version: watch::Sender<u64>,
    /// The tenant has been deleted.
    pub closed: CancellationToken,
}

impl Hub {
    pub fn set(&self, kind: Subscription, name: &Bytes, client: &Arc<Client>, is_subscribed: bool) {
        let mut state = self.state.lock();
        let names = &mut state.subscribers[kind as usize];
        let subscribers = names.entry(name.clone()).or_default();
        if is_subscribed {
            subscribers.insert(client.id, client.clone());
        } else {
            subscribers.remove(&client.id);
        }
        if subscribers.is_empty() {
            names.remove(name);
        }
        for feeder in state.feeders.values_mut() {
            feeder.untold.insert((kind as usize, name.clone()));
        }
        self.version.send_modify(|version| *version += 1);
    }

    /// Returns once every partition's leader knows of all changes so far.
    pub async fn sync(self: &Arc<Self>, courier: &Arc<Courier>, routes: &[Arc<Route>]) {
        let (version, mut acknowledgements) = (*self.version.borrow(), Vec::new());
        for (position, route) in routes.iter().enumerate() {
            let mut state = self.state.lock();
            let feeder = state.feeders.entry(position).or_insert_with(|| {
                let feed = self.clone().feed(courier.clone(), route.clone(), position);
                tokio::spawn(self.closed.clone().run_until_cancelled_owned(feed));
                Feeder { untold: HashSet::new(), told: watch::Sender::new(0) }
            });
            acknowledgements.push(feeder.told.subscribe());
        }
        for mut told in acknowledgements {
            let _ = told.wait_for(|&told| told >= version).await;
        }
    }

    async fn feed(self: Arc<Self>, courier: Arc<Courier>, route: Arc<Route>, position: usize) {
        let mut versions = self.version.subscribe();
        let (mut cursor, mut is_complete) = (None, true);
        loop {
            let version = *versions.borrow_and_update();
            let Some((serial, counts)) = self.take_news(position, is_complete) else { return };
            // Only a call without news is held, and only such a call may be dropped.
            let is_idle = counts.is_empty() && !is_complete;
            if is_idle {
                self.acknowledge(position, version);
            }
            let listen = Listen { session: courier.session, serial, is_complete, counts, cursor };
            let batch = route.errand(Purpose::Listen(listen));
            let outcome = tokio::select! {
                outcome = courier.call_patiently(&route, batch) => outcome,
                _ = versions.changed(), if is_idle => continue,
            };
            let Outcome::Feed(Feed { cursor: Some(reached), messages }) = outcome else {
                is_complete = true;
                continue;
            };
            (cursor, is_complete) = (Some(reached), false);
            messages.iter().for_each(|message| self.deliver(message));
            self.acknowledge(position, version);
        }
    }

    fn acknowledge(&self, position: usize, version: u64) {
        self.state.lock().feeders[&position].told.send_replace(version);
    }

    /// `None` ends the task: nobody subscribes, and the leader knows it.
    fn take_news(&self, position: usize, is_complete: bool) -> Option<(u64, Vec<SubscriberCount>)> {
        let state = &mut *self.state.lock();
        let mut names = std::mem::take(&mut state.feeders.get_mut(&position)?.untold);
        if names.is_empty() && state.subscribers.iter().all(HashMap::is_empty) {
            state.feeders.remove(&position);
            return None;
        }
        if is_complete {
            let all = state.subscribers.iter().enumerate();
            names.extend(
                all.flat_map(|(kind, names)| names.keys().map(move |name| (kind, name.clone()))),
            );
        }
        let counts = names.into_iter().map(|(kind, name)| {
            let subscribers = state.subscribers[kind].get(&name).map_or(0, BTreeMap::len) as u64;
            SubscriberCount { kind: kind as u32, name, subscribers }
        });
        let counts = counts.collect();
        state.last_serial += 1;
        Some((state.last_serial, counts))
    }

    /// Posts under the lock, so that nothing reaches a client once it has unsubscribed.
    fn deliver(&self, message: &Published) {
        let state = self.state.lock();
        let (channel, payload) =
            (Reply::Bulk(message.channel.clone()), Reply::Bulk(message.payload.clone()));
        let exact = &state.subscribers[Subscription::exact(message.is_sharded) as usize];
        if let Some(subscribers) = exact.get(&message.channel) {
            let label = Reply::bulk(if message.is_sharded { "smessage" } else { "message" });
            post(subscribers, vec![label, channel.clone(), payload.clone()]);
        }
        for (pattern, subscribers) in &state.subscribers[Subscription::Pattern as usize] {
            if !message.is_sharded && glob::matches(pattern, &message.channel) {
                let pattern = Reply::Bulk(pattern.clone());
                post(
                    subscribers,
                    vec![Reply::bulk("pmessage"), pattern, channel.clone(), payload.clone()],
                );
            }
        }
    }
}

/// Messages hold only strings, so the protocols differ in nothing but the first byte.
fn post(subscribers: &Subscribers, items: Vec<Reply>) {
    let mut encoded = push(items, Protocol::Resp2);
    for client in subscribers.values() {
        encoded[0] = if client.profile.lock().protocol == Protocol::Resp3 { b'>' } else { b'*' };
        client.post(&encoded);
    }
}
