//! SUBSCRIBE, UNSUBSCRIBE and their forms for patterns and shard channels.

use std::collections::BTreeSet;

use bytes::{Bytes, BytesMut};
use roost_redis::limits::MAX_SUBSCRIBED_BYTES;
use roost_redis::table::Command;
use roost_redis::{Reply, Subscription};

use super::{Answer, Session};
use crate::client::encode_push;
use crate::routing::{Tenant, subscription_bytes};

const UNREACHABLE: &str = "TRYAGAIN a partition has no reachable leader, so messages would be missed; \
    nothing was subscribed to. Connect again later";

#[derive(Default)]
pub struct Subscriptions {
    /// By kind.
    names: [BTreeSet<Bytes>; 3],
    pub size_bytes: usize,
}

impl Subscriptions {
    pub fn is_empty(&self) -> bool {
        self.size_bytes == 0
    }

    pub fn counts(&self) -> [usize; 3] {
        self.names.each_ref().map(BTreeSet::len)
    }

    /// As a confirmation gives it: shard channels are counted apart.
    fn count(&self, kind: Subscription) -> usize {
        let [channels, patterns, shard_channels] = self.counts();
        if kind == Subscription::ShardChannel { shard_channels } else { channels + patterns }
    }
}

impl Session {
    pub(super) async fn change_subscriptions(
        &mut self,
        tenant: &Tenant,
        command: &Command,
    ) -> Answer<Bytes> {
        let verb = command.spec.name;
        let kind = match verb {
            "subscribe" | "unsubscribe" => Subscription::Channel,
            "psubscribe" | "punsubscribe" => Subscription::Pattern,
            _ => Subscription::ShardChannel,
        };
        let subscribes = !verb.ends_with("unsubscribe");
        let mut names: Vec<_> =
            command.args[1..].iter().map(|name| Bytes::copy_from_slice(name)).collect();
        if names.is_empty() {
            names.extend(self.subscriptions.names[kind as usize].iter().cloned());
        }
        if subscribes {
            let added_bytes: usize = names.iter().map(subscription_bytes).sum();
            if self.subscriptions.size_bytes + added_bytes > MAX_SUBSCRIBED_BYTES {
                return Err(Reply::error(
                    "ERR this connection has too many subscriptions; use a pattern",
                ));
            }
            if !tenant.pubsub.has_room_for(kind, &names) {
                return Err(Reply::error(
                    "ERR this tenant has too many subscriptions; use a pattern",
                ));
            }
            self.may_remember(added_bytes)?;
        }
        let mut confirmations = Vec::new();
        for name in names.iter().map(Some).chain(names.is_empty().then_some(None)) {
            name.inspect(|name| self.set_subscription(kind, name, subscribes));
            let name = Reply::bulk_or_null(name.cloned());
            let count = Reply::count(self.subscriptions.count(kind));
            confirmations.extend(encode_push(vec![Reply::bulk(verb), name, count], self.protocol));
        }
        // A message is never seen before its channel is confirmed, nor after it is given up.
        let mut reply = BytesMut::new();
        if !subscribes {
            self.take_pushes().iter().for_each(|message| reply.extend_from_slice(message));
        }
        reply.extend_from_slice(&confirmations);
        let partitions = &self.shared.partitions;
        let synced = partitions.with_timeout(&tenant.routes, tenant.pubsub.sync(partitions)).await;
        // The other partitions may have sent messages already, so it cannot simply be undone.
        if subscribes && synced.is_none() {
            self.has_quit = true;
            return Err(Reply::error(UNREACHABLE));
        }
        Ok(reply.freeze())
    }

    fn set_subscription(&mut self, kind: Subscription, name: &Bytes, subscribes: bool) {
        let names = &mut self.subscriptions.names[kind as usize];
        if subscribes && names.insert(name.clone()) {
            self.subscriptions.size_bytes += subscription_bytes(name);
        } else if !subscribes && names.remove(name) {
            self.subscriptions.size_bytes -= subscription_bytes(name);
        } else {
            return;
        }
        if let Some(tenant) = &self.login {
            tenant.pubsub.set(kind, name, &self.client, subscribes);
        }
    }

    pub(super) fn unsubscribe_from_everything(&mut self) {
        for kind in Subscription::ALL {
            for name in self.subscriptions.names[kind as usize].clone() {
                self.set_subscription(kind, &name, false);
            }
        }
    }
}
