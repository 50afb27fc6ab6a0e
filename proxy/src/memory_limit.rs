//! Closes clients when slowing them down has not kept the proxy's memory in bounds.
//!
//! A proxy cannot refuse the replies that it has asked for, and cannot make a client read or finish a
//! request. So it closes the worst holders of the heaviest tenants in two cases:
//!
//! - It holds more than its budget and the largest reply together.
//! - One tenant alone holds more than the budget, and work has been waiting for memory all the while.

use std::sync::Arc;
use std::time::Duration;

use roost_proto::common::Limit;
use roost_redis::limits::MAX_READ_BYTES;
use roost_runtime::time::{Instant, sleep};
use roost_tenancy::memory::MemoryBudget;

use crate::client::Client;
use crate::routing::{Routing, Tenant};

const INTERVAL: Duration = Duration::from_millis(250);

/// For how many intervals work may wait for memory, while one tenant holds more than the budget.
const MAX_DELAYS: u32 = 12;

pub async fn enforce(budget: Arc<MemoryBudget>, routing: Arc<Routing>) {
    let mut delays = 0;
    loop {
        sleep(INTERVAL).await;
        if !budget.is_over() {
            delays = 0;
            continue;
        }
        delays += u32::from(budget.longest_wait(Instant::now()) >= Some(INTERVAL));
        let mut holders = Vec::from_iter(routing.tenants().into_iter().map(Holder::of));
        let mut total_bytes: usize = holders.iter().map(|holder| holder.bytes).sum();
        while let Some(heaviest) = holders.iter_mut().max_by_key(|holder| holder.bytes)
            && (total_bytes > budget.limit_bytes + MAX_READ_BYTES
                || delays >= MAX_DELAYS && heaviest.bytes > budget.limit_bytes)
        {
            total_bytes -= heaviest.close_worst();
        }
    }
}

/// A tenant's clients that hold memory. Running commands free theirs by themselves, and do not count.
struct Holder {
    tenant: Arc<Tenant>,
    /// The worst last.
    clients: Vec<(usize, Arc<Client>)>,
    bytes: usize,
}

impl Holder {
    fn of(tenant: Arc<Tenant>) -> Self {
        let mut clients = Vec::new();
        if tenant.activity.buffers.held_bytes() > 0 {
            clients = tenant.activity.clients_by_size(Client::own_stuck_bytes);
        }
        Self { bytes: clients.iter().map(|(bytes, _)| bytes).sum(), tenant, clients }
    }

    /// Returns what that frees.
    fn close_worst(&mut self) -> usize {
        let (bytes, client) = self.clients.pop().expect("some client holds its bytes");
        let address = client.address;
        let kib = bytes >> 10;
        tracing::warn!("closing {address}, which holds {kib} KiB: the proxy is over --work-memory");
        self.tenant.activity.count_refusals(Limit::Buffers, 1);
        client.close.force();
        self.bytes -= bytes;
        bytes
    }
}
