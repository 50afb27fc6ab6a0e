//! Runs a read that needs only a few small records, or gives up having done no harm.

use std::cell::Cell;

use bytes::Bytes;
use roost_redis::Reply;
use roost_redis::table::{Command, Keys, Spread};

use crate::value::Value;
use crate::{Catalog, Context, Direction, Effects, KeyRange, Records, View};

const MAX_COMMAND_BYTES: usize = 2 << 10;

/// A key's record, if it is known. `Some(None)` knows that there is none.
type Lookup<'a> = &'a dyn Fn(&[u8]) -> Option<Option<Bytes>>;

/// Whether its work is bounded by the size of its keys' own records. Commands that combine keys,
/// such as LCS, can do much more.
pub fn can_glance(command: &Command) -> bool {
    let spec = command.spec;
    let takes_keys_singly = matches!(spec.keys, Keys::Range { first: 1, last: 1, .. })
        || matches!(spec.spread, Spread::ByKey(_));
    spec.is_cacheable && takes_keys_singly && command.size_bytes() <= MAX_COMMAND_BYTES
}

/// `None` if the command needs a record that `lookup` does not know, meets a value with a body, or
/// would write. `catalog` must then be discarded.
pub fn glance(
    lookup: Lookup,
    catalog: &mut Catalog,
    context: Context,
    command: &Command,
) -> Option<(Reply, Effects)> {
    crate::courtesy::start_afresh();
    let view = Heads { lookup, is_wanting: Cell::new(false) };
    let (reply, effects) = crate::execute(&view, catalog, context, command);
    let is_final =
        !view.is_wanting.get() && effects.changes.is_empty() && effects.messages.is_empty();
    is_final.then_some((reply, effects))
}

/// What it cannot give whole seems absent, so no command goes on to look for a body.
struct Heads<'a> {
    lookup: Lookup<'a>,
    is_wanting: Cell<bool>,
}

impl View for Heads<'_> {
    fn get(&self, key: &[u8]) -> Option<Bytes> {
        let record = (self.lookup)(key).filter(|it| !it.as_deref().is_some_and(Value::has_body));
        self.is_wanting.update(|is_wanting| is_wanting || record.is_none());
        record.flatten()
    }

    fn range(&self, _: &KeyRange, _: Direction) -> Records<'_> {
        self.is_wanting.set(true);
        Box::new(std::iter::empty())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::Partition;

    fn command(line: &str) -> Command {
        Command::resolve(line.split(' ').map(|arg| arg.to_owned().into()).collect()).unwrap()
    }

    fn try_glance(partition: &Partition, line: &str) -> Option<Reply> {
        let lookup = |key: &[u8]| (!key.ends_with(b"cold")).then(|| partition.memory.get(key));
        let (mut catalog, command) = (partition.catalog.clone(), command(line));
        assert!(can_glance(&command), "{line}");
        glance(&lookup, &mut catalog, partition.context, &command).map(|(reply, _)| reply)
    }

    #[test]
    fn it_answers_as_a_turn_would_or_not_at_all() {
        let mut partition = Partition::new();
        let large = format!("HSET large f {}", "x".repeat(2000));
        for line in
            ["MSET a 1 cold 2", "HSET small f v", "SET brief 1 PX 5", "XADD log * f v", &large]
        {
            partition.run(line);
        }
        for line in ["GET a", "GET absent", "MGET a brief", "HGETALL small", "GET small"] {
            assert_eq!(try_glance(&partition, line), Some(partition.run(line)), "{line}");
        }
        partition.context.now_ms += 10;
        for line in ["GET cold", "MGET a cold", "HGET large f", "XRANGE log - +", "GET brief"] {
            assert_eq!(try_glance(&partition, line), None, "{line}");
        }
    }

    #[test]
    fn work_that_is_not_bounded_by_one_record_takes_a_turn() {
        let long = format!("MGET{}", " key".repeat(100));
        for line in ["LCS a b", "SINTER a b", "SRANDMEMBER a -1000000", "KEYS *", "SET a 1", &long]
        {
            assert!(!can_glance(&command(line)), "{line}");
        }
    }
}
