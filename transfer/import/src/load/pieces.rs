//! Builds large values with commands that each add a piece.
//!
//! A value starts with a delete, so an interrupted one can be loaded again. Its deadline comes
//! last, so it cannot expire half built.

use bytes::Bytes;
use roost_engine::import::{Action, Consumer};
use roost_rdb::{Part, StreamPart, code};
use roost_redis::float;

use super::weight;
use crate::batch::{Batch, FULL_WEIGHT};
use crate::dump::Key;
use crate::{Result, Session};

/// No entries, no last id and no groups.
const EMPTY_STREAM: &[u8] = &[code::STREAM, 0, 0, 0, 0, 0];

pub struct Pieces<'a> {
    session: &'a Session,
    batch: Batch,
    value: Option<Value>,
}

/// The value that is being built.
#[derive(Default)]
struct Value {
    exists: bool,
    /// These two are what has gathered for the next step, which has this weight.
    command: Vec<Bytes>,
    consumer: Option<Consumer>,
    weight: usize,
    group: Bytes,
}

fn text(value: impl ToString) -> Bytes {
    value.to_string().into()
}

impl<'a> Pieces<'a> {
    pub fn new(session: &'a Session) -> Self {
        Self { session, batch: Batch::default(), value: None }
    }

    pub fn add(&mut self, key: &Key, part: Part) -> Result<()> {
        let mut value = match self.value.take() {
            Some(value) => value,
            None if matches!(part, Part::Stream(_)) => {
                self.push(key, Action::Value { deadline_ms: None, encoded: EMPTY_STREAM }, 0)?;
                Value { exists: true, ..Value::default() }
            }
            None => self.delete(key).map(|()| Value::default())?,
        };
        value.weight += weight(&part);
        let is_whole_command = matches!(part, Part::String(_));
        let mut gather = |name: &'static str, args: &[Bytes]| {
            if value.command.is_empty() {
                value.command.extend([name.into(), key.name.clone()]);
            }
            value.command.extend_from_slice(args);
        };
        match part {
            Part::String(piece) => gather("APPEND", &[piece]),
            Part::ListElement(element) => gather("RPUSH", &[element]),
            Part::SetMember(member) => gather("SADD", &[member]),
            Part::ScoredMember(member, score) => {
                gather("ZADD", &[float::format(score).into(), member])
            }
            Part::HashField(field, contents) => gather("HSET", &[field, contents]),
            Part::Stream(part) => self.add_to_stream(key, &mut value, part)?,
        }
        if is_whole_command || value.weight >= FULL_WEIGHT {
            self.push_gathered(key, &mut value)?;
        }
        self.value = Some(value);
        Ok(())
    }

    fn add_to_stream(&mut self, key: &Key, value: &mut Value, part: StreamPart) -> Result<()> {
        let name = key.name.clone();
        if !matches!(part, StreamPart::Pending(_)) {
            self.push_gathered(key, value)?;
            value.consumer = None;
        }
        let command = match part {
            StreamPart::Entry { id, pairs } => {
                [vec!["XADD".into(), name, text(id)], pairs].concat()
            }
            StreamPart::Summary { last_id, max_deleted_id, entries_added } => {
                let added = text(entries_added);
                let deleted = text(max_deleted_id);
                let options = ["ENTRIESADDED".into(), added, "MAXDELETEDID".into(), deleted];
                [&["XSETID".into(), name, text(last_id)][..], &options].concat()
            }
            StreamPart::Group { name: group, last_delivered, entries_read } => {
                value.group = group.clone();
                let id = text(last_delivered);
                let read = text(entries_read.unwrap_or(-1));
                vec!["XGROUP".into(), "CREATE".into(), name, group, id, "ENTRIESREAD".into(), read]
            }
            StreamPart::Consumer { name, seen_ms, active_ms } => {
                let group = value.group.clone();
                let pending = Vec::new();
                value.consumer = Some(Consumer { group, name, seen_ms, active_ms, pending });
                return Ok(());
            }
            StreamPart::Pending(pending) => {
                let consumer = value.consumer.as_mut().expect("a stream's parts come in order");
                consumer.pending.push(pending);
                return Ok(());
            }
        };
        self.push(key, Action::Piece(command), 0)
    }

    pub fn end(&mut self, key: &Key) -> Result<()> {
        let mut value = self.value.take().expect("a value has a part");
        self.push_gathered(key, &mut value)?;
        let Some(deadline_ms) = key.deadline_ms else { return Ok(()) };
        let command = vec!["PEXPIREAT".into(), key.name.clone(), text(deadline_ms)];
        self.push(key, Action::Piece(command), 0)
    }

    /// Removes what has been built of it, if anything.
    pub fn abandon(&mut self, key: &Key) -> Result<()> {
        self.value.take().map_or(Ok(()), |_| self.delete(key))
    }

    pub fn flush(&mut self) -> Result<()> {
        self.session.run(std::mem::take(&mut self.batch))
    }

    pub fn delete(&mut self, key: &Key) -> Result<()> {
        self.push(key, Action::Command(vec!["DEL".into(), key.name.clone()]), 0)
    }

    fn push_gathered(&mut self, key: &Key, value: &mut Value) -> Result<()> {
        let weight = std::mem::take(&mut value.weight);
        let action = match (&mut value.consumer, std::mem::take(&mut value.command)) {
            (Some(consumer), _) => {
                let pending = std::mem::take(&mut consumer.pending);
                Action::Consumer(Consumer { pending, ..consumer.clone() })
            }
            (None, command) if command.is_empty() => return Ok(()),
            (None, command) if value.exists => Action::Piece(command),
            (None, command) => Action::Command(command),
        };
        value.exists = true;
        self.push(key, action, weight)
    }

    fn push(&mut self, key: &Key, action: Action, weight: usize) -> Result<()> {
        self.batch.push(key.table, &key.name, action, weight);
        if self.batch.is_full() { self.flush() } else { Ok(()) }
    }
}
