//! Changes that would lose data ask first.

use std::process::{Output, Stdio};

use nix::sys::signal::Signal;
use redis::Connection;
use serde_json::{Value, json};

use crate::admin::expect_failure;
use crate::security::fixture::{admin_address, exchange, plain};
use crate::support::{Server, roost, run, signal, until};

/// Stores 100 keys of a little over 1 KiB each.
pub fn fill(tenant: &mut Connection) {
    let mut pipeline = redis::pipe();
    for number in 0..100 {
        pipeline.set(number, "x".repeat(1024));
    }
    pipeline.exec(tenant).unwrap();
}

fn keys(tenant: &mut Connection) -> usize {
    run(tenant, "DBSIZE")
}

/// Requires that the command asks, in each of the `words`, and changes nothing.
#[track_caller]
fn expect_question(server: &Server, line: &str, words: &[&str]) {
    let version = server.status().version;
    let output = server.try_admin(line);
    for words in ["nothing was changed; add --yes to "].iter().chain(words) {
        expect_failure(&output, 1, words);
    }
    assert_eq!(server.status().version, version);
}

fn admin_with(server: &Server, line: &str, variables: &[(&str, &str)]) -> Output {
    let mut command = roost();
    command.args(line.split(' ')).args(["--admin", &server.admin]);
    command.envs(variables.iter().copied()).stdin(Stdio::null()).output().unwrap()
}

#[test]
fn consent_comes_from_no_variable_and_no_file() {
    let server = Server::serve();
    let mut shop = server.create_tenant("shop", "");
    run::<()>(&mut shop, "SET key value");
    let by_variable = admin_with(&server, "tenant delete shop", &[("ROOST_YES", "true")]);
    expect_failure(&by_variable, 1, "add --yes to delete shop");

    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, "yes = true").unwrap();
    let config = [("ROOST_CONFIG", file.path().to_str().unwrap())];
    let by_file = admin_with(&server, "tenant delete shop", &config);
    expect_failure(&by_file, 2, "--yes counts only on the command line");
    assert_eq!(run::<String>(&mut shop, "GET key"), "value");

    let for_new_tenants = [("ROOST_STORAGE", "1B"), ("ROOST_EVICTION", "allkeys-lru")];
    assert!(admin_with(&server, "tenant set shop --quota 5000", &for_new_tenants).status.success());
    assert_eq!(run::<(String, u64)>(&mut shop, "CONFIG GET maxmemory").1, 0);

    server.admin("tenant delete shop --yes");
    assert_eq!(server.status().tenants.len(), 1);
}

#[test]
fn a_size_needs_a_unit() {
    let server = Server::serve();
    for line in [
        "tenant set default --storage 20",
        "tenant set default --storage 20 --yes",
        "tenant set default --max-storage 20",
        "tenant set default --max-buffered 20",
        "tenant create shop --password secret --storage 20",
    ] {
        expect_failure(&server.try_admin(line), 2, "a size needs a unit, such as 20GiB");
    }
    let file = tempfile::NamedTempFile::new().unwrap();
    for value in ["20", "'20'", "'1.5'"] {
        std::fs::write(&file, format!("[tenants.default]\nstorage = {value}")).unwrap();
        let output = server.try_admin(&format!("apply {}", file.path().display()));
        expect_failure(&output, 1, "storage: a size needs a unit");
    }
    server.admin("tenant set default --storage 20B");
    assert_eq!(server.status().tenants[0].settings.storage_bytes, Some(20));
}

#[test]
fn a_limit_below_what_was_just_stored_needs_consent() {
    let server = Server::serve();
    let mut cache = server.create_tenant("cache", " --eviction allkeys-lru --partitions 2");
    fill(&mut cache);
    let words =
        ["limit cache, which stores 1", "in 100 keys, to 20.0 KiB, and delete keys at once"];
    expect_question(&server, "tenant set cache --storage 20KiB --password other", &words);
    server.admin("tenant set cache --storage 200KiB");
    assert_eq!(keys(&mut cache), 100);

    server.admin("tenant set cache --storage 20KiB --yes");
    until("it has evicted", || (keys(&mut cache) <= 20).then_some(()));
}

