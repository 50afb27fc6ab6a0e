//! Pub/Sub: which proxies want which channels, and the messages that they may still lack.
//!
//! Messages ride in the log, and every replica remembers the latest. A proxy's cursor is a log index,
//! so after a failover it goes on from the new leader with nothing lost or doubled. Subscriptions are
//! only in the leader's memory; a new leader asks each proxy for them.

use std::collections::{HashMap, VecDeque};
use std::time::{Duration, Instant};

use bytes::Bytes;
use roost_proto::node::response::Outcome;
use roost_proto::node::{Feed, Listen, Published};
use roost_proto::{MemberId, SessionId};
use roost_redis::{Subscription, glob};
use tokio::sync::oneshot;

const BACKLOG_BYTES: usize = 64 << 20;
const BACKLOG_AGE: Duration = Duration::from_secs(30);
const FULL_FEED_BYTES: usize = 1 << 20;

/// An empty answer after this long makes the proxy call again, which shows that it is alive.
const HOLD: Duration = Duration::from_secs(2);
const LISTENER_LIFETIME: Duration = Duration::from_secs(10);

pub fn size_bytes(message: &Published) -> usize {
    message.channel.len() + message.payload.len() + size_of::<Published>()
}

#[derive(Default)]
pub struct Backlog {
    /// By log index.
    rounds: VecDeque<(u64, Instant, Vec<Published>)>,
    size_bytes: usize,
    last_index: u64,
}

impl Backlog {
    pub fn push(&mut self, index: u64, messages: &[Published], now: Instant) {
        self.last_index = index;
        if !messages.is_empty() {
            // Copies, so that they do not pin the whole entry.
            let copy = |message: &Published| Published {
                channel: Bytes::copy_from_slice(&message.channel),
                payload: Bytes::copy_from_slice(&message.payload),
                ..*message
            };
            self.size_bytes += messages.iter().map(size_bytes).sum::<usize>();
            self.rounds.push_back((index, now, messages.iter().map(copy).collect()));
        }
    }

    pub fn trim(&mut self, now: Instant) {
        while let Some((_, at, messages)) = self.rounds.front()
            && (now - *at > BACKLOG_AGE || self.size_bytes > BACKLOG_BYTES && self.rounds.len() > 1)
        {
            self.size_bytes -= messages.iter().map(size_bytes).sum::<usize>();
            self.rounds.pop_front();
        }
    }
}

struct Listener {
    serial: u64,
    /// By kind.
    counts: [HashMap<Bytes, u64>; 3],
    cursor: u64,
    held: Option<oneshot::Sender<Outcome>>,
    last_call: Instant,
}

impl Listener {
    fn wants(&self, message: &Published) -> bool {
        let mut patterns = self.counts[Subscription::Pattern as usize].keys();
        self.counts[Subscription::exact(message.is_sharded) as usize].contains_key(&message.channel)
            || !message.is_sharded
                && patterns.any(|pattern| glob::matches(pattern, &message.channel))
    }

    /// Moves the cursor past what it returns.
    fn collect(&mut self, backlog: &Backlog) -> Feed {
        let (mut messages, mut size) = (Vec::new(), 0);
        let first = backlog.rounds.partition_point(|round| round.0 <= self.cursor);
        for (index, _, round) in backlog.rounds.range(first..) {
            let wanted = round.iter().filter(|message| self.wants(message));
            messages.extend(wanted.inspect(|message| size += size_bytes(message)).cloned());
            if size > FULL_FEED_BYTES {
                self.cursor = *index;
                return Feed { cursor: Some(self.cursor), messages };
            }
        }
        self.cursor = self.cursor.max(backlog.last_index);
        Feed { cursor: Some(self.cursor), messages }
    }

    fn answer_held(&mut self, feed: Feed) {
        if let Some(held) = self.held.take() {
            let _ = held.send(Outcome::Feed(feed));
        }
    }

    fn update(&mut self, listen: &Listen) {
        if listen.is_complete {
            self.counts = Default::default();
        }
        for count in &listen.counts {
            let Some(counts) = self.counts.get_mut(count.kind as usize) else { continue };
            match count.subscribers {
                0 => counts.remove(&count.name),
                subscribers => counts.insert(Bytes::copy_from_slice(&count.name), subscribers),
            };
        }
    }
}

#[derive(Default)]
pub struct Listeners(HashMap<SessionId, Listener>);

impl Listeners {
    pub fn counts(&self, kind: Subscription) -> impl Iterator<Item = &HashMap<Bytes, u64>> {
        self.0.values().map(move |listener| &listener.counts[kind as usize])
    }

    pub fn listen(
        &mut self,
        listen: &Listen,
        answer: oneshot::Sender<Outcome>,
        backlog: &Backlog,
        now: Instant,
    ) {
        let is_usable = self
            .0
            .get(&listen.session)
            .map_or(listen.is_complete, |known| known.serial < listen.serial);
        if !is_usable {
            return answer.send(Outcome::Feed(Feed::default())).unwrap_or(());
        }
        let listener = self.0.entry(listen.session).or_insert_with(|| {
            let mut new = Listener {
                serial: 0,
                counts: Default::default(),
                cursor: 0,
                held: None,
                last_call: now,
            };
            new.update(listen);
            new
        });
        // The proxy has dropped that call, but its stream still expects an answer.
        listener.answer_held(Feed::default());
        (listener.serial, listener.last_call) = (listen.serial, now);
        listener.cursor = listen.cursor.unwrap_or(backlog.last_index);
        // Under the old subscriptions, so that a new one gets nothing from before it was made.
        let feed = listener.collect(backlog);
        listener.update(listen);
        if feed.messages.is_empty() && listen.counts.is_empty() && !listen.is_complete {
            listener.held = Some(answer);
        } else {
            let _ = answer.send(Outcome::Feed(feed));
        }
    }

    /// Answers the held calls that have messages or have been held long enough.
    pub fn deliver(&mut self, backlog: &Backlog, now: Instant) {
        self.0.retain(|_, listener| {
            if listener.held.is_some() {
                let feed = listener.collect(backlog);
                if !feed.messages.is_empty() || now - listener.last_call > HOLD {
                    listener.answer_held(feed);
                }
            }
            now - listener.last_call < LISTENER_LIFETIME
        });
    }

    pub fn abandon(self, successor: Option<MemberId>) {
        for held in self.0.into_values().filter_map(|listener| listener.held) {
            let _ = held.send(Outcome::refused(successor));
        }
    }
}
