//! Pub/Sub: which proxies want which channels, and the messages that they may still lack.
//!
//! Messages ride in the log, and every replica remembers the latest. A proxy's cursor is a log index,
//! so after a failover it goes on from the new leader with nothing lost or doubled. Subscriptions are
//! only in the leader's memory; a new leader asks each proxy for them.

use std::collections::{HashMap, VecDeque};
use std::time::{Duration, Instant};

use bytes::Bytes;
use roost_engine::Message;
use roost_proto::node::response::Outcome;
use roost_proto::node::{Feed, Listen, Published};
use roost_proto::{MemberId, RequestUnits, SessionId};
use roost_redis::{Subscription, glob};
use tokio::sync::oneshot;

const BACKLOG_BYTES: usize = 64 << 20;
const BACKLOG_AGE: Duration = Duration::from_secs(30);
const FULL_FEED_BYTES: usize = 1 << 20;

/// An empty answer after this long makes the proxy call again, which shows that it is alive.
const HOLD: Duration = Duration::from_secs(2);
const LISTENER_LIFETIME: Duration = Duration::from_secs(10);

/// For matching one message against a proxy's patterns. Beyond it, the proxy gets it and decides.
const MATCH_STEPS: u64 = 20_000;
const STEPS_PER_ELEMENT: u64 = 32;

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

    pub fn has_stale(&self, now: Instant) -> bool {
        self.rounds
            .front()
            .is_some_and(|(_, at, _)| now.saturating_duration_since(*at) > BACKLOG_AGE)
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
    /// How many of its clients may want a message, and the steps that it took to find out.
    fn recipients(&self, channel: &[u8], is_sharded: bool) -> (u64, u64) {
        let exact = self.counts[Subscription::exact(is_sharded) as usize].get(channel);
        let (mut recipients, mut steps_left) = (exact.copied().unwrap_or(0), MATCH_STEPS);
        for (pattern, count) in
            self.counts[Subscription::Pattern as usize].iter().take_while(|_| !is_sharded)
        {
            steps_left = steps_left.saturating_sub(1);
            match glob::matches_within(pattern, channel, &mut steps_left).filter(|_| steps_left > 0)
            {
                Some(matches) => recipients += count * u64::from(matches),
                None => return (recipients + count, MATCH_STEPS),
            }
        }
        (recipients, MATCH_STEPS - steps_left)
    }

    fn wants(&self, message: &Published) -> bool {
        self.recipients(&message.channel, message.is_sharded).0 > 0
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

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// What the publisher pays for matching and for delivery.
    pub fn price(&self, messages: &[Message]) -> RequestUnits {
        let deliveries =
            messages.iter().flat_map(|message| self.0.values().map(move |to| (message, to)));
        let price = |(message, listener): (&Message, &Listener)| {
            let (recipients, steps) = listener.recipients(&message.channel, message.is_sharded);
            RequestUnits::for_delivery(message.channel.len() + message.payload.len(), recipients)
                + RequestUnits::for_elements(steps / STEPS_PER_ELEMENT)
        };
        deliveries.map(price).sum()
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

    pub fn refuse_held(&mut self, successor: Option<MemberId>) {
        for held in self.0.values_mut().filter_map(|listener| listener.held.take()) {
            let _ = held.send(Outcome::refused(successor));
        }
    }
}
