//! Writing a stream. `transfer/rdb/src/stream.rs` describes the encoding.

use bytes::Bytes;
use roost_rdb::Encoder;

use super::Output;
use crate::Direction;
use crate::error::Result;
use crate::txn::Txn;
use crate::types::stream::{ConsumerNumber, Group, Id, Stream};
/// An id, a time and a count.
const PENDING_BYTES: usize = 32;

/// One batch of a stream's nodes.
struct Nodes {
    encoded: Encoder,
    count: u64,
    /// Where the next batch starts.
    next: Option<Id>,
}

impl Nodes {
    fn read(txn: &mut Txn, key: &Bytes, from: Id, batch_bytes: usize) -> Result<Self> {
        let stream = open(txn, key)?;
        let mut encoded = Encoder::default();
        let mut count = 0;
        let entries = stream.entries(txn, from..=Id::MAX, Direction::Forward);
        let mut entries = entries.map(|entry| (entry.id, entry.pairs())).peekable();
        while entries.peek().is_some() && encoded.0.len() < batch_bytes {
            encoded.stream_node(&mut entries);
            count += 1;
            txn.check_limits()?;
        }
        Ok(Self { encoded, count, next: entries.peek().map(|(id, _)| *id) })
    }
}

impl Output<'_> {
    pub(super) fn stream(&mut self, txn: &mut Txn, key: &Bytes) -> Result<()> {
        self.nodes(txn, key)?;
        let stream = open(txn, key)?;
        self.encoder.length(stream.len());
        for id in [stream.last_id, stream.first_id(), stream.max_deleted_id] {
            self.encoder.id(id);
        }
        self.encoder.length(stream.entries_added.cast_unsigned());
        self.encoder.length(stream.group_count());
        stream.groups(txn)?.into_iter().try_for_each(|group| self.group(txn, &stream, &group))
    }

    /// The number of nodes is written first, so those after the first batch are encoded twice.
    fn nodes(&mut self, txn: &mut Txn, key: &Bytes) -> Result<()> {
        let mut batch = Nodes::read(txn, key, Id::MIN, self.batch_bytes)?;
        let mut count = batch.count;
        let mut next = batch.next;
        while let Some(from) = next {
            self.end_batch(txn)?;
            let later = Nodes::read(txn, key, from, self.batch_bytes)?;
            count += later.count;
            next = later.next;
        }
        self.encoder.length(count);
        loop {
            self.encoder.0.append(&mut batch.encoded.0);
            self.end_batch(txn)?;
            let Some(from) = batch.next else { return Ok(()) };
            batch = Nodes::read(txn, key, from, self.batch_bytes)?;
        }
    }

    fn group(&mut self, txn: &mut Txn, stream: &Stream, group: &Group) -> Result<()> {
        self.encoder.string(&group.name);
        self.encoder.id(group.last_delivered);
        self.encoder.length(group.entries_read.unwrap_or(-1).cast_unsigned());
        self.encoder.length(group.pending_count());
        self.pending(txn, stream, group, None)?;
        self.encoder.length(group.consumer_count());
        for number in group.consumers(txn)? {
            let mut group = reopen(txn, stream, group);
            let consumer = group.consumer(txn, number);
            self.encoder.string(&consumer.name);
            self.encoder.raw(&consumer.seen_ms.to_le_bytes());
            self.encoder.raw(&consumer.active_ms.map_or(-1, u64::cast_signed).to_le_bytes());
            self.encoder.length(consumer.pending_count());
            self.pending(txn, stream, &group, Some(number))?;
        }
        Ok(())
    }

    /// A group's list has the deliveries, and a consumer's only the ids.
    fn pending(
        &mut self,
        txn: &mut Txn,
        stream: &Stream,
        group: &Group,
        owner: Option<ConsumerNumber>,
    ) -> Result<()> {
        let count = self.batch_bytes.div_ceil(PENDING_BYTES);
        let mut next = Some(Id::MIN);
        while let Some(from) = next {
            let batch = reopen(txn, stream, group).pending(txn, owner, from..=Id::MAX, 0, count)?;
            next = batch.get(count - 1).and_then(|last| last.0.next());
            for (id, delivery) in batch {
                self.encoder.raw(&id.to_be_bytes());
                if owner.is_none() {
                    self.encoder.raw(&delivery.time_ms.to_le_bytes());
                    self.encoder.length(delivery.count.cast_unsigned());
                }
            }
            self.end_batch(txn)?;
        }
        Ok(())
    }
}

fn open(txn: &mut Txn, key: &Bytes) -> Result<Stream> {
    Ok(Stream::open(txn, key)?.expect("the key was just read"))
}

/// A group keeps every page and consumer that is read through it, so each batch gets its own.
fn reopen(txn: &Txn, stream: &Stream, group: &Group) -> Group {
    stream.group(txn, &group.name).expect("the group was just read")
}
