//! Pub/Sub: which proxies want which channels, and the messages that they may still lack.
//!
//! Messages ride in the log, and every replica remembers the latest. A proxy's cursor is a log index,
//! so after a failover it goes on from the new leader with nothing lost or doubled. Subscriptions are
//! only in the leader's memory; a new leader asks each proxy for them.
//!
//! Invariant: a proxy gets every message after its cursor, or is told of the gap.

use std::collections::{HashMap, VecDeque};
use std::time::Duration;

use bytes::Bytes;
use roost_engine::Message;
use roost_proto::node::response::Outcome;
use roost_proto::node::{Feed, Listen, Published};
use roost_proto::{RequestUnits, SessionId};
use roost_redis::{Subscription, glob};
use roost_runtime::time::Instant;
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

fn size_bytes(message: &Published) -> usize {
    message.channel.len() + message.payload.len() + size_of::<Published>()
}

/// The latest messages, which every replica remembers.
#[derive(Default)]
pub struct Backlog {
    /// The log index of each entry that had messages, when it was applied, and the messages.
    entries: VecDeque<(u64, Instant, Vec<Published>)>,
    size_bytes: usize,
    pub last_index: u64,
    /// It has every message after this log index.
    complete_after: u64,
}

impl Backlog {
    /// For a replica that starts from a stored state, which holds no messages.
    pub fn after(index: u64) -> Self {
        Self { last_index: index, complete_after: index, ..Self::default() }
    }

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
            self.entries.push_back((index, now, messages.iter().map(copy).collect()));
        }
    }

    pub fn has_any(&self) -> bool {
        self.size_bytes > 0
    }

    pub fn has_stale(&self, now: Instant) -> bool {
        self.entries.front().is_some_and(|(_, at, _)| now - *at > BACKLOG_AGE)
    }

    pub fn trim(&mut self, now: Instant) {
        while let Some((index, at, messages)) = self.entries.front()
            && (now - *at > BACKLOG_AGE
                || self.size_bytes > BACKLOG_BYTES && self.entries.len() > 1)
        {
            self.size_bytes -= messages.iter().map(size_bytes).sum::<usize>();
            self.complete_after = *index;
            self.entries.pop_front();
        }
    }
}

