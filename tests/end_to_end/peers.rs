//! Real servers to move in from and out to, data of every kind, and a comparison of two servers.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::SystemTime;

use redis::{Connection, RedisResult, Value};
use roost_chaos::{PATIENCE, eventually};
use tempfile::TempDir;

/// Tests use deadlines that are multiples of this, since Redis 6 tells only the time that is left.
const DEADLINE_STEP_MS: i64 = 1_000_000;
pub const DEADLINE_MS: i64 = 4_000_000 * DEADLINE_STEP_MS;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Redis6,
    Redis7,
    Redis8,
    Valkey,
}

impl Kind {
    /// Where `scripts/setup` puts it.
    fn program(self) -> PathBuf {
        let home = || std::env::home_dir().unwrap().join(".cache/roost");
        std::env::var_os("ROOST_CACHE").map_or_else(home, PathBuf::from).join(match self {
            Self::Redis6 => "redis-6/bin/redis-server",
            Self::Redis7 => "redis/bin/redis-server",
            Self::Redis8 => "redis-8/bin/redis-server",
            Self::Valkey => "valkey/bin/valkey-server",
        })
    }
}

pub struct Peer {
    process: Child,
    pub port: u16,
    dir: TempDir,
}

impl Peer {
    pub fn start(kind: Kind, flags: &[&str]) -> Self {
        Self::start_in(kind, flags, tempfile::tempdir().unwrap())
    }

    pub fn loading(kind: Kind, dump: &Path) -> Self {
        let dir = tempfile::tempdir().unwrap();
        std::fs::copy(dump, dir.path().join("dump.rdb")).unwrap();
        Self::start_in(kind, &[], dir)
    }

    /// On the same port, with default settings.
    pub fn restart_empty(&mut self, kind: Kind) {
        self.process.kill().unwrap();
        self.process.wait().unwrap();
        *self = Self::start_on(self.port, kind, &[], tempfile::tempdir().unwrap());
    }

    fn start_in(kind: Kind, flags: &[&str], dir: TempDir) -> Self {
        let port = roost_launcher::free_ports(Ipv4Addr::LOCALHOST.into(), 1).unwrap();
        Self::start_on(port, kind, flags, dir)
    }

    fn start_on(port: u16, kind: Kind, flags: &[&str], dir: TempDir) -> Self {
        let mut command = Command::new(kind.program());
        command.args(["--bind", "127.0.0.1", "--port", &port.to_string(), "--save", ""]);
        command.args(["--logfile", "log", "--repl-diskless-sync-delay", "0"]).args(flags);
        let process = command.current_dir(&dir).stdout(Stdio::null()).spawn();
        let mut peer = Self { process: process.expect("a server; run `make test`"), port, dir };
        eventually("the server answers", || {
            let log = || std::fs::read_to_string(peer.dir.path().join("log"));
            assert!(peer.process.try_wait()?.is_none(), "{kind:?} stopped: {}", log()?);
            Ok(redis::cmd("DBSIZE")
                .exec(&mut redis::Client::open(peer.url())?.get_connection()?)?)
        })
        .unwrap();
        peer
    }

    pub fn url(&self) -> String {
        format!("redis://127.0.0.1:{}", self.port)
    }

    pub fn connect(&self) -> Connection {
        let connection = redis::Client::open(self.url()).unwrap().get_connection().unwrap();
        connection.set_read_timeout(Some(PATIENCE)).unwrap();
        connection
    }

    /// The file goes when the server does.
    pub fn save(&self) -> PathBuf {
        send(&mut self.connect(), ["SAVE"]);
        self.dir.path().join("dump.rdb")
    }
}

