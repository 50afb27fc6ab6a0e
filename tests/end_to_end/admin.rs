//! The command line: starting, configuring and administering.

use std::process::Output;

use nix::sys::signal::Signal;
use serde_json::{Value, json};

use crate::support::{Raw, Server, free_ports, roost, run, until};

#[track_caller]
pub fn expect_failure(output: &Output, code: i32, words: &str) {
    let message = String::from_utf8_lossy(&output.stderr);
    assert_eq!(output.status.code(), Some(code), "{message}");
    assert!(message.contains(words), "{message}");
    assert!(code == 2 || message.lines().count() == 1, "{message}");
}

#[test]
fn a_taken_port_or_directory_gets_one_line_that_says_what_to_do() {
    let server = Server::serve();
    let elsewhere = tempfile::tempdir().unwrap();
    let start = |role: &str, dir: &std::path::Path, port: u16| {
        let ports = ["--port", &port.to_string(), "--admin-port", &free_ports(3).to_string()];
        roost().arg(role).arg("--dir").arg(dir).args(ports).output().unwrap()
    };
    expect_failure(
        &start("serve", &server.dir(), free_ports(1)),
        1,
        "in use by another roost process",
    );
    expect_failure(
        &start("playground", &server.dir(), free_ports(1)),
        1,
        "choose an empty or new --dir",
    );
    for role in ["serve", "playground"] {
        expect_failure(&start(role, elsewhere.path(), server.port), 1, "choose another --port");
    }
}

#[test]
fn a_flag_beats_its_variable_which_beats_the_file() {
    let server = Server::serve();
    let dir = tempfile::tempdir().unwrap();
    let file = dir.path().join("roost.toml");
    let status = |text: &str, variable: Option<&str>, flag: Option<&str>| {
        std::fs::write(&file, text).unwrap();
        let mut command = roost();
        command
            .arg("status")
            .arg("--config")
            .arg(&file)
            .envs(variable.map(|value| ("ROOST_ADMIN", value)));
        command.args(flag.map(|value| format!("--admin={value}"))).output().unwrap()
    };
    let live = server.admin.as_str();
    let dead = format!("127.0.0.1:{}", free_ports(1));
    let from_file =
        status(&format!("admin = '{live}'\njson = true\ncache_size = '1GiB'"), None, None);
    assert!(from_file.status.success() && from_file.stdout.starts_with(b"{"));
    assert!(status(&format!("admin = '{dead}'"), Some(live), None).status.success());
    assert!(status("", Some(&dead), Some(live)).status.success());
    expect_failure(&status("", Some(&dead), None), 1, "is the cluster running");
    expect_failure(&status("amdin = 1", Some(live), None), 2, "there is no setting \"amdin\"");
    expect_failure(&status("merge = true", Some(live), None), 2, "move or give up data");
}

#[test]
fn variables_for_a_new_tenant_change_none_that_exists() {
    let server = Server::serve();
    server.create_tenant("shop", "");
    server.admin("table set shop 1 --name sessions");
    let change = |line: &str| {
        let mut command = roost();
        command.args(line.split(' ')).args(["--admin", &server.admin]);
        command.envs([("ROOST_PASSWORD", "other"), ("ROOST_NAME", "meta-a")]);
        command.envs([("ROOST_SHARDED", "true"), ("ROOST_PARTITIONS", "2")]);
        let output = command.output().unwrap();
        assert!(output.status.success(), "{output:?}");
        String::from_utf8(output.stdout).unwrap()
    };
    change("tenant set shop --quota 5000");
    change("table set shop 1 --default-ttl 30m");
    let mut shop = server.connect("shop");
    run::<()>(&mut shop, "EVAL return 2 a b");
    run::<()>(&mut shop, "SELECT sessions");
    assert!(change("credential rotate shop main").contains("shop:roost_"));
}

