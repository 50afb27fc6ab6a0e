//! Steps for one request, encoded as they are added.

use roost_engine::import::{Action, BROADCAST_COMMAND, KEYED_COMMAND, RequestId, Step};
use roost_rdb::Encoder;
use roost_redis::reply::{blob, header};

/// A partition runs a request without a pause, so these bound how long its other clients wait.
const FULL_STEPS: usize = 1024;
pub const FULL_WEIGHT: usize = 512 << 10;

#[derive(Default)]
pub struct Batch {
    arguments: Vec<u8>,
    /// Where in `arguments` each step's request id goes.
    request_id_offsets: Vec<usize>,
    /// About what storing it takes, in bytes.
    weight: usize,
    is_broadcast: bool,
}

impl Batch {
    /// One step for every partition.
    pub fn broadcast(table: u8, action: Action) -> Self {
        let mut batch = Self { is_broadcast: true, ..Self::default() };
        batch.put_step(&Step { table, action });
        batch
    }

    /// `weight` matters only for a step that is larger once it is decoded.
    pub fn push(&mut self, table: u8, key: &[u8], action: Action, weight: usize) {
        let before = self.arguments.len();
        blob(&mut self.arguments, b'$', key);
        self.put_step(&Step { table, action });
        self.weight += weight.max(self.arguments.len() - before);
    }

    fn put_step(&mut self, step: &Step) {
        let mut encoded = Encoder(Vec::with_capacity(256));
        encoded.raw(&[0; RequestId::BYTES]);
        step.encode(&mut encoded);
        blob(&mut self.arguments, b'$', &encoded.0);
        self.request_id_offsets.push(self.arguments.len() - "\r\n".len() - encoded.0.len());
    }

    pub fn is_empty(&self) -> bool {
        self.request_id_offsets.is_empty()
    }

    pub fn is_full(&self) -> bool {
        self.request_id_offsets.len() >= FULL_STEPS || self.weight >= FULL_WEIGHT
    }

    pub fn into_request(mut self, request_id: RequestId) -> Vec<u8> {
        for at in &self.request_id_offsets {
            self.arguments[*at..][..RequestId::BYTES].copy_from_slice(&request_id.encode());
        }
        let (name, count) = match self.is_broadcast {
            true => (BROADCAST_COMMAND, 1),
            false => (KEYED_COMMAND, 2 * self.request_id_offsets.len()),
        };
        let mut head = Vec::new();
        header(&mut head, b'*', 1 + count);
        blob(&mut head, b'$', name.as_bytes());
        self.arguments.splice(..0, head);
        self.arguments
    }
}