impl Drop for Peer {
    fn drop(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}

/// Pipelines commands whose arguments are separated by spaces.
#[track_caller]
pub fn send(connection: &mut Connection, lines: impl IntoIterator<Item = impl AsRef<str>>) {
    let mut pipeline = redis::pipe();
    for line in lines {
        let (name, args) = line.as_ref().split_once(' ').unzip();
        let args = Vec::from_iter(args.into_iter().flat_map(|args| args.split(' ')));
        pipeline.cmd(name.unwrap_or(line.as_ref())).arg(args);
    }
    pipeline.exec(connection).unwrap();
}

/// Each type in its small encodings and at over a megabyte, with empty and binary names, deadlines,
/// groups, three tables and, where the server has them, a function.
pub fn fill(connection: &mut Connection) {
    let small = [
        "SET number -70000",
        "SET empty ",
        "SET  nameless",
        "SETBIT bits 100000 1",
        "PFADD counter a b c",
        "RPUSH list a 7 -4000 9000000000000  z",
        "SADD integers 5 -70000 9",
        "SADD set a 5 ",
        "ZADD zset -inf a 0.1 b 3 7 1e300 ",
        "GEOADD places 13.361389 38.115556 Palermo",
        "HSET hash f v 1 2  empty",
        "XADD stream 1-5 f a",
        "XADD stream 2-0 f b",
        "XADD stream 3-0 g c h d",
        "XGROUP CREATE stream workers 0",
        "XREADGROUP GROUP workers ann COUNT 2 STREAMS stream >",
        "XDEL stream 2-0",
        "XGROUP CREATE no-entries idle $ MKSTREAM",
    ];
    for table in [15, 3, 0] {
        send(connection, [format!("SELECT {table}"), format!("SET table {table}")]);
        send(connection, small);
    }
    let binary = b"\0\xff\r\n{\x80}";
    redis::cmd("HSET").arg(binary).arg(binary).arg(binary).exec(connection).unwrap();
    send(connection, (0..1500).map(|n| format!("SET key:{n} {n:020}")));

    let mut rng = fastrand::Rng::with_seed(1);
    let mut text = |length| String::from_iter((0..length).map(|_| rng.alphanumeric()));
    let (noise, padding) = (text(1_300_000), text(1000));
    send(connection, [format!("SET large:noise {noise}")]);
    send(connection, [format!("SET large:string {}", padding.repeat(1500))]);
    for (size, count, padding) in [("medium", 600, ""), ("large", 1200, &padding)] {
        let element = |n| {
            [
                format!("RPUSH {size}:list {n}{padding}"),
                format!("SADD {size}:set m{n}{padding}"),
                format!("ZADD {size}:zset {n}.1 {n}{padding}"),
                format!("HSET {size}:hash {n} {padding}"),
                format!("XADD {size}:stream {n}-1 f {padding}"),
            ]
        };
        send(connection, (1..=count).flat_map(element));
        let groups = [
            "XGROUP CREATE # workers 0",
            "XGROUP CREATE # late $",
            "XREADGROUP GROUP workers ann COUNT 200 STREAMS # >",
            "XREADGROUP GROUP workers bob COUNT 100 STREAMS # >",
            "XGROUP CREATECONSUMER # workers idle",
            "XCLAIM # workers bob 0 7-1 RETRYCOUNT 9",
            "XACK # workers 3-1",
            "XDEL # 5-1 600-1",
        ];
        send(connection, groups.map(|line| line.replace('#', &format!("{size}:stream"))));
    }
    let expiring = ["number", "hash", "stream", "large:string", "large:list", "large:stream"];
    send(connection, expiring.map(|key| format!("PEXPIREAT {key} {DEADLINE_MS}")));

    if redis::cmd("FUNCTION").arg("LIST").exec(connection).is_ok() {
        let library =
            "#!lua name=shop\nredis.register_function('answer', function() return 42 end)";
        redis::cmd("FUNCTION").arg("LOAD").arg(library).exec(connection).unwrap();
    }
}

/// Compares every table: contents, deadlines, groups with their pending entries, and functions.
/// Leaves both in table 0.
#[track_caller]
pub fn assert_same(left: &mut Connection, right: &mut Connection) {
    compare(Facts::of(left), Facts::of(right));
}

/// [`assert_same`] but for how many entries a group has read, which Redis 7.2 tells no replica.
#[track_caller]
pub fn assert_replicated(source: &mut Connection, follower: &mut Connection) {
    let mut source = Facts::of(source);
    source.newer.retain(|about, _| !about.starts_with("entries-read"));
    compare(source, Facts::of(follower));
}

#[track_caller]
fn compare(left: Facts, right: Facts) {
    let only = |one: &Facts, other: &Facts| {
        Vec::from_iter(one.all.keys().filter(|it| !other.all.contains_key(*it)).take(5).cloned())
    };
    assert_eq!((only(&left, &right), only(&right, &left)), Default::default(), "only on one side");
    for (ours, theirs) in [(&left.all, &right.all), (&left.newer, &right.newer)] {
        for (about, value) in ours {
            if let Some(other) = theirs.get(about).filter(|&other| other != value) {
                let (value, other) = (format!("{value:?}"), format!("{other:?}"));
                panic!("{about} differs:\n{value:.600}\n{other:.600}");
            }
        }
    }
}

#[derive(Default)]
struct Facts {
    all: BTreeMap<String, Value>,
    /// What Redis 6 does not have.
    newer: BTreeMap<String, Value>,
}

type Fields = BTreeMap<String, Value>;

fn parse<T: redis::FromRedisValue>(value: &Value) -> T {
    redis::from_redis_value_ref(value).unwrap()
}

fn list_of_fields(value: &Value) -> impl Iterator<Item = Fields> {
    value.as_sequence().unwrap().iter().map(parse)
}

/// Some tests give their proxies a timeout that a starved machine cannot keep.
fn patiently<T>(mut read: impl FnMut() -> RedisResult<T>) -> RedisResult<T> {
    let answer = eventually("the partitions answer", || match read() {
        Err(error) if error.to_string().contains("no reachable leader") => Err(error.into()),
        answer => Ok(answer),
    });
    answer.unwrap()
}

impl Facts {
    fn of(connection: &mut Connection) -> Self {
        let mut facts = Self::default();
        let libraries =
            patiently(|| redis::cmd("FUNCTION").arg("LIST").arg("WITHCODE").query(connection)).ok();
        if let Some(libraries) = &libraries {
            let mut code =
                Vec::from_iter(list_of_fields(libraries).map(|it| it["library_code"].clone()));
            code.sort_by_key(parse::<String>);
            facts.newer.insert("the functions".into(), Value::Array(code));
        }
        for table in (0..16).rev() {
            send(connection, [format!("SELECT {table}")]);
            facts.add_table(connection, table, libraries.is_some());
        }
        facts
    }

