//! Finds the tenant that a batch is for. Later stages reach partitions only through that tenant.

use roost_proto::TenantId;
use roost_redis::Reply;

use super::{Batch, Item};
use crate::client::Client;
use crate::routing::Routing;

pub fn authorize(routing: &Routing, batch: &mut Batch) {
    if std::mem::take(&mut batch.has_moved) {
        batch.tenant = None;
        for item in &mut batch.items {
            *item = match item.take() {
                Item::Routed(command, _) | Item::Spanning(command) => Item::New(command),
                other => other,
            };
        }
    }
    // Otherwise a batch that comes through again keeps the partitions that it was routed by.
    batch.tenant = batch.tenant.take().or_else(|| routing.tenant(batch.login?));
    if batch.tenant.is_none() || batch.client.is_revoked() {
        batch.tenant = None;
        let error = logged_out(&batch.client, batch.login);
        for item in batch.items.iter_mut().filter(|item| !item.is_answered()) {
            *item = Item::error(&error);
        }
    }
}

/// The error for a connection that has no tenant, or whose tenant or credential is gone.
pub fn logged_out(client: &Client, login: Option<TenantId>) -> Reply {
    Reply::error(match login {
        None => "NOAUTH Authentication required.",
        Some(_) if client.is_revoked() => "NOAUTH this connection's credential has ended",
        Some(_) => "NOAUTH this connection's tenant has been deleted; nothing was executed",
    })
}