#[test]
fn tenants_are_created_changed_and_deleted() {
    let mut server = Server::serve();
    let mut old = server.create_tenant("shop", " --quota 5000 --storage 10GiB --cache-ttl 1s");
    let _: () = run(&mut old, "SET key value");
    server.admin("tenant set shop --quota none --max-wait 2s --password other");
    server.admin("tenant set shop --eviction allkeys-lru --max-connections 9 --max-buffered 8MiB");
    server.admin("tenant set shop --bypass-cache --follower-reads");
    server.admin("tenant set shop --bypass-cache=false");
    assert!(server.stop(Signal::SIGTERM).success());
    server.resume();

    let shown: Value = serde_json::from_str(&server.admin("tenant show shop --json")).unwrap();
    let settings = json!({
        "quota": null, "storage_bytes": 10u64 << 30, "max_wait_ms": 2000, "cache_ttl_ms": 1000,
        "proxy_groups": null, "eviction": "allkeys-lru", "max_connections": 9,
        "max_buffered_bytes": 8 << 20, "bypass_cache": false, "follower_reads": true,
    });
    assert!(server.admin("tenant show shop").contains("9 per proxy"));
    assert!(server.admin("tenant hot shop").contains("BIG KEY"));
    assert_eq!((&shown["settings"], &shown["kind"]), (&settings, &json!("single")));
    assert!(server.admin("tenant list").lines().any(|line| line.starts_with("shop")));
    let stored = std::fs::read(server.dir().join("meta/checkpoint")).unwrap();
    let stored = String::from_utf8_lossy(&stored);
    assert!(stored.contains("$argon2id$") && !stored.contains("other"));

    let mut client = Raw::connect(server.address());
    client.check(&[
        ("AUTH shop secret", "-WRONGPASS invalid username-password pair or user is disabled."),
        ("AUTH shop other", "+OK"),
        ("GET key", "$5\r\nvalue"),
    ]);
    server.admin("tenant delete shop --yes");
    assert_eq!(run::<usize>(&mut server.create_tenant("shop", ""), "DBSIZE"), 0);
    client.check(&[(
        "GET key",
        "-NOAUTH this connection's tenant has been deleted; nothing was executed",
    )]);
}

#[test]
fn bad_requests_change_nothing_and_say_why() {
    let server = Server::serve();
    server.create_tenant("shop", "");
    let version = server.status().version;
    for (line, code, words) in [
        ("tenant create shop --password p", 1, "tenant shop exists"),
        ("tenant create a:b --password p", 1, "cannot name a tenant"),
        ("tenant create big --password p --partitions 5000", 1, "1 to 1024 partitions"),
        ("tenant create lost --password p --pool moon", 1, "there is no pool"),
        ("tenant create open", 2, "--password"),
        ("tenant set shop --quota 0", 1, "above zero"),
        ("tenant set shop --max-connections 0", 1, "--max-connections must be above zero"),
        ("tenant set shop --eviction lru", 1, "use one of noeviction, allkeys-lru"),
        ("tenant set shop --follower-reads", 1, "needs --cache-ttl"),
        ("tenant set shop --max-wait 2h", 1, "at most an hour"),
        ("tenant set shop --storage lots", 2, "a size such as"),
        ("tenant set shop --partitions 2", 1, "add --sharded"),
        ("tenant set shop --sharded --partitions 5000", 1, "1 to 1024 partitions"),
        ("tenant set shop --autoscale on", 1, "needs a --quota or a --storage"),
        ("tenant set shop --autoscale yes", 2, "off, advise or on"),
        ("tenant set shop --min-quota 9 --max-quota 8", 1, "in that order"),
        ("rebalance --pool moon", 1, "there is no pool"),
        ("pool set default", 2, "--replicas"),
        ("tenant set shop --pool moon", 1, "there is no pool"),
        ("tenant delete shop", 1, "add --yes to delete shop"),
        ("tenant recover shop --yes", 1, "has a live majority"),
        ("node drain node-1", 1, "no node can take partition"),
        ("node remove node-9", 1, "there is no node"),
        ("node set node-1 --pool default", 1, "in pool default already"),
        ("node drain", 2, "<NAME>"),
        ("partition move 99 --from node-1", 1, "there is no partition 99"),
        ("member remove meta-1", 1, "would lose its majority"),
        ("member remove proxy-1", 1, "stop it first"),
        ("pool set default --replicas 3", 1, "start one in pool default and another zone"),
        ("pool create a/b", 1, "cannot name a pool"),
        ("pool create big --replicas 10", 1, "1 to 9 replicas"),
        ("pool delete default", 1, "was not deleted"),
        ("operation cancel 7", 1, "there is no operation 7"),
        ("tenant show no/such", 1, "there is no tenant \"no/such\""),
        ("table set shop 16 --name late", 1, "there is no table"),
        ("table set shop 1 --name 2", 1, "cannot be a number"),
    ] {
        expect_failure(&server.try_admin(line), code, words);
    }
    assert_eq!(server.status().version, version);
}

#[test]
fn a_table_has_a_name_and_a_default_ttl() {
    let server = Server::serve();
    server.admin("table set default 3 --name sessions --default-ttl 1h");
    assert!(server.admin("table list default").contains("sessions"));
    let mut client = server.connect("default");
    for line in ["SET forever 1", "SELECT sessions", "SET implied 1", "SET stated 1 EX 10000"] {
        let _: () = run(&mut client, line);
    }
    assert!((3000..=3600).contains(&run::<i64>(&mut client, "TTL implied")));
    assert!(run::<i64>(&mut client, "TTL stated") > 3600);
    assert_eq!(run::<i64>(&mut client, "TTL forever"), -2);

    server.admin("table set default sessions --default-ttl none");
    let _: () = run(&mut client, "SET implied 2");
    assert_eq!(run::<i64>(&mut client, "TTL implied"), -1);
    until("status counts the keys", || (server.first_partition("default").keys == 3).then_some(()));
}
