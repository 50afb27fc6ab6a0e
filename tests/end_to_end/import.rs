//! `roost import`, from real servers' dumps and from the servers themselves.

use std::fs::{self, File};
use std::path::Path;
use std::process::{Output, Stdio};
use std::time::{Duration, Instant};

use nix::sys::signal::Signal;
use redis::Connection;
use serde_json::Value;
use tempfile::NamedTempFile;

use crate::peers::{
    DEADLINE_MS, Kind, Peer, assert_replicated, assert_same, fill, mixed_writes, send,
};
use crate::security::fixture::TlsDir;
use crate::support::{Running, Server, command, free_ports, roost, run, signal, until};

fn import(server: &Server, tenant: &str, dump: &Path, flags: &str) -> Output {
    server.try_admin(&format!("import {tenant} {}{flags}", dump.display()))
}

#[track_caller]
fn succeeds(output: Output) -> String {
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

#[track_caller]
fn fails(output: Output, hints: &[&str]) {
    let errors = String::from_utf8_lossy(&output.stderr);
    assert_eq!(output.status.code(), Some(1), "{errors}");
    assert!(hints.iter().all(|hint| errors.contains(hint)), "{hints:?} in {errors}");
}

fn keys(connection: &mut Connection) -> String {
    let mut keys: Vec<String> = run(connection, "KEYS *");
    keys.sort();
    keys.join(" ")
}

#[test]
fn every_server_s_dump_arrives_whole() {
    let server = Server::serve();
    for (kind, flags) in [
        (Kind::Redis6, &["--maxmemory-policy", "allkeys-lru"][..]),
        (Kind::Redis7, &["--rdbchecksum", "no", "--rdbcompression", "no"]),
        (Kind::Redis8, &["--maxmemory-policy", "allkeys-lfu"]),
        (Kind::Valkey, &[]),
    ] {
        let peer = Peer::start(kind, flags);
        let name = format!("{kind:?}").to_lowercase();
        let is_sharded = matches!(kind, Kind::Redis6 | Kind::Valkey);
        let mut tenant =
            server.create_tenant(&name, if is_sharded { " --partitions 4" } else { "" });
        server.admin(&format!("table set {name} 0 --default-ttl 1s"));
        fill(&mut peer.connect());
        succeeds(import(&server, &name, &peer.save(), ""));
        assert_same(&mut peer.connect(), &mut tenant);
    }
    assert_eq!(run::<u8>(&mut server.connect("valkey"), "FCALL answer 1 key"), 42);
}

#[test]
fn the_dumps_of_a_cluster_s_shards_merge_into_one_tenant() {
    let server = Server::serve();
    let mut tenant = server.create_tenant("shop", " --partitions 2");
    for (kind, key) in [(Kind::Redis8, "a"), (Kind::Valkey, "b")] {
        // Its bus needs a port too.
        let bus = free_ports(1).to_string();
        let shard = Peer::start(kind, &["--cluster-enabled", "yes", "--cluster-port", &bus]);
        send(&mut shard.connect(), ["CLUSTER ADDSLOTSRANGE 0 16383"]);
        until("it serves", || command(&format!("SET {key} 1")).exec(&mut shard.connect()).ok());
        succeeds(import(&server, "shop", &shard.save(), " --merge"));
    }
    assert_eq!(keys(&mut tenant), "a b");
}

#[test]
fn a_tenant_s_keys_are_touched_only_with_a_flag_and_a_sound_dump() {
    let server = Server::serve();
    let peer = Peer::start(Kind::Redis7, &[]);
    let mut tenant = server.create_tenant("shop", " --partitions 2");
    send(&mut tenant, ["SET own 1", "RPUSH both old"]);
    send(&mut peer.connect(), ["SET new 1", "RPUSH both new"]);
    let dump = peer.save();
    let damaged = NamedTempFile::new().unwrap();

    fails(import(&server, "shop", &dump, ""), &["has keys", "--replace", "--merge"]);
    let sound = fs::read(&dump).unwrap();
    let mut flipped = sound.clone();
    flipped[sound.windows(3).rposition(|window| window == b"new").unwrap()] ^= 1;
    for (bytes, hint) in [(&sound[..sound.len() - 12], "ends too early"), (&flipped, "checksum")] {
        fs::write(&damaged, bytes).unwrap();
        let output = import(&server, "shop", damaged.path(), " --replace");
        fails(output, &["damaged at byte", hint, "Nothing was changed"]);
    }
    assert!(succeeds(import(&server, "shop", &dump, " --replace --dry-run")).contains("2 keys"));
    assert_eq!(keys(&mut tenant), "both own");

    for _ in 0..2 {
        succeeds(import(&server, "shop", &dump, " --merge"));
        assert_eq!(keys(&mut tenant), "both new own");
        assert_eq!(run::<Vec<String>>(&mut tenant, "LRANGE both 0 -1"), ["new"]);
    }
    let mut piped = roost();
    piped.args(["import", "shop", "-", "--replace", "--admin", &server.admin]);
    succeeds(piped.stdin(File::open(&dump).unwrap()).output().unwrap());
    assert_same(&mut peer.connect(), &mut tenant);
}

#[test]
fn an_import_asks_before_it_replaces_much_with_little() {
    let server = Server::serve();
    let peer = Peer::start(Kind::Redis7, &[]);
    let mut tenant = server.create_tenant("shop", "");
    send(&mut tenant, ["MSET a 1 b 2 c 3"]);
    let dump = peer.save();
    fails(import(&server, "shop", &dump, " --replace"), &["add --yes to replace the 3 keys"]);
    let output = Follower::start(&server, "shop", &peer.url(), &["--replace"]).end(1);
    assert!(output.contains("add --yes to replace the 3 keys"), "{output}");
    succeeds(import(&server, "shop", &dump, " --replace --dry-run"));
    assert_eq!(keys(&mut tenant), "a b c");
    succeeds(import(&server, "shop", &dump, " --replace --yes"));
    assert_eq!(keys(&mut tenant), "");

    // Small members take far more room in a tenant than in a dump, and that is no loss.
    let elements =
        |n| [format!("ZADD z {n} {n}"), format!("SADD s {n}"), format!("XADD x * f {n}")];
    send(&mut peer.connect(), (0..3000).flat_map(elements));
    for _ in 0..2 {
        succeeds(import(&server, "shop", &peer.save(), " --replace"));
    }
}

#[test]
fn no_part_of_an_append_only_directory_passes_for_a_dump() {
    let server = Server::serve();
    let peer = Peer::start(Kind::Redis7, &["--appendonly", "yes"]);
    let mut tenant = server.create_tenant("shop", "");
    send(&mut peer.connect(), ["SET late 1"]);
    let dump = peer.save();
    let dir = dump.with_file_name("appendonlydir");
    let files: Vec<_> = fs::read_dir(&dir).unwrap().map(|entry| entry.unwrap().path()).collect();
    assert_eq!(files.len(), 3, "a base, its increment and their manifest");
    for path in files.iter().chain([&dir]) {
        fails(import(&server, "shop", path, ""), &["append-only", "redis-cli --rdb"]);
    }
    succeeds(import(&server, "shop", &dump, ""));
    assert_eq!(keys(&mut tenant), "late");
}

#[test]
fn what_roost_cannot_hold_is_named_and_left_out_only_when_asked() {
    let server = Server::start(&["serve", "--max-value-size", "2MiB"]);
    let mut tenant = server.create_tenant("shop", "");
    let long = "x".repeat(100);
    let common = [
        "SET plain 1",
        "SETRANGE too-long 3000000 x",
        "HSETEX packed EX 1000 FIELDS 1 f v",
        &format!("HSETEX table EX 1000 FIELDS 1 f {long}"),
        "HSETEX persisted EX 1000 FIELDS 1 f v",
        "HPERSIST persisted FIELDS 1 f",
        "SELECT 16",
        "SET high 1",
        "SELECT 0",
    ];
    let of_redis = [
        "ARINSERT array a 12 1.5 a-string-that-is-not-short",
        "XADD idempotent IDMP producer 1 * f v",
        "XADD released 1 f v",
        "XGROUP CREATE released g 0",
        "XREADGROUP GROUP g c STREAMS released >",
        "XNACK released g FAIL IDS 1 1",
    ];
    for (kind, own, skipped) in [(Kind::Redis8, &of_redis[..], 7), (Kind::Valkey, &[], 4)] {
        let peer = Peer::start(kind, &["--databases", "17"]);
        send(&mut peer.connect(), common.iter().chain(own));
        send(&mut tenant, ["FLUSHALL", "SET own 1"]);
        let hints = [
            "TTLs of their own: \"packed\" in database 0, at byte",
            "--max-value-size: \"too-long\"",
            "\"high\" in database 16",
            "--skip-unsupported",
        ];
        fails(import(&server, "shop", &peer.save(), " --replace"), &hints);
        assert_eq!(keys(&mut tenant), "own");

        let output = import(&server, "shop", &peer.save(), " --replace --skip-unsupported --json");
        assert_eq!(serde_json::from_str::<Value>(&succeeds(output)).unwrap()["skipped"], skipped);
        assert_eq!(keys(&mut tenant), "persisted plain");

        send(&mut tenant, ["MSET too-long own packed own"]);
        succeeds(import(&server, "shop", &peer.save(), " --merge --skip-unsupported"));
        assert_eq!(run::<[String; 2]>(&mut tenant, "MGET too-long packed"), ["own", "own"]);
    }
}

#[test]
fn a_follower_takes_more_heavy_commands_at_once_than_one_request_could_run() {
    let server = Server::serve();
    let peer = Peer::start(Kind::Redis7, &[]);
    let mut source = peer.connect();
    let mut tenant = server.create_tenant("shop", "");
    let mut follow = roost();
    follow.args(["import", "shop", "--follow", &peer.url(), "--admin", &server.admin]);
    let mut follower = Running(follow.stdout(Stdio::null()).spawn().unwrap());
    let mut write = |lines: Vec<String>| {
        let importer = follower.0.id();
        signal(importer, Signal::SIGSTOP);
        send(&mut source, lines.into_iter().chain(["INCR rounds".into()]));
        signal(importer, Signal::SIGCONT);
        let rounds: Option<u64> = run(&mut source, "GET rounds");
        until("it has caught up", || (rounds == run(&mut tenant, "GET rounds")).then_some(()));
    };
    write(vec![format!("SET large {}", "x".repeat(4 << 20))]);
    write(vec!["COPY large copy REPLACE".into(); 70]);

    drop(peer);
    signal(follower.0.id(), Signal::SIGTERM);
    assert_eq!(follower.0.wait().unwrap().code(), Some(1), "the source could not confirm the end");
}

#[test]
fn an_import_waits_for_its_quota_and_stops_at_its_storage() {
    let server = Server::serve();
    let peer = Peer::start(Kind::Redis7, &[]);
    let element = |n| [format!("RPUSH list {n:01000}"), format!("SET key:{n} {n:01000}")];
    send(&mut peer.connect(), (0..1500).flat_map(element));
    let dump = peer.save();

    let mut slow = server.create_tenant("slow", " --quota 1000 --max-wait 1ms");
    succeeds(import(&server, "slow", &dump, ""));
    assert!(!run::<String>(&mut slow, "INFO roost").contains("throttled_commands:0\r"));
    server.admin("tenant set slow --quota none --max-wait 1s");
    assert_same(&mut peer.connect(), &mut slow);

    let mut small = server.create_tenant("small", " --storage 1MiB");
    fails(import(&server, "small", &dump, ""), &["--storage", "Nothing was changed"]);
    assert_eq!(keys(&mut small), "");
    server.admin("tenant set small --storage 4MiB");
    send(&mut small, [format!("SET filler {}", "x".repeat(3 << 20))]);
    fails(import(&server, "small", &dump, " --merge"), &["OOM", "again"]);
    succeeds(import(&server, "small", &dump, " --replace"));
    assert_same(&mut peer.connect(), &mut small);
}

struct Follower {
    process: Running,
    /// Both of its outputs.
    log: NamedTempFile,
}

impl Follower {
    fn start(server: &Server, tenant: &str, url: &str, flags: &[&str]) -> Self {
        let log = NamedTempFile::new().unwrap();
        let out = || log.as_file().try_clone().unwrap();
        let mut command = roost();
        command.args(["import", tenant, "--follow", url, "--json", "--admin", &server.admin]);
        command.args(flags).stdin(Stdio::null()).stdout(out()).stderr(out());
        Self { process: Running(command.spawn().unwrap()), log }
    }

    fn output(&self) -> String {
        fs::read_to_string(&self.log).unwrap()
    }

    fn catch_up(&mut self) {
        let seen = self.output().len();
        until("it has caught up", || {
            assert!(self.process.0.try_wait().unwrap().is_none(), "{}", self.output());
            self.output()[seen..].contains("caught_up").then_some(())
        });
    }

    fn signal(&self, which: Signal) {
        signal(self.process.0.id(), which);
    }

    fn end(mut self, code: i32) -> String {
        let status = until("it ends", || self.process.0.try_wait().unwrap());
        assert_eq!(status.code(), Some(code), "{}", self.output());
        self.output()
    }

    /// Returns how often it loaded a dump.
    fn stop(self) -> u64 {
        self.signal(Signal::SIGINT);
        let outcome: Value = serde_json::from_str(self.end(0).lines().last().unwrap()).unwrap();
        assert_eq!(outcome["is_confirmed"], true);
        outcome["full_loads"].as_u64().unwrap()
    }
}

/// Until the follower has told the source that the tenant has this connection's writes.
fn wait_for_the_tenant(source: &mut Connection) {
    until("the writes are applied", || (run::<u8>(source, "WAIT 1 1000") == 1).then_some(()));
}

#[test]
fn a_follower_ends_equal_to_its_source_though_both_connections_are_cut() {
    let server = Server::serve();
    for (kind, diskless, flags) in
        [(Kind::Redis7, "yes", " --partitions 4"), (Kind::Redis6, "no", "")]
    {
        let peer = Peer::start(kind, &["--repl-diskless-sync", diskless]);
        let name = format!("{kind:?}").to_lowercase();
        let mut source = peer.connect();
        let mut tenant = server.create_tenant(&name, flags);
        send(&mut source, (0..30).flat_map(mixed_writes));
        send(&mut source, ["ACL SETUSER mover on >hunter2 +psync +replconf +info"]);
        let password = NamedTempFile::new().unwrap();
        fs::write(&password, "hunter2\n").unwrap();
        let url = peer.url().replace("//", "//mover@");
        let flags = ["--source-password-file", password.path().to_str().unwrap()];
        let mut follower = Follower::start(&server, &name, &url, &flags);

        for round in 30..150 {
            send(&mut source, mixed_writes(round));
            match round {
                60 => follower.catch_up(),
                80 => assert_eq!(run::<u8>(&mut source, "CLIENT KILL TYPE replica"), 1),
                90 => send(&mut source, ["FLUSHDB"]),
                100 => wait_for_the_tenant(&mut source),
                _ if round > 60 && round % 7 == 0 => send(&mut tenant, ["CLIENT KILL SKIPME yes"]),
                _ => {}
            }
        }
        assert!(!follower.output().contains("hunter2"));
        assert_eq!(follower.stop(), 1);
        assert_replicated(&mut source, &mut tenant);
    }
}

#[test]
fn a_key_that_the_source_extended_outlives_its_deadline_while_the_follower_lags() {
    let server = Server::serve();
    let peer = Peer::start(Kind::Redis7, &[]);
    let mut source = peer.connect();
    let mut tenant = server.create_tenant("shop", "");
    let mut follower = Follower::start(&server, "shop", &peer.url(), &[]);
    follower.catch_up();
    // A starved machine may let the source's own key expire first.
    let mut lifetime = Duration::from_millis(500);
    until("the source extends it in time", || {
        lifetime *= 2;
        let expiry = format!("PEXPIRE session {}", lifetime.as_millis());
        send(&mut source, ["HSET session user ann", &expiry]);
        let set = Instant::now();
        wait_for_the_tenant(&mut source);
        follower.signal(Signal::SIGSTOP);
        let is_extended = run::<bool>(&mut source, &format!("PEXPIREAT session {DEADLINE_MS}"));
        until("its first deadline is past", || (set.elapsed() > lifetime).then_some(()));
        let user: Option<String> = run(&mut tenant, "HGET session user");
        follower.signal(Signal::SIGCONT);
        is_extended.then(|| assert_eq!(user.as_deref(), Some("ann")))
    });
    follower.stop();
    assert_same(&mut source, &mut tenant);
    send(&mut tenant, ["PEXPIRE session 1"]);
    until("keys expire again", || (run::<u8>(&mut tenant, "DBSIZE") == 0).then_some(()));
}

#[test]
fn a_follower_loads_anew_when_the_source_has_lost_its_place() {
    let server = Server::serve();
    let peer = Peer::start(Kind::Valkey, &["--repl-backlog-size", "16384"]);
    let mut source = peer.connect();
    let mut tenant = server.create_tenant("shop", "");
    send(&mut source, ["SET doomed 1"]);
    let mut follower = Follower::start(&server, "shop", &peer.url(), &[]);
    follower.catch_up();
    follower.signal(Signal::SIGSTOP);
    send(&mut source, ["CLIENT KILL TYPE replica", "DEL doomed"]);
    send(&mut source, (0..150).flat_map(mixed_writes));
    follower.signal(Signal::SIGCONT);
    wait_for_the_tenant(&mut source);
    assert_eq!(follower.stop(), 2);
    assert_same(&mut source, &mut tenant);
}

#[test]
fn a_follower_follows_a_flush_but_stops_when_its_source_restarts_empty() {
    let server = Server::serve();
    // Clients may have written some keys again by the time that the follower is back.
    for (refilled, flags) in [(0, &[][..]), (7, &["--replace", "--yes"])] {
        let mut peer = Peer::start(Kind::Redis7, &[]);
        let name = format!("shop-{refilled}");
        let mut source = peer.connect();
        let mut tenant = server.create_tenant(&name, "");
        send(&mut source, ["MSET a 1 b 2 c 3"]);
        let mut follower = Follower::start(&server, &name, &peer.url(), flags);
        follower.catch_up();
        send(&mut source, ["FLUSHALL"]);
        wait_for_the_tenant(&mut source);
        assert_eq!(keys(&mut tenant), "");

        send(&mut source, (0..10).map(|key| format!("SET {key} old")));
        wait_for_the_tenant(&mut source);
        follower.signal(Signal::SIGSTOP);
        peer.restart_empty(Kind::Redis7);
        (0..refilled).for_each(|key| send(&mut peer.connect(), [format!("SET {key} new")]));
        follower.signal(Signal::SIGCONT);
        let output = follower.end(1);
        let hints = ["has restarted", "keeps its 10 keys", "--replace --yes"];
        assert!(hints.iter().all(|hint| output.contains(hint)), "{output}");
        assert_eq!(run::<[String; 2]>(&mut tenant, "MGET 0 9"), ["old", "old"]);
    }
}

#[test]
fn a_follower_that_has_lost_its_place_stops_at_a_much_smaller_dump() {
    let server = Server::serve();
    let peer = Peer::start(Kind::Redis7, &["--repl-backlog-size", "16384"]);
    let mut source = peer.connect();
    let mut tenant = server.create_tenant("shop", "");
    send(&mut source, ["MSET a 1 b 2 c 3"]);
    let mut follower = Follower::start(&server, "shop", &peer.url(), &[]);
    follower.catch_up();
    follower.signal(Signal::SIGSTOP);
    send(&mut source, ["CLIENT KILL TYPE replica", "DEL a b c"]);
    send(&mut source, (0..300).map(|n| format!("SET filler {n:01000}")));
    follower.signal(Signal::SIGCONT);
    assert!(follower.end(1).contains("keeps its 3 keys"));
    assert_eq!(keys(&mut tenant), "a b c");
}

#[test]
fn commands_of_other_versions_are_translated_or_stop_the_follower() {
    let server = Server::serve();
    let mut tenant = server.create_tenant("shop", "");
    let newer = [
        "SET s v",
        "SET s w IFEQ v",
        &format!("MSETEX 2 a 1 b 2 NX PXAT {DEADLINE_MS}"),
        "HSETEX h FIELDS 2 f v g w",
        "HGETDEL h FIELDS 1 g",
        "HINCRBYFLOAT h n 1.5",
        "SWAPDB 0 1",
    ];
    let streams = [
        "XADD x 1 f v",
        "XADD x 2 f v",
        "XADD x 3 f v",
        "XADD x KEEPREF MAXLEN ~ 10 LIMIT 5 4 f v",
        "XGROUP CREATE x g 0",
        "XREADGROUP GROUP g c COUNT 2 STREAMS x >",
        "XACKDEL x g IDS 2 1 3",
        "XDELEX x IDS 1 4",
    ];
    let script = "EVAL redis.call('incr',KEYS[1]) 1 n";
    let by_digest = format!(
        "EVALSHA {} 1 n",
        run::<String>(&mut tenant, "SCRIPT LOAD redis.call('incr',KEYS[1])")
    );
    send(&mut tenant, ["SCRIPT FLUSH"]);
    let field_ttl =
        ("HEXPIRE h 100 FIELDS 1 f", "a TTL on a hash field: the source ran HPEXPIREAT \"h\"");
    for (kind, flags, writes, (last, complaint)) in [
        (Kind::Redis8, &[][..], [&newer[..], &streams].concat(), ("ARSET array 0 a", "ran ARSET")),
        (Kind::Valkey, &[], [&newer[..], &["SELECT 1"]].concat(), field_ttl),
        (
            // As Redis 5 may, it sends scripts and not their effects.
            Kind::Redis6,
            &["--lua-replicate-commands", "no", "--databases", "17"],
            vec![script, &by_digest, &by_digest],
            ("MOVE n 16", "out of range"),
        ),
    ] {
        let peer = Peer::start(kind, flags);
        let mut source = peer.connect();
        let mut follower = Follower::start(&server, "shop", &peer.url(), &["--replace", "--yes"]);
        follower.catch_up();
        send(&mut source, writes);
        wait_for_the_tenant(&mut source);
        assert_same(&mut peer.connect(), &mut tenant);
        send(&mut source, [last]);
        let output = follower.end(1);
        assert!(output.contains(complaint), "{output}");
    }
}

#[test]
fn a_source_that_refuses_the_login_is_named_without_its_password() {
    let server = Server::serve();
    let peer = Peer::start(Kind::Redis7, &[]);
    server.create_tenant("shop", "");
    let url = peer.url().replace("//", "//ann:hunter2@");
    for (url, code, hint) in [(&url, 1, "WRONGPASS"), (&format!("{url}/3"), 2, "URL")] {
        let output = Follower::start(&server, "shop", url, &[]).end(code);
        assert!(output.contains(hint) && !output.contains("hunter2"), "{output}");
    }
    let errors = String::from_utf8(import(&server, "shop", Path::new(&url), "").stderr).unwrap();
    assert!(errors.contains("--follow") && !errors.contains("hunter2"), "{errors}");
}

#[test]
fn a_follower_speaks_tls_to_both_sides_and_checks_the_source_s_certificate() {
    let tls = TlsDir::new();
    let port = free_ports(1).to_string();
    let server = tls.start(&["serve"]);
    let [chain, key, ca] = ["member.crt", "member.key", "ca.crt"].map(|name| tls.file(name));
    let listening = ["--tls-port", &port, "--tls-auth-clients", "no"];
    let identity = ["--tls-cert-file", &chain, "--tls-key-file", &key];
    let peer = Peer::start(Kind::Redis8, &[listening, identity].concat());
    let mut source = peer.connect();
    let url = format!("rediss://127.0.0.1:{port}");
    send(&mut source, ["SET before 1"]);

    let stranger = TlsDir::new();
    let flags = ["--tls-dir", tls.path(), "--source-ca", &stranger.file("ca.crt")];
    assert!(Follower::start(&server, "default", &url, &flags).end(1).contains("certificate"));

    let flags = ["--tls-dir", tls.path(), "--source-ca", &ca];
    let mut follower = Follower::start(&server, "default", &url, &flags);
    follower.catch_up();
    send(&mut source, ["SET after 1"]);
    follower.stop();
    until("it has both keys", || {
        let tenant = tls.admin(&server, "tenant show default --json");
        (serde_json::from_str::<Value>(&tenant).unwrap()["keys"] == 2).then_some(())
    });
}
