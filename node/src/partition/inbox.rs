//! What is waiting for a partition's next turn.

use std::collections::VecDeque;

use roost_proto::Batch;
use roost_proto::node::response::Outcome;
use tokio::sync::oneshot;

use super::replica::Event;

/// Past this, batches are refused and their proxies try again.
const MAX_QUEUED_BYTES: usize = 64 << 20;
const REQUEST_OVERHEAD_BYTES: usize = 512;

pub struct Request {
    pub batch: Batch,
    pub answer: oneshot::Sender<Outcome>,
    size_bytes: usize,
}

#[derive(Default)]
pub struct Inbox {
    /// Each source of events waits for its last one before it sends another.
    pub events: Vec<Event>,
    requests: VecDeque<Request>,
    queued_bytes: usize,
    /// How many requests have ever been queued.
    arrivals: u64,
    pub has_news: bool,
    pub is_scheduled: bool,
}

impl Inbox {
    pub fn push_request(&mut self, batch: Batch, answer: oneshot::Sender<Outcome>) {
        if self.queued_bytes >= MAX_QUEUED_BYTES {
            let _ = answer.send(Outcome::refused(None));
            return;
        }
        let size_bytes = batch.size_bytes() + REQUEST_OVERHEAD_BYTES;
        self.queued_bytes += size_bytes;
        self.arrivals += 1;
        self.requests.push_back(Request { batch, answer, size_bytes });
    }

    /// A mark that covers every request that is waiting now, if any is.
    pub fn mark(&self) -> Option<u64> {
        (!self.requests.is_empty()).then_some(self.arrivals)
    }

    /// The oldest request, if it came before `mark` was taken.
    pub fn pop_before(&mut self, mark: u64) -> Option<Request> {
        if self.arrivals - self.requests.len() as u64 >= mark {
            return None;
        }
        self.requests.pop_front().inspect(|request| self.queued_bytes -= request.size_bytes)
    }
}
