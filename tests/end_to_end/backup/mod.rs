//! Backups, restores and exports.

mod fixtures;
mod passwords;
mod s3;
mod schedules;

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use roost_api::{Client, NewRestore, NewTenant, TenantStatus};
use serde_json::{Value, json};

use crate::peers::{Kind, Peer, assert_same, fill, send};
use crate::support::{PASSWORD, Server, roost, run, size_on_disk, until};

fn entries(dir: &Path) -> Vec<PathBuf> {
    let mut paths: Vec<_> = fs::read_dir(dir).unwrap().map(|entry| entry.unwrap().path()).collect();
    paths.sort();
    paths
}

#[track_caller]
fn expect_refusal(server: &Server, line: &str, reason: &str) {
    let output = server.try_admin(line);
    let said = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.code() == Some(1) && said.contains(reason), "{line}: {said}");
}

fn status(server: &Server, tenant: &str) -> TenantStatus {
    Client::new(&server.admin).tenant(tenant).unwrap()
}

#[test]
fn data_goes_from_redis_through_a_backup_and_four_partitions_back_into_redis() {
    let origin = Peer::start(Kind::Redis7, &[]);
    let dir = tempfile::tempdir().unwrap();
    fill(&mut origin.connect());
    let (backups, dump) = (dir.path().join("backups"), dir.path().join("dump.rdb"));
    {
        let first = Server::serve();
        let mut shop = first.create_tenant("shop", "");
        first.admin(&format!("import shop {}", origin.save().display()));
        run::<()>(&mut shop, "SCRIPT LOAD return(1)");
        first.admin(&format!("backup shop --to {}", backups.display()));
    }
    let second = Server::serve();
    second.admin(&format!("restore shop --from {} --partitions 4", backups.display()));
    assert_eq!(status(&second, "shop").partitions.len(), 4);
    second.admin(&format!("export shop {}", dump.display()));
    for kind in [Kind::Redis7, Kind::Redis8, Kind::Valkey] {
        assert_same(&mut origin.connect(), &mut Peer::loading(kind, &dump).connect());
    }
}

#[test]
fn a_new_tenant_gets_the_settings_only_after_its_data() {
    let server = Server::serve();
    let dir = tempfile::tempdir().unwrap();
    let mut shop = server.create_tenant("shop", " --partitions 2");
    for key in 0..300 {
        run::<()>(&mut shop, &format!("SET key:{key} {}", "x".repeat(1000)));
    }
    let script: String = run(&mut shop, "SCRIPT LOAD return(7)");
    run::<()>(&mut shop, "CONFIG SET notify-keyspace-events Eg");
    server.admin("table set shop 0 --name carts --default-ttl 1h");
    server
        .admin("tenant set shop --quota 1 --storage 10KiB --max-connections 1 --max-wait 9s --yes");
    server.admin(&format!("backup shop --to {}", dir.path().display()));
    let backup = entries(dir.path()).remove(0);
    for path in entries(&backup).iter().chain([&backup]) {
        assert_eq!(path.metadata().unwrap().permissions().mode() & 0o077, 0, "{path:?}");
    }

    server.admin(&format!("restore copy --from {}", backup.display()));
    let [original, copy] = ["shop", "copy"].map(|name| {
        let tenant = status(&server, name);
        json!([
            tenant.settings,
            tenant.scaling,
            tenant.tables,
            tenant.kind,
            tenant.partitions.len()
        ])
    });
    assert_eq!(original, copy);
    server.admin(&format!("tenant set copy --quota none --password {PASSWORD}"));
    let mut copy = server.connect("copy");
    assert_eq!(run::<u64>(&mut copy, "DBSIZE"), 300);
    assert_eq!(run::<i64>(&mut copy, "TTL key:7"), -1);
    assert_eq!(run::<u64>(&mut copy, &format!("EVALSHA {script} 0")), 7);
    assert_eq!(run::<Vec<String>>(&mut copy, "CONFIG GET notify-keyspace-events")[1], "gE");

    let again = format!("restore shop --from {} --replace", dir.path().display());
    expect_refusal(&server, &again, "raise its --storage");
}

