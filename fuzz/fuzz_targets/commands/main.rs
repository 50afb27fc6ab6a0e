//! Commands with any arguments, on a partition in memory.
//!
//! An input is a script of inline commands, so a finding can be read, and pasted into a test.
//!
//! | word | stands for |
//! |---|---|
//! | `@many` | 300 arguments, which take a collection past its inline form |
//! | `@long` | a string that is stored in chunks |
//! | `@last` | the latest reply that was a string, such as a payload of DUMP |
//! | `@sealed:BYTES` | those bytes with the footer of a payload |
//!
//! The lines `@wait`, `@resp3`, `@sharded`, `@full`, `@notify` and `@tight` change what the later
//! commands meet. Commands after `@multi` are queued. `@again` doubles the queue, and `@exec` runs it.

#![no_main]

mod mutate;

use bytes::Bytes;
use libfuzzer_sys::{fuzz_mutator, fuzz_target};
use roost_engine::testing::Partition;
use roost_rdb::{Encoder, payload};
use roost_redis::limits::{MAX_READ_BYTES, MAX_WRITE_BYTES};
use roost_redis::request::split_inline;
use roost_redis::table::{Access, Command};
use roost_redis::transaction::Transaction;
use roost_redis::{Protocol, Reply, frame};

/// Far below the default, so that time goes into commands and not into copying zeros.
const MAX_VALUE_BYTES: usize = 256 << 10;
const MAX_ARGUMENTS: usize = 1000;
const MAX_QUEUED: usize = 64;

/// The limits on a reply and on a log entry after `@tight`. One `@long` fits, and two do not.
const TIGHT_BYTES: usize = 100_000;

/// One key of each type, under the names that the mutator knows.
const FIXTURE: [&str; 9] = [
    "SET s 10",
    "RPUSH l a b c 1 2",
    "HSET h a 1 b text",
    "SADD e a b 1",
    "ZADD z 1 a 2 b 2 c",
    "GEOADD g 13.36 38.11 a 15.08 37.5 b",
    "PFADD p a b",
    "XADD x 1-1 a b",
    "XGROUP CREATE x a 0",
];

fuzz_mutator!(|data: &mut [u8], size: usize, max_size: usize, seed: u32| {
    mutate::mutate(data, size, max_size, seed)
});

fuzz_target!(|script: &[u8]| {
    // So that SPOP and its like do the same when a finding is run again.
    fastrand::seed(0);
    let mut run = Run::new();
    for line in script.split(|&byte| byte == b'\n') {
        let context = &mut run.partition.context;
        match line {
            b"@wait" => (context.now_ms, run.has_waited) = (context.now_ms + 2000, true),
            b"@resp3" => context.protocol = Protocol::Resp3,
            b"@sharded" => context.sharded = true,
            b"@full" => context.is_full = true,
            b"@tight" => {
                context.max_read_bytes = TIGHT_BYTES;
                context.max_write_bytes = TIGHT_BYTES;
            }
            b"@notify" => assert_eq!(run.partition.run("ROOST SET-NOTIFICATIONS KEAnm"), Reply::OK),
            b"@multi" => run.queue = Some(Vec::new()),
            b"@again" => run.double_queue(),
            b"@exec" => run.exec(),
            _ => run.line(line),
        }
    }
    run.finish();
});

struct Run {
    partition: Partition,
    last_string: Bytes,
    written_keys: Vec<Bytes>,
    /// Keys may have expired, and any command deletes those that it meets.
    has_waited: bool,
    /// Each with its table.
    queue: Option<Vec<(u8, Command)>>,
}

impl Run {
    fn new() -> Self {
        let mut partition = Partition::new();
        partition.context.max_value_bytes = MAX_VALUE_BYTES;
        for line in FIXTURE {
            assert!(!matches!(partition.run(line), Reply::Error(_)), "{line}");
        }
        Self {
            partition,
            last_string: Bytes::new(),
            written_keys: Vec::new(),
            has_waited: false,
            queue: None,
        }
    }

    fn line(&mut self, line: &[u8]) {
        let words = split_inline(line).unwrap_or_default();
        let args = words.into_iter().flat_map(|word| self.expand(word)).take(MAX_ARGUMENTS);
        let Ok(command) = Command::resolve_public(args.collect()) else { return };
        match &mut self.queue {
            Some(queue) => queue.push((0, command)),
            None => self.run(command),
        }
    }

    fn double_queue(&mut self) {
        if let Some(queue) = self.queue.as_mut().filter(|queue| 2 * queue.len() <= MAX_QUEUED) {
            queue.extend_from_within(..);
        }
    }

    fn exec(&mut self) {
        let Some(commands) = self.queue.take() else { return };
        self.written_keys.extend(commands.iter().filter_map(|it| it.1.keys().next().cloned()));
        self.run(Transaction { commands, watches: Vec::new() }.into_command());
    }

    fn run(&mut self, command: Command) {
        let spec = command.spec;
        let keys = Vec::from_iter(command.keys().cloned());
        let reply = self.partition.run_args(command.args);

        let context = self.partition.context;
        let mut encoded = reply.to_bytes(context.protocol);
        assert!(encoded.len() <= context.max_read_bytes, "{} replied too much", spec.name);
        frame::take(&mut encoded);
        assert!(encoded.is_empty(), "{} gave more than one reply", spec.name);
        let messages = self.partition.effects.messages.iter();
        let message_bytes: usize = messages.map(|it| it.channel.len() + it.payload.len()).sum();
        let entry_bytes = self.partition.written_bytes + message_bytes;
        assert!(entry_bytes <= context.max_write_bytes, "{} logged too much", spec.name);
        // A script keeps what it wrote before it failed, as in Redis.
        let has_failed = matches!(reply, Reply::Error(_)) && !spec.runs_script;
        if spec.access == Access::Write && !has_failed {
            self.written_keys.extend(keys.into_iter().take(2));
        } else if !self.has_waited && !spec.runs_script {
            assert_eq!(self.partition.written_bytes, 0, "{} wrote, and gave {reply:?}", spec.name);
        }
        if let Reply::Bulk(string) = reply {
            self.last_string = string;
        }
    }

    fn expand(&self, word: Bytes) -> Vec<Bytes> {
        match &word[..] {
            b"@many" => (0..300).map(|number| number.to_string().into()).collect(),
            b"@long" => vec![vec![b'x'; 70_000].into()],
            b"@last" => vec![self.last_string.clone()],
            text => match text.strip_prefix(b"@sealed:") {
                Some(contents) => vec![payload::seal(Encoder(contents.to_vec()))],
                None => vec![word],
            },
        }
    }

    /// Whatever was stored can be dumped and restored, all counts are exact, and no record leaked.
    fn finish(mut self) {
        self.partition.context.is_full = false;
        self.partition.context.max_read_bytes = MAX_READ_BYTES;
        self.partition.context.max_write_bytes = MAX_WRITE_BYTES;
        self.written_keys.sort();
        self.written_keys.dedup();
        let mut elsewhere = Partition::new();
        elsewhere.context = self.partition.context;
        for key in self.written_keys {
            match self.partition.run_args(vec!["DUMP".into(), key.clone()]) {
                Reply::Bulk(payload) => {
                    let restore = vec!["RESTORE".into(), key, "0".into(), payload];
                    assert_eq!(elsewhere.run_args(restore), Reply::OK);
                }
                other => assert_eq!(other, Reply::Null),
            }
        }
        self.partition.audit();
        elsewhere.audit();
    }
}
