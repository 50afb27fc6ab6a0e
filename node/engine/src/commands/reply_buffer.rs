//! A long reply, encoded as its items are read, so that none of them needs an allocation.

use roost_redis::reply::{blob, header};
use roost_redis::{Protocol, Reply};

use crate::txn::Txn;

const FIRST_BYTES: usize = 1024;

pub struct ReplyBuffer {
    protocol: Protocol,
    encoded: Vec<u8>,
    /// Strings, doubles and nulls.
    items: usize,
    /// How many pairs among those items RESP3 has as arrays of their own.
    nested_pairs: usize,
}

impl ReplyBuffer {
    pub fn new(txn: &Txn) -> Self {
        let encoded = Vec::with_capacity(FIRST_BYTES);
        Self { protocol: txn.context.protocol, encoded, items: 0, nested_pairs: 0 }
    }

    #[inline]
    pub fn push(&mut self, string: &[u8]) {
        blob(&mut self.encoded, b'$', string);
        self.items += 1;
    }

    /// For an item that appends its own encoding.
    pub fn push_with<T>(&mut self, encode: impl FnOnce(&mut Vec<u8>) -> T) -> T {
        self.items += 1;
        encode(&mut self.encoded)
    }

    pub fn push_null(&mut self) {
        Reply::Null.encode(self.protocol, &mut self.encoded);
        self.items += 1;
    }

    /// As in [`Reply::Pairs`].
    pub fn push_scored(&mut self, member: &[u8], score: f64) {
        if self.protocol == Protocol::Resp3 {
            self.encoded.extend_from_slice(b"*2\r\n");
            self.nested_pairs += 1;
        }
        self.push(member);
        Reply::Double(score).encode(self.protocol, &mut self.encoded);
        self.items += 1;
    }

    pub fn array(self, txn: &Txn) -> Reply {
        let count = self.items - self.nested_pairs;
        self.finish(txn, b'*', count)
    }

    pub fn set(self, txn: &Txn) -> Reply {
        match (self.protocol, self.items) {
            (Protocol::Resp3, count) => self.finish(txn, b'~', count),
            (Protocol::Resp2, _) => self.array(txn),
        }
    }

    /// Its items are names and values in turn.
    pub fn map(self, txn: &Txn) -> Reply {
        match (self.protocol, self.items / 2) {
            (Protocol::Resp3, count) => self.finish(txn, b'%', count),
            (Protocol::Resp2, _) => self.array(txn),
        }
    }

    fn finish(mut self, txn: &Txn, kind: u8, count: usize) -> Reply {
        txn.meter.count_done(self.items);
        let items_bytes = self.encoded.len();
        header(&mut self.encoded, kind, count);
        let header_bytes = self.encoded.len() - items_bytes;
        self.encoded.rotate_right(header_bytes);
        // A transaction keeps all of its replies, and only their lengths are metered.
        if txn.is_nested {
            self.encoded.shrink_to_fit();
        }
        Reply::Encoded(self.encoded)
    }
}