#[test]
fn a_restore_undoes_a_flush_but_changes_nothing_without_a_flag_or_from_a_damaged_backup() {
    let server = Server::serve();
    let dir = tempfile::tempdir().unwrap();
    let mut shop = server.create_tenant("shop", "");
    let location = dir.path().display();
    for value in ["older", "newer"] {
        run::<()>(&mut shop, &format!("SET key {value}"));
        server.admin(&format!("backup shop --to {location}"));
    }
    let restore = format!("restore shop --from {location}");
    run::<()>(&mut shop, "FLUSHALL");
    server.admin(&restore);
    assert_eq!(run::<String>(&mut shop, "GET key"), "newer");

    run::<()>(&mut shop, "MSET key changed extra added");
    expect_refusal(&server, &restore, "--replace");
    let [older, newer] = entries(dir.path()).try_into().unwrap();
    let mistaken = format!("restore default --from {location} --replace");
    expect_refusal(&server, &mistaken, "there is no backup of default there");
    server.admin(&format!("restore default --from {} --replace", newer.display()));
    let part = newer.join("part-00000.rdb.lz4");
    let mut bytes = fs::read(&part).unwrap();
    bytes[30] ^= 1;
    fs::write(&part, bytes).unwrap();
    expect_refusal(&server, &format!("{restore} --replace"), "part-00000.rdb.lz4 is damaged");
    let verified = roost().args(["backups", "verify", "--json"]).arg(dir.path()).output().unwrap();
    let reports: Vec<Value> = serde_json::from_slice(&verified.stdout).unwrap();
    assert_eq!([&reports[0]["state"], &reports[1]["state"]], ["verified", "unusable"]);
    assert_eq!(verified.status.code(), Some(1));
    fs::write(newer.join("manifest.json"), r#"{"format": 2}"#).unwrap();
    expect_refusal(&server, &format!("{restore} --replace"), "has backup format 2");
    assert_eq!(run::<[String; 2]>(&mut shop, "MGET key extra"), ["changed", "added"]);

    server.admin(&format!("restore shop --from {} --replace", older.display()));
    assert_eq!(
        run::<[Option<String>; 2]>(&mut shop, "MGET key extra"),
        [Some("older".into()), None]
    );
}

#[test]
fn a_restore_asks_before_it_replaces_much_with_little() {
    let server = Server::serve();
    let dir = tempfile::tempdir().unwrap();
    let mut shop = server.create_tenant("shop", " --partitions 2");
    let location = dir.path().display();
    let back_up = || server.admin(&format!("backup shop --to {location}"));
    let keys = || (0..100).map(|key| format!("SET key:{key} value"));
    send(&mut shop, keys());
    back_up();
    run::<()>(&mut shop, "FLUSHALL");
    back_up();

    // In another table, and too late for the meta group to know of.
    send(&mut shop, ["SELECT 5".into()].into_iter().chain(keys()));
    let restore = format!("restore shop --from {location} --replace");
    expect_refusal(&server, &restore, "add --yes to replace the 100 keys");
    expect_refusal(&server, &restore, &format!("--from {}", entries(dir.path())[0].display()));
    assert_eq!(run::<u64>(&mut shop, "DBSIZE"), 100);
    assert!(Client::new(&server.admin).backup_status().unwrap().restores.is_empty());
    server.admin(&format!("{restore} --yes"));
    assert_eq!(run::<u64>(&mut shop, "DBSIZE"), 0);

    // As many keys, but far less in them.
    run::<()>(&mut shop, "RPUSH queue a");
    back_up();
    run::<()>(&mut shop, &format!("RPUSH queue {}", "x".repeat(200_000)));
    expect_refusal(&server, &restore, "add --yes");
}

#[test]
fn an_interrupted_restore_is_finished_by_the_same_command_and_never_backed_up() {
    let server = Server::serve();
    let dir = tempfile::tempdir().unwrap();
    let client = Client::new(&server.admin);
    let location = dir.path().display();
    let mut shop = server.create_tenant("shop", " --quota 12345");
    run::<()>(&mut shop, "RPUSH list a b c");
    let taken = until("a backup has a key that is about to expire", || {
        run::<()>(&mut shop, "SETRANGE brief 1500000 x");
        run::<()>(&mut shop, "PEXPIRE brief 2000");
        let taken = server.admin(&format!("backup shop --to {location} --json"));
        run::<bool>(&mut shop, "EXISTS brief").then_some(taken)
    });
    let backup = serde_json::from_str::<Value>(&taken).unwrap()["name"].as_str().unwrap().into();

    // What a restore leaves if it is killed in the middle of the list.
    let hashes = Some(client.tenant_definition("shop").unwrap().credentials);
    let tenant = Some(NewTenant { name: "copy".into(), hashes, ..NewTenant::default() });
    client.begin_restore("copy", &NewRestore { backup, tenant, origin: None }).unwrap();
    server.admin(&format!("tenant set copy --password {PASSWORD}"));
    server.admin("table set copy 1 --name spare");
    let mut copy = server.connect("copy");
    run::<()>(&mut copy, "RPUSH list a");
    assert!(server.admin("backups status").contains("into copy has not finished"));
    expect_refusal(&server, &format!("backup copy --to {location}"), "has not finished");

    // It had begun this one too. Since then it has expired, and there is a newer backup.
    run::<()>(&mut copy, "SET brief who");
    until("it has expired", || (!run::<bool>(&mut shop, "EXISTS brief")).then_some(()));
    run::<()>(&mut shop, "RPUSH list d");
    server.admin(&format!("backup shop --to {location}"));

    server.admin(&format!("restore copy --from {location}"));
    assert_eq!(run::<Vec<String>>(&mut copy, "LRANGE list 0 -1"), ["a", "b", "c"]);
    assert!(!run::<bool>(&mut copy, "EXISTS brief"));
    assert_eq!(status(&server, "copy").settings.quota, Some(12345));
    server.admin(&format!("backup copy --to {location}"));

    client
        .begin_restore("shop", &NewRestore { backup: "any".into(), tenant: None, origin: None })
        .unwrap();
    server.admin("backups abandon-restore shop");
    assert!(client.backup_status().unwrap().restores.is_empty());
}

#[test]
fn a_slow_export_shows_one_moment_whatever_is_deleted_meanwhile() {
    let server = Server::start(&["serve", "--copy-rate=512KiB"]);
    let mut shop = server.create_tenant("shop", "");
    let dir = tempfile::tempdir().unwrap();
    let element = "x".repeat(10_000);
    for list in 0..4 {
        run::<()>(&mut shop, &format!("RPUSH list:{list} {}", [&*element; 50].join(" ")));
    }
    let dump = dir.path().join("dump.rdb");
    std::thread::scope(|scope| {
        scope.spawn(|| server.admin(&format!("export shop {}", dump.display())));
        until("the export has begun", || (size_on_disk(dir.path()) > 1000).then_some(()));
        run::<()>(&mut shop, "DEL list:0 list:1");
        run::<()>(&mut shop, "FLUSHALL");
        run::<()>(&mut shop, "SET later value");
    });
    let redis = Peer::loading(Kind::Redis7, &dump);
    assert_eq!(run::<u64>(&mut redis.connect(), "DBSIZE"), 4);
    for list in 0..4 {
        let elements: Vec<String> = run(&mut redis.connect(), &format!("LRANGE list:{list} 0 -1"));
        assert!(elements == [&*element; 50], "list {list}");
    }
}
