//! Writing all that a range of slots holds, as the records of an RDB file. The records of several
//! ranges can follow each other in one file.

use roost_rdb::{Encoder, opcode};

use super::{Output, Sink, UNWANTED, code_of};
use crate::error::Result;
use crate::layout::{self, Area};
use crate::txn::Txn;
use crate::types::libraries;
use crate::types::scripts::{self, Digest};
use crate::value::Value;
use crate::{Catalog, Context, Direction, KeyRange, View};

#[derive(Debug, Default)]
pub struct Dumped {
    pub keys: u64,
    /// The size that counts against a storage quota.
    pub stored_bytes: u64,
    /// The setting `notify-keyspace-events`, for which RDB has no place.
    pub notifications: String,
}

/// Writes the keys in `context.slots` that are alive at its time. Every partition has the tenant's
/// functions and scripts, so they go only with slot 0.
///
/// It holds about `batch_bytes` and one element at a time, however large a value is.
pub fn dump_slots<'a>(
    view: &dyn View,
    mut catalog: Catalog,
    context: Context,
    batch_bytes: usize,
    sink: &'a mut Sink<'a>,
) -> Result<Dumped> {
    let mut out = Output { encoder: Encoder::default(), batch_bytes, sink: Some(sink) };
    let notifications = catalog.notifications.to_string();
    let mut dumped = Dumped { notifications, ..Dumped::default() };
    if context.slots.start == 0 {
        out.lua(view, &mut Txn::new(view, &mut catalog, context))?;
    }
    for table in catalog.tables().to_vec() {
        out.encoder.byte(opcode::SELECT);
        out.encoder.length(table.index.into());
        let keys = table.keyspace.area(Area::Keys, context.slots);
        for (key, record) in view.range(&keys, Direction::Forward) {
            let value = Value::decode(table.keyspace, record);
            if value.is_expired(context.now_ms) {
                continue;
            }
            let (_, name) = layout::split_value_key(&key);
            dumped.keys += 1;
            dumped.stored_bytes += value.size_bytes(&name);
            if let Some(deadline_ms) = value.deadline_ms {
                out.encoder.byte(opcode::DEADLINE_MS);
                out.encoder.raw(&deadline_ms.to_le_bytes());
            }
            out.encoder.byte(code_of(value.kind));
            out.encoder.string(&name);
            let context = Context { table: table.index, ..context };
            out.value(&mut Txn::new(view, &mut catalog, context), &name, value)?;
        }
    }
    let is_wanted = out.sink.is_some_and(|sink| sink(out.encoder.0));
    if is_wanted { Ok(dumped) } else { Err(UNWANTED) }
}

impl Output<'_> {
    /// Loaded scripts are written as Redis wrote them up to version 6. Later ones pass over them.
    fn lua(&mut self, view: &dyn View, txn: &mut Txn) -> Result<()> {
        for library in libraries::all(txn) {
            self.encoder.byte(opcode::LIBRARY);
            self.encoder.string(&libraries::source(txn, &library.name));
            self.end_batch(txn)?;
        }
        let prefix = scripts::key(scripts::SOURCE, &[]);
        for (key, source) in view.range(&KeyRange::with_prefix(&prefix), Direction::Forward) {
            let script = Digest::parse(&key[prefix.len()..]).and_then(|it| scripts::find(txn, it));
            if script.is_some_and(|script| script.is_kept) {
                self.encoder.byte(opcode::FIELD);
                self.encoder.string(b"lua");
                self.encoder.string(&source);
            }
            self.end_batch(txn)?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use roost_redis::slot::SlotRange;

    use super::*;
    use crate::testing::Partition;

    fn pieces(partition: &Partition, slots: SlotRange, batch_bytes: usize) -> (Vec<Vec<u8>>, u64) {
        let mut pieces = Vec::new();
        let context = Context { slots, ..partition.context };
        let mut sink = |piece| {
            pieces.push(piece);
            true
        };
        let catalog = partition.catalog.clone();
        let dumped = dump_slots(&partition.memory, catalog, context, batch_bytes, &mut sink);
        (pieces, dumped.unwrap().keys)
    }

    #[test]
    fn large_values_come_in_small_pieces_that_add_up_to_the_same_bytes() {
        let mut partition = Partition::new();
        partition.run("SETRANGE string 300000 end");
        partition.run("XGROUP CREATE stream group 0 MKSTREAM");
        for n in 1..=2000 {
            let text = format!("element-{n:020}");
            partition.run(&format!("RPUSH list {text}"));
            partition.run(&format!("SADD set {text}"));
            partition.run(&format!("HSET hash {text} {n}"));
            partition.run(&format!("ZADD sorted {n} {text}"));
            partition.run(&format!("XADD stream {n}-0 field {text}"));
        }
        partition.run("XREADGROUP GROUP group first COUNT 1024 STREAMS stream >");
        partition.run("XREADGROUP GROUP group second COUNT 900 STREAMS stream >");

        let (whole, keys) = pieces(&partition, SlotRange::ALL, usize::MAX);
        assert_eq!((whole.len(), keys), (1, 6));
        let (small, _) = pieces(&partition, SlotRange::ALL, 1024);
        assert!(small.concat() == whole[0]);
        let largest = small.iter().map(Vec::len).max().unwrap();
        assert!(largest < 8192, "a piece of {largest} bytes");
    }

    #[test]
    fn ranges_share_out_the_live_keys_and_only_the_first_has_lua() {
        let mut partition = Partition::new();
        for n in 0..40 {
            partition.run(&format!("SET key:{n} value"));
        }
        partition.run("SET brief value PX 5");
        partition.run("SCRIPT LOAD return'loaded'");
        partition.run("EVAL return'evaluated' 0");
        partition.context.now_ms += 6;

        let halves = SlotRange::divide(2).map(|slots| pieces(&partition, slots, 1024));
        let (texts, keys): (Vec<_>, Vec<_>) =
            halves.map(|(pieces, keys)| (pieces.concat().escape_ascii().to_string(), keys)).unzip();
        assert!(keys[0] > 0 && keys[1] > 0 && keys[0] + keys[1] == 40, "{keys:?}");
        assert!(texts[0].contains("loaded") && !texts[1].contains("loaded"));
        assert!(!texts.concat().contains("evaluated") && !texts.concat().contains("brief"));
    }
}