/// One proxy that has subscribers.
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
        let mut recipients = exact.copied().unwrap_or(0);
        let mut steps_left = MATCH_STEPS;
        if is_sharded {
            return (recipients, 0);
        }
        for (pattern, count) in &self.counts[Subscription::Pattern as usize] {
            steps_left = steps_left.saturating_sub(1);
            match glob::matches_within(pattern, channel, &mut steps_left) {
                Some(matches) if steps_left > 0 => recipients += count * u64::from(matches),
                _ => return (recipients + count, MATCH_STEPS),
            }
        }
        (recipients, MATCH_STEPS - steps_left)
    }

    fn wants(&self, channel: &[u8], is_sharded: bool) -> bool {
        self.recipients(channel, is_sharded).0 > 0
    }

    /// Moves the cursor past what it returns.
    fn collect(&mut self, backlog: &Backlog) -> Feed {
        if self.cursor < backlog.complete_after {
            self.cursor = backlog.last_index;
            return Feed { has_gap: true, ..self.feed(Vec::new()) };
        }
        let mut messages = Vec::new();
        let mut size = 0;
        let first = backlog.entries.partition_point(|entry| entry.0 <= self.cursor);
        for (index, _, published) in backlog.entries.range(first..) {
            let wanted =
                published.iter().filter(|message| self.wants(&message.channel, message.is_sharded));
            messages.extend(wanted.inspect(|message| size += size_bytes(message)).cloned());
            if size > FULL_FEED_BYTES {
                self.cursor = *index;
                return self.feed(messages);
            }
        }
        self.cursor = self.cursor.max(backlog.last_index);
        self.feed(messages)
    }

    fn feed(&self, messages: Vec<Published>) -> Feed {
        Feed { cursor: Some(self.cursor), messages, has_gap: false }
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

fn has_news(feed: &Feed) -> bool {
    feed.has_gap || !feed.messages.is_empty()
}

#[derive(Default)]
pub struct Listeners(HashMap<SessionId, Listener>);

impl Listeners {
    pub fn counts(&self, kind: Subscription) -> impl Iterator<Item = &HashMap<Bytes, u64>> {
        self.0.values().map(move |listener| &listener.counts[kind as usize])
    }

    /// Matching them against messages can take long.
    pub fn has_patterns(&self) -> bool {
        self.counts(Subscription::Pattern).any(|patterns| !patterns.is_empty())
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn knows(&self, session: SessionId) -> bool {
        self.0.contains_key(&session)
    }

    pub fn wants_nothing(&self, session: SessionId) -> bool {
        self.0.get(&session).is_some_and(|it| it.counts.iter().all(HashMap::is_empty))
    }

    pub fn may_want(&self, message: &Message) -> bool {
        self.0.values().any(|it| it.wants(&message.channel, message.is_sharded))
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

    /// Messages before `first_cursor` may not have been logged for this proxy.
    pub fn listen(
        &mut self,
        listen: &Listen,
        first_cursor: u64,
        answer: oneshot::Sender<Outcome>,
        backlog: &Backlog,
        now: Instant,
    ) {
        let known = self.0.get(&listen.session);
        let is_usable = known.map_or(listen.is_complete, |it| it.serial < listen.serial);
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
        listener.serial = listen.serial;
        listener.last_call = now;
        listener.cursor = listen.cursor.unwrap_or(backlog.last_index);
        // Under the old subscriptions, so that a new one gets nothing from before it was made.
        let mut feed = listener.collect(backlog);
        feed.has_gap |= listen.cursor.is_some_and(|cursor| cursor < first_cursor);
        listener.update(listen);
        if !has_news(&feed) && listen.counts.is_empty() && !listen.is_complete {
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
                if has_news(&feed) || now - listener.last_call > HOLD {
                    listener.answer_held(feed);
                }
            }
            now - listener.last_call < LISTENER_LIFETIME
        });
    }

    /// Makes the proxies call again, with their latest cursors: a successor that has only just been
    /// copied could not vouch for older ones.
    pub fn release_held(&mut self) {
        for listener in self.0.values_mut() {
            listener.answer_held(listener.feed(Vec::new()));
        }
    }
}

#[cfg(test)]
mod tests {
    use roost_proto::node::SubscriberCount;

    use super::*;

    /// The number of messages that a new leader gives from `cursor`, or `None` for a gap.
    fn fetch(backlog: &Backlog, cursor: Option<u64>) -> Option<usize> {
        let counts = vec![SubscriberCount { kind: 0, name: "news".into(), subscribers: 1 }];
        let listen = Listen { session: SessionId(1), serial: 1, is_complete: true, counts, cursor };
        let (answer, mut outcome) = oneshot::channel();
        Listeners::default().listen(&listen, 0, answer, backlog, Instant::now());
        let Ok(Outcome::Feed(feed)) = outcome.try_recv() else { panic!("no feed") };
        (!feed.has_gap).then_some(feed.messages.len())
    }

    #[test]
    fn a_cursor_from_before_what_is_remembered_is_a_gap() {
        let now = Instant::now();
        let message = [Published { channel: "news".into(), ..Published::default() }];
        let mut backlog = Backlog::after(10);
        assert_eq!(
            [None, Some(9), Some(10)].map(|it| fetch(&backlog, it)),
            [Some(0), None, Some(0)]
        );

        backlog.push(12, &message, now);
        backlog.push(13, &[], now);
        backlog.push(14, &message, now + BACKLOG_AGE);
        assert_eq!(fetch(&backlog, Some(10)), Some(2));
        backlog.trim(now + BACKLOG_AGE + HOLD);
        assert_eq!([11, 12, 14].map(|it| fetch(&backlog, Some(it))), [None, Some(1), Some(0)]);
    }
}
