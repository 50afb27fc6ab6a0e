//! Hands messages to their subscribers, a little at a time.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use roost_proto::node::Published;
use roost_redis::{Protocol, Reply, Subscription, glob};
use roost_runtime::task::yield_now;
use roost_runtime::time::sleep;

use super::PubSub;
use crate::client::encode_push;

/// For one pattern and one channel: a few milliseconds. Past this, they do not match.
const MAX_MATCH_STEPS: u64 = 1 << 20;

/// The task yields after this much work, in steps of a few nanoseconds.
const STEPS_PER_SLICE: u64 = 1 << 16;
const STEPS_PER_PUSH: u64 = 32;

/// Matching that takes more than this for one pattern counts against the tenant's share of a core.
const ORDINARY_MATCH_STEPS: u64 = 1 << 10;
const TIME_PER_STEP: Duration = Duration::from_nanos(4);

impl PubSub {
    pub(super) async fn deliver(&self, messages: &[Published]) {
        let mut steps = 0;
        for message in messages {
            let label = if message.is_sharded { "smessage" } else { "message" };
            steps += self.push(Subscription::exact(message.is_sharded), label, None, message);
            let patterns = if message.is_sharded { Arc::default() } else { self.patterns() };
            for pattern in patterns.iter() {
                let mut steps_left = MAX_MATCH_STEPS;
                if glob::matches_within(pattern, &message.channel, &mut steps_left) == Some(true) {
                    steps += self.push(Subscription::Pattern, "pmessage", Some(pattern), message);
                }
                let spent = MAX_MATCH_STEPS - steps_left;
                if spent > ORDINARY_MATCH_STEPS {
                    let pause = self.activity.book_cpu(TIME_PER_STEP * spent as u32);
                    if !pause.is_zero() {
                        sleep(pause).await;
                    }
                }
                steps += spent;
                yield_if_due(&mut steps).await;
            }
            yield_if_due(&mut steps).await;
        }
    }

    fn patterns(&self) -> Arc<[Bytes]> {
        let state = &mut *self.state.lock();
        let all = || state.subscribers[Subscription::Pattern as usize].keys().cloned().collect();
        state.patterns.get_or_insert_with(all).clone()
    }

    /// Queues it under the lock, so that nothing reaches a client once it has unsubscribed. Returns
    /// the steps that it took.
    fn push(
        &self,
        kind: Subscription,
        label: &'static str,
        pattern: Option<&Bytes>,
        Published { channel, payload, .. }: &Published,
    ) -> u64 {
        let state = self.state.lock();
        let Some(subscribers) = state.subscribers[kind as usize].get(pattern.unwrap_or(channel))
        else {
            return STEPS_PER_PUSH;
        };
        let encode = |protocol| {
            let parts = pattern.into_iter().chain([channel, payload]).cloned().map(Reply::Bulk);
            let items = [Reply::bulk(label)].into_iter().chain(parts).collect();
            Bytes::from(encode_push(items, protocol))
        };
        let mut encodings = [None, None];
        for client in subscribers.values() {
            let protocol = client.profile.lock().protocol;
            let encoding = &mut encodings[usize::from(protocol == Protocol::Resp3)];
            self.activity.push(client, encoding.get_or_insert_with(|| encode(protocol)));
        }
        STEPS_PER_PUSH * (1 + subscribers.len() as u64) + payload.len() as u64 / 32
    }
}

async fn yield_if_due(steps: &mut u64) {
    if *steps > STEPS_PER_SLICE {
        *steps = 0;
        yield_now().await;
    }
}
