//! A partition in memory, for tests and fuzz targets.

use std::cell::Cell;
use std::collections::BTreeMap;

use bytes::Bytes;
use roost_redis::Reply;
use roost_redis::table::Command;

use crate::layout::Keyspace;
use crate::txn::Txn;
use crate::{
    Catalog, Changes, Context, Direction, Effects, Evictor, KeyRange, Reclaimer, Records, Splitter,
    View,
};

#[derive(Clone, Default)]
pub struct Memory {
    pub records: BTreeMap<Bytes, Bytes>,
}

impl Memory {
    pub fn apply(&mut self, changes: Changes) {
        for (key, value) in changes.iter() {
            match value.map(Bytes::copy_from_slice) {
                Some(value) => self.records.insert(Bytes::copy_from_slice(key), value),
                None => self.records.remove(key),
            };
        }
        for range in changes.dropped {
            self.records.retain(|key, _| !(&range.start[..]..&range.end[..]).contains(&&key[..]));
        }
    }
}

impl View for Memory {
    fn get(&self, key: &[u8]) -> Option<Bytes> {
        self.records.get(key).cloned()
    }

    fn range(&self, range: &KeyRange, direction: Direction) -> Records<'_> {
        let start = range.start.clone();
        let end = range.end.clone().max(range.start.clone());
        let records = self.records.range(Bytes::from(start)..Bytes::from(end));
        let records = records.map(|(key, value)| (key.clone(), value.clone()));
        match direction {
            Direction::Forward => Records::of(records),
            Direction::Backward => Records::of(records.rev()),
        }
    }
}

/// Counts the records that ranges step over, with those that a layer above hides.
pub struct Counted<'a> {
    view: &'a dyn View,
    pub steps: Cell<usize>,
}

impl<'a> Counted<'a> {
    pub fn new(view: &'a dyn View) -> Self {
        Self { view, steps: Cell::new(0) }
    }
}

impl View for Counted<'_> {
    fn get(&self, key: &[u8]) -> Option<Bytes> {
        self.view.get(key)
    }

    fn range(&self, range: &KeyRange, direction: Direction) -> Records<'_> {
        Records::of(self.view.range(range, direction).inspect(|_| self.steps.update(|it| it + 1)))
    }
}

pub struct Partition {
    pub memory: Memory,
    pub catalog: Catalog,
    pub context: Context<'static>,
    /// What the latest command would have replicated.
    pub written_bytes: usize,
    /// Those of the latest command, but for its changes.
    pub effects: Effects,
    pub evictor: Evictor,
    pub splitter: Option<Splitter>,
    reclaimer: Reclaimer,
}

impl Default for Partition {
    fn default() -> Self {
        Self::new()
    }
}

impl Partition {
    pub fn new() -> Self {
        let context = Context::plain(1_700_000_000_000);
        let catalog = Catalog::default();
        let reclaimer = Reclaimer::new(&catalog, context.slots);
        let (memory, effects, evictor) = Default::default();
        Self {
            memory,
            catalog,
            context,
            written_bytes: 0,
            effects,
            evictor,
            splitter: None,
            reclaimer,
        }
    }

    /// Runs a command whose arguments are separated by single spaces.
    pub fn run(&mut self, line: &str) -> Reply {
        self.run_args(line.split(' ').map(|arg| Bytes::copy_from_slice(arg.as_bytes())).collect())
    }

    pub fn run_args(&mut self, args: Vec<Bytes>) -> Reply {
        let command = match Command::resolve(args) {
            Ok(command) => command,
            Err(error) => return error,
        };
        let (reply, effects) =
            crate::execute(&self.memory, &mut self.catalog, self.context, &command);
        self.commit(effects);
        reply.decoded()
    }

    /// Runs each command and compares its reply, in RESP with spaces for line ends. Then audits.
    #[track_caller]
    pub fn check(&mut self, script: &[(&str, &str)]) {
        for (command, expected) in script {
            let reply = self.run(command).to_bytes(self.context.protocol);
            let reply = String::from_utf8_lossy(&reply[..reply.len() - 2]).replace("\r\n", " ");
            assert_eq!(reply, *expected, "{command}");
        }
        self.audit();
    }

    pub fn with_txn<T>(&mut self, work: impl FnOnce(&mut Txn) -> T) -> T {
        let mut txn = Txn::new(&self.memory, &mut self.catalog, self.context);
        let result = work(&mut txn);
        let effects = txn.finish();
        self.commit(effects);
        result
    }

    /// Forgets all that is not stored.
    pub fn change_leader(&mut self) {
        self.catalog = Catalog::decode(self.catalog.encode());
        self.reclaimer = Reclaimer::new(&self.catalog, self.context.slots);
        self.evictor = Evictor::default();
        self.splitter = None;
    }

    pub fn reclaim_a_step(&mut self) {
        let effects = self.reclaimer.step(&self.memory, &mut self.catalog, self.context);
        self.commit(effects);
    }

    /// Reclaims all that is due, then asserts that every count is exact and no record has leaked.
    pub fn audit(&mut self) {
        while self.reclaimer.has_work(self.context.now_ms) {
            self.reclaim_a_step();
        }
        let mut records = 0;
        for table in self.catalog.tables().to_vec() {
            let context = Context { table: table.index, ..self.context };
            let txn = Txn::new(&self.memory, &mut self.catalog, context);
            let (mut keys, mut expiring_keys, mut bytes) = (0, 0, 0);
            for (_, name, value) in txn.keys_from(0) {
                keys += 1;
                expiring_keys += u64::from(value.deadline_ms.is_some());
                bytes += value.size_bytes(&name);
                if let Some(body) = value.body {
                    let stored = self.memory.range(&body.key_range(), Direction::Forward);
                    let sizes: Vec<_> = stored.map(|(k, v)| (k.len() + v.len()) as u64).collect();
                    let actual = (sizes.len() as u64, sizes.iter().sum());
                    assert_eq!((body.records, body.bytes), actual, "the body of {name:?}");
                    records += body.records;
                }
            }
            assert_eq!(
                (table.keys, table.expiring_keys, table.bytes),
                (keys, expiring_keys, bytes)
            );
            records += keys + expiring_keys;
        }
        let of_tables =
            self.memory.records.keys().filter(|key| Keyspace::of(key) != Keyspace::PARTITION);
        assert_eq!(of_tables.count() as u64, records, "records that no key owns");
    }

    pub fn commit(&mut self, mut effects: Effects) {
        if let Some(splitter) = &mut self.splitter {
            splitter.observe(&mut effects);
        }
        self.evictor.observe(&effects, self.context.now_ms);
        self.reclaimer.observe(&effects);
        self.written_bytes = effects.changes.written_bytes;
        self.memory.apply(std::mem::take(&mut effects.changes));
        self.effects = effects;
    }
}

/// A valid command whose arguments are separated by single spaces.
pub fn command(line: &'static str) -> Command {
    Command::resolve(line.split(' ').map(Bytes::from).collect()).unwrap()
}

/// The strings in a reply, however they are nested. A null is `nil`.
pub fn strings(reply: Reply) -> Vec<String> {
    match reply {
        Reply::Bulk(text) => vec![String::from_utf8_lossy(&text).into_owned()],
        Reply::PrintedDouble(text) => vec![text],
        Reply::Null | Reply::NullArray => vec!["nil".to_owned()],
        Reply::Array(items) | Reply::Set(items) => items.into_iter().flat_map(strings).collect(),
        other => panic!("{other:?} holds no strings"),
    }
}
