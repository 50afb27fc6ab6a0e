//! The memory that one batch holds, out of the node's budget for work in flight.
//!
//! A command that finds no room is undone. Its request then waits outside any time slice, holding
//! nothing, so its partition goes on serving others and nothing can deadlock.

use std::cell::RefCell;
use std::sync::Arc;

use bytes::Bytes;
use roost_engine::Memory;
use roost_proto::node::Replies;
use roost_tenancy::memory::{Grant, GrantHold};

use super::shared::Shared;

/// A smaller reply is not worth a lease.
const LEASED_REPLY_BYTES: usize = 256 << 10;

pub struct Reservation<'a> {
    partition: &'a Shared,
    /// Most batches never need one.
    grant: RefCell<Option<Grant>>,
    first_bytes: usize,
}

/// Replies that count until they have been sent.
struct Leased {
    encoded: Bytes,
    _lease: GrantHold,
}

impl AsRef<[u8]> for Leased {
    fn as_ref(&self) -> &[u8] {
        &self.encoded
    }
}

impl<'a> Reservation<'a> {
    /// `grant` is what the request has waited for.
    pub fn new(partition: &'a Shared, grant: Option<Grant>) -> Self {
        let first_bytes = grant.as_ref().map_or(0, Grant::bytes);
        Self { partition, grant: grant.into(), first_bytes }
    }

    /// Keeps only what the replies hold, and `written_bytes` more. The result must live until those
    /// have committed.
    pub fn settle(self, replies: &mut Replies, written_bytes: usize) -> Option<Arc<Grant>> {
        let mut grant = self.grant.into_inner()?;
        grant.resize(replies.encoded.len() + written_bytes);
        let grant = Arc::new(grant);
        if replies.encoded.len() >= LEASED_REPLY_BYTES {
            let (lease, holder) = GrantHold::of(grant.clone());
            self.partition.inbox.lock().lease_holders.push(Box::pin(holder));
            let encoded = std::mem::take(&mut replies.encoded);
            replies.encoded = Bytes::from_owner(Leased { encoded, _lease: lease });
        }
        (written_bytes > 0).then_some(grant)
    }
}

impl Memory for Reservation<'_> {
    fn allow(&self, bytes: usize) -> bool {
        let mut grant = self.grant.borrow_mut();
        let grant = grant.get_or_insert_with(|| self.partition.tenant.memory.empty_grant());
        roost_runtime::fatal::uncontained(|| grant.try_grow_to(bytes))
    }

    fn first_bytes(&self) -> usize {
        self.first_bytes
    }
}
