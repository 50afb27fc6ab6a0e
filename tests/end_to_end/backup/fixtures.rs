//! What each format wrote, which every later version must open. See `docs/formats.md`.

use std::fs;
use std::path::{Path, PathBuf};

use nix::sys::signal::Signal;
use redis::Connection;
use roost_net::format::FORMAT;

use super::{entries, status};
use crate::support::{Raw, Server, roost, run, signal, until};

/// The year 2200.
const DEADLINE_MS: &str = "7258118400000";

/// Too many to lie inline.
const ELEMENTS: u64 = 300;

/// The data formats that a release has written. The present one joins them when it is released.
const RELEASED: std::ops::RangeInclusive<u32> = 1..=1;

/// Each kind of data directory, and the command that runs it.
const CLUSTERS: [(&str, &str); 2] = [("serve", "serve"), ("zones", "playground")];

fn fixture(kind: &str, format: u32) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(format!("tests/fixtures/{kind}-{format}"))
}

fn copy(from: &Path, to: &Path) {
    fs::create_dir_all(to).unwrap();
    for path in entries(from) {
        let name = path.file_name().unwrap().to_str().unwrap();
        // These are written again, and they name paths on this machine.
        if ["LOG", "OPTIONS", "logs", "processes.json"].iter().any(|it| name.starts_with(it)) {
            continue;
        }
        if path.is_dir() {
            copy(&path, &to.join(name));
            continue;
        }
        let mut bytes = fs::read(&path).unwrap();
        // A log that was open ends in megabytes of zeros. Its last record may end in a few.
        if name.ends_with(".raftlog") {
            bytes.truncate(bytes.iter().rposition(|&byte| byte != 0).unwrap() + 64);
        }
        fs::write(to.join(name), bytes).unwrap();
    }
}

fn fill(shop: &mut Connection) {
    let many = |each: fn(u64) -> String| Vec::from_iter((0..ELEMENTS).map(each)).join(" ");
    for line in [
        format!("SET string value PXAT {DEADLINE_MS}"),
        format!("SET wide {}", "wide".repeat(10_000)),
        "SETRANGE sparse 100000 end".into(),
        "RPUSH small-list a b".into(),
        "SADD small-set a".into(),
        "HSET small-hash field value".into(),
        "ZADD small-sorted 1.5 a".into(),
        format!("RPUSH list {}", many(|n| format!("element-{n}"))),
        format!("SADD set {}", many(|n| format!("member-{n}"))),
        format!("HSET hash {}", many(|n| format!("field-{n} {n}"))),
        format!("ZADD sorted {}", many(|n| format!("{n} member-{n}"))),
        "XADD stream 1-1 field first".into(),
        "XADD stream 2-1 field second".into(),
        "XGROUP CREATE stream group 0".into(),
        "XREADGROUP GROUP group reader COUNT 1 STREAMS stream >".into(),
        "PFADD distinct a b c".into(),
        "SCRIPT LOAD return(7)".into(),
    ] {
        run::<()>(shop, &line);
    }
    let library = "#!lua name=library\nredis.register_function('answer', function() return 42 end)";
    redis::cmd("FUNCTION").arg("LOAD").arg(library).exec(shop).unwrap();
}

/// This may only grow, and only by what the oldest fixtures have too.
fn check(server: &Server, name: &str) {
    let tenant = status(server, name);
    assert_eq!((tenant.settings.quota, tenant.partitions.len()), (Some(50_000), 2));
    assert_eq!(tenant.tables[0].name.as_deref(), Some("sessions"));
    Raw::connect(server.address()).check(&[
        (&format!("AUTH {name} secret"), "+OK"),
        ("DBSIZE", ":13"),
        ("GET string", "$5\r\nvalue"),
        ("PEXPIRETIME string", &format!(":{DEADLINE_MS}")),
        ("GETRANGE wide 39996 -1", "$4\r\nwide"),
        ("GETRANGE sparse 99999 -1", "$4\r\n\0end"),
        ("LINDEX small-list 1", "$1\r\nb"),
        ("SISMEMBER small-set a", ":1"),
        ("HGET small-hash field", "$5\r\nvalue"),
        ("ZSCORE small-sorted a", "$3\r\n1.5"),
        ("LPOS list element-150", ":150"),
        ("SISMEMBER set member-150", ":1"),
        ("HGET hash field-150", "$3\r\n150"),
        ("ZRANK sorted member-150", ":150"),
        ("XACK stream group 1-1 2-1", ":1"),
        ("XLEN stream", ":2"),
        ("PFCOUNT distinct", ":3"),
        ("EVALSHA bc70ae583496ef68242126e5f723b4224435af02 0", ":7"),
        ("FCALL answer 0", ":42"),
        ("SELECT 3", "+OK"),
        ("GET late", "$6\r\nlogged"),
        ("SET written now", "+OK"),
    ]);
}