    fn add_table(&mut self, connection: &mut Connection, table: u8, is_newer: bool) {
        let keys: Vec<Vec<u8>> =
            patiently(|| redis::cmd("KEYS").arg("*").query(connection)).unwrap();
        if keys.is_empty() {
            return;
        }
        let mut ask = |question: &dyn Fn(usize) -> (&'static str, &'static str)| -> Vec<Value> {
            let mut pipeline = redis::pipe();
            for (nth, key) in keys.iter().enumerate() {
                let (before, after) = question(nth);
                let words = |text: &'static str| Vec::from_iter(text.split_whitespace());
                let mut command = redis::Cmd::new();
                command.arg(words(before)).arg(key).arg(words(after));
                pipeline.add_command(command);
            }
            patiently(|| pipeline.query(connection)).unwrap()
        };
        let types = Vec::from_iter(ask(&|_| ("TYPE", "")).iter().map(parse::<String>));
        let deadlines = ask(&|_| (if is_newer { "PEXPIRETIME" } else { "PTTL" }, ""));
        let now_ms = SystemTime::UNIX_EPOCH.elapsed().unwrap().as_millis() as i64;
        let contents = ask(&|nth| match &types[nth][..] {
            "list" => ("LRANGE", "0 -1"),
            "set" => ("SMEMBERS", ""),
            "zset" => ("ZRANGE", "0 -1 WITHSCORES"),
            "hash" => ("HGETALL", ""),
            "stream" => ("XINFO STREAM", "FULL COUNT 0"),
            _ => ("GET", ""),
        });
        for (((key, kind), deadline), contents) in
            keys.iter().zip(types).zip(deadlines).zip(contents)
        {
            let about = format!("the {kind} \"{}\" of table {table}", key.escape_ascii());
            let deadline_ms = match parse(&deadline) {
                left_ms @ 0.. if !is_newer => {
                    (now_ms + left_ms + DEADLINE_STEP_MS / 2) / DEADLINE_STEP_MS * DEADLINE_STEP_MS
                }
                deadline_ms => deadline_ms,
            };
            self.all.insert(format!("the deadline of {about}"), Value::Int(deadline_ms));
            let sorted = |width| {
                let mut items = Vec::from_iter(contents.as_sequence().unwrap().chunks(width));
                items.sort_by_cached_key(|item| parse::<Vec<u8>>(&item[0]));
                Value::Array(items.concat())
            };
            let contents = match &kind[..] {
                "set" => sorted(1),
                "hash" => sorted(2),
                "zset" => {
                    let pairs = contents.as_sequence().unwrap().chunks(2);
                    let pairs = pairs.flat_map(|it| [it[0].clone(), Value::Double(parse(&it[1]))]);
                    Value::Array(pairs.collect())
                }
                "stream" => self.add_stream(&about, &parse(&contents)),
                _ => contents,
            };
            self.all.insert(about, contents);
        }
    }

