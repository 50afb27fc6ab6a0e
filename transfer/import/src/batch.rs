//! Steps for one request, encoded as they are added.

use roost_engine::import::{Action, KEYED_COMMAND, SPANNING_COMMAND, Step, Ticket};
use roost_engine::rdb::Encoder;

use crate::wire::{put_bulk, put_header};

/// A partition runs a request without a pause, so these bound how long its other clients wait.
const FULL_STEPS: usize = 1024;
pub const FULL_WEIGHT: usize = 512 << 10;

#[derive(Default)]
pub struct Batch {
    arguments: Vec<u8>,
    /// Where in `arguments` each step's ticket goes.
    tickets: Vec<usize>,
    /// About what storing it takes, in bytes.
    weight: usize,
    is_spanning: bool,
}

impl Batch {
    /// One step for every partition.
    pub fn spanning(table: u8, action: Action) -> Self {
        let mut batch = Self { is_spanning: true, ..Self::default() };
        batch.put_step(&Step { table, action });
        batch
    }

    /// `weight` matters only for a step that is larger once it is decoded.
    pub fn push(&mut self, table: u8, key: &[u8], action: Action, weight: usize) {
        let before = self.arguments.len();
        put_bulk(&mut self.arguments, key);
        self.put_step(&Step { table, action });
        self.weight += weight.max(self.arguments.len() - before);
    }

    fn put_step(&mut self, step: &Step) {
        let mut encoded = Encoder(Vec::with_capacity(256));
        encoded.raw(&[0; Ticket::BYTES]);
        step.encode(&mut encoded);
        put_bulk(&mut self.arguments, &encoded.0);
        self.tickets.push(self.arguments.len() - "\r\n".len() - encoded.0.len());
    }

    pub fn is_empty(&self) -> bool {
        self.tickets.is_empty()
    }

    pub fn is_full(&self) -> bool {
        self.tickets.len() >= FULL_STEPS || self.weight >= FULL_WEIGHT
    }

    pub fn into_request(mut self, ticket: Ticket) -> Vec<u8> {
        for at in &self.tickets {
            self.arguments[*at..][..Ticket::BYTES].copy_from_slice(&ticket.encode());
        }
        let (name, count) = match self.is_spanning {
            true => (SPANNING_COMMAND, 1),
            false => (KEYED_COMMAND, 2 * self.tickets.len()),
        };
        let mut head = Vec::new();
        put_header(&mut head, b'*', 1 + count);
        put_bulk(&mut head, name.as_bytes());
        self.arguments.splice(..0, head);
        self.arguments
    }
}