#[test]
fn evicting_more_while_over_the_limit_needs_consent() {
    let server = Server::serve();
    let mut shop = server.create_tenant("shop", "");
    fill(&mut shop);
    expect_question(&server, "tenant set shop --storage 20KiB", &["refuse its writes"]);
    server.admin("tenant set shop --storage 20KiB --yes");
    server.admin("tenant set shop --storage 20KiB --quota 5000");

    expect_question(&server, "tenant set shop --eviction volatile-lru", &["keys with a TTL"]);
    server.admin("tenant set shop --eviction volatile-lru --yes");
    server.admin("tenant set shop --eviction volatile-ttl");
    expect_question(&server, "tenant set shop --eviction allkeys-lfu", &["delete keys at once"]);
    server.admin("tenant set shop --eviction allkeys-lfu --storage none");
    assert_eq!(keys(&mut shop), 100);
}

#[test]
fn an_autoscaling_ceiling_below_what_is_stored_needs_consent_once_it_acts() {
    let server = Server::serve();
    fill(&mut server.create_tenant("shop", " --storage 1GiB"));
    server.admin("tenant set shop --max-storage 20KiB --autoscale advise");
    let words = ["let autoscaling lower the storage limit of shop", "toward 20.0 KiB", "OOM"];
    expect_question(&server, "tenant set shop --autoscale on", &words);
    server.admin("tenant set shop --autoscale on --max-storage 2GiB");
    expect_question(&server, "tenant set shop --max-storage 20KiB", &words);
}

#[test]
fn a_stricter_limit_needs_consent_while_the_size_is_unknown() {
    let cluster = Server::start(&["playground", "--zones", "1"]);
    let mut cache = cluster.create_tenant("cache", " --eviction allkeys-lru --storage 2MiB");
    let node = cluster.leader("cache");
    fill(&mut cache);
    signal(node.pid, Signal::SIGKILL);
    let output = cluster.try_admin("tenant set cache --storage 1MiB");
    expect_failure(&output, 1, "add --yes to limit cache, whose size is unknown");
    cluster.admin("tenant set cache --storage 4GiB");
}

#[test]
fn apply_asks_about_every_tenant_before_it_changes_any() {
    let server = Server::serve();
    let mut tenants = ["feed", "shop"].map(|name| server.create_tenant(name, ""));
    tenants.iter_mut().for_each(fill);
    let file = tempfile::NamedTempFile::new().unwrap();
    let limit = "storage = '20KiB'\neviction = 'allkeys-lru'";
    let text =
        format!("[tenants.a]\npassword = 'x'\n[tenants.feed]\n{limit}\n[tenants.shop]\n{limit}");
    std::fs::write(&file, text).unwrap();
    let apply = format!("apply {}", file.path().display());

    let shown = server.admin(&format!("{apply} --dry-run"));
    assert!(shown.contains("\n    ! This will limit shop, which stores "), "{shown}");
    expect_question(&server, &apply, &["limit feed, ", "limit shop, "]);
    assert_eq!(tenants.each_mut().map(keys), [100, 100]);

    server.admin(&format!("{apply} --yes"));
    until("both have evicted", || tenants.iter_mut().all(|it| keys(it) <= 20).then_some(()));
    assert!(server.admin(&apply).contains("0 created, 0 changed, 3 already as declared"));
}

#[test]
fn the_admin_api_refuses_a_low_limit_until_it_is_confirmed() {
    let server = Server::serve();
    let mut cache = server.create_tenant("cache", " --eviction allkeys-lru");
    fill(&mut cache);
    let patch = |body: Value| {
        let body = body.to_string();
        let request = format!(
            "PATCH /v1/tenants/cache HTTP/1.1\r\nHost: localhost\r\nConnection: close\r\n\
             Content-Type: application/json\r\nContent-Length: {}\r\n\r\n{body}",
            body.len()
        );
        let response = exchange(plain(admin_address(&server)), request.as_bytes());
        let (head, body) = response.split_once("\r\n\r\n").unwrap();
        (head.split(' ').nth(1).unwrap().to_owned(), serde_json::from_str::<Value>(body).unwrap())
    };
    let settings = json!({ "storage_bytes": 20 });
    let (status, refusal) = patch(json!({ "settings": settings }));
    assert_eq!((status.as_str(), refusal["kind"].as_str()), ("409", Some("unconfirmed")));
    let consequence = refusal["consequence"].as_str().unwrap();
    assert!(consequence.contains("to 20 B, and delete keys") && consequence.ends_with("(100%)"));
    assert!(refusal["error"].as_str().unwrap().contains("\"confirmed\": true"));
    assert_eq!(keys(&mut cache), 100);

    assert_eq!(patch(json!({ "settings": settings, "confirmed": true })).0, "200");
    until("it has evicted", || (keys(&mut cache) == 0).then_some(()));
}