    /// Returns its entries.
    fn add_stream(&mut self, about: &str, stream: &Fields) -> Value {
        let mut note = |about: &str, fields: &Fields, of_all: &[&str], of_newer: &[&str]| {
            for (facts, names) in [(&mut self.all, of_all), (&mut self.newer, of_newer)] {
                let known = names.iter().filter_map(|&name| fields.get_key_value(name));
                facts.extend(known.map(|(name, it)| (format!("{name} of {about}"), it.clone())));
            }
        };
        note(about, stream, &["last-generated-id"], &["entries-added", "max-deleted-entry-id"]);
        for group in list_of_fields(&stream["groups"]) {
            let about = format!("the group {} of {about}", parse::<String>(&group["name"]));
            note(&about, &group, &["last-delivered-id", "pending"], &["entries-read"]);
            for consumer in list_of_fields(&group["consumers"]) {
                let about = format!("{} in {about}", parse::<String>(&consumer["name"]));
                note(&about, &consumer, &["pending"], &[]);
            }
        }
        stream["entries"].clone()
    }
}

/// One round of writes of every type, none of which may be applied twice or out of order.
pub fn mixed_writes(round: u64) -> Vec<String> {
    let lines = [
        "SELECT %",
        "INCR count:%",
        "APPEND text:% #,",
        "RPUSH {queue}:in # #",
        "LMOVE {queue}:in {queue}:out LEFT RIGHT",
        "MULTI",
        "HINCRBY totals # 2",
        "HINCRBYFLOAT totals sum 0.5",
        "ZINCRBY ranks 1.5 player:%",
        "EXEC",
        "SADD pool # a# b#",
        "SPOP pool",
        "MSET first:# 1 second:# 2 third:# 3",
        "DEL first:# third:#",
        "PEXPIREAT second:# @",
        "EVAL redis.call('incr',KEYS[1]) 1 scripted",
        "XADD events MAXLEN ~ 50 * round #",
        "XGROUP CREATE jobs:# workers 0 MKSTREAM",
        "XADD jobs:# * job #",
        "XREADGROUP GROUP workers worker:% STREAMS jobs:# >",
        "PUBLISH news #",
    ];
    let fill = |line: &str| {
        let line = line.replace('#', &round.to_string()).replace('%', &(round % 3).to_string());
        line.replace('@', &DEADLINE_MS.to_string())
    };
    lines.map(fill).into()
}