/// Puts a fixture in the place of the server's directory.
fn resume_from(server: &mut Server, fixture: &Path) {
    server.stop(Signal::SIGTERM);
    fs::remove_dir_all(server.dir()).unwrap();
    copy(fixture, &server.dir());
    server.resume();
}

#[test]
fn what_a_release_left_when_it_was_killed_opens_whole() {
    for (kind, command) in CLUSTERS {
        let mut server = Server::start(&[command]);
        for format in RELEASED {
            resume_from(&mut server, &fixture(kind, format));
            assert_eq!(server.status().format.current, FORMAT);
            for tenant in ["shop", "logged"] {
                check(&server, tenant);
                until("the replicas are equal", || {
                    server.try_admin(&format!("check {tenant}")).status.success().then_some(())
                });
            }
            // Once more, now that it has been written in the present format.
            server.stop(Signal::SIGKILL);
            server.resume();
            assert_eq!(run::<u64>(&mut server.connect("logged"), "ZCARD sorted"), ELEMENTS);
        }
    }
}

#[test]
fn an_old_data_directory_is_stamped_anew_and_a_newer_one_is_refused() {
    let mut server = Server::serve();
    resume_from(&mut server, &fixture("data", 1));
    check(&server, "shop");
    for role in ["meta", "node", "proxy"] {
        let stamp = fs::read_to_string(server.dir().join(role).join("stamp.json")).unwrap();
        assert!(stamp.contains(&format!(r#""format": {FORMAT}"#)), "{stamp}");
    }
    server.stop(Signal::SIGKILL);
    let newer = FORMAT + 1;
    fs::write(server.dir().join("node/stamp.json"), format!(r#"{{"format": {newer}}}"#)).unwrap();
    let mut serve = roost();
    let output = serve.args(["serve", "--port=0", "--admin-port=0", "--dir"]).arg(server.dir());
    let said = String::from_utf8(output.output().unwrap().stderr).unwrap();
    assert!(said.contains(&format!("has format {newer}")), "{said}");
}

#[test]
fn the_backup_of_every_format_restores() {
    for format in 1..=roost_backup::FORMAT {
        let server = Server::serve();
        let mut restore = roost();
        restore.args(["restore", "shop", "--admin", &server.admin, "--from"]);
        let output = restore.arg(fixture("backup", format)).output().unwrap();
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        check(&server, "shop");
    }
}

#[test]
#[ignore = "it writes the fixtures of the newest released formats, where they are missing"]
fn make_fixtures() {
    for (kind, command) in CLUSTERS {
        let mut server = Server::start(&[command]);
        let dir = tempfile::tempdir().unwrap();
        for tenant in ["shop", "logged"] {
            server.admin(&format!(
                "tenant create {tenant} --password secret --partitions 2 --quota 50000"
            ));
            server.admin(&format!("table set {tenant} 3 --name sessions"));
        }
        fill(&mut server.connect("shop"));
        // A clean stop puts all that in RocksDB's files. What follows is only in the log.
        server.stop(Signal::SIGTERM);
        server.resume();
        fill(&mut server.connect("logged"));
        if command == "playground" {
            // So that one zone's log is behind, and may end in an older term.
            signal(server.process("node-1").pid, Signal::SIGKILL);
        }
        for tenant in ["shop", "logged"] {
            let mut client = server.connect(tenant);
            run::<()>(&mut client, "SELECT 3");
            run::<()>(&mut client, "SET late logged");
        }
        server.admin(&format!("backup shop --to {}", dir.path().display()));
        // A playground's members die with it.
        server.stop(Signal::SIGKILL);
        for role in entries(&server.dir()).iter().filter(|it| it.join("lock").exists()) {
            drop(roost_member::dir::lock(role).unwrap());
        }
        for (made, fixture) in [
            (server.dir(), fixture(kind, *RELEASED.end())),
            (entries(dir.path()).remove(0), fixture("backup", roost_backup::FORMAT)),
        ] {
            if !fixture.exists() {
                copy(&made, &fixture);
            }
        }
    }
}
