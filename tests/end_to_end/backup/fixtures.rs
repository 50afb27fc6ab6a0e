//! What each format wrote, which every later version must open. See `docs/formats.md`.

use std::fs;
use std::path::{Path, PathBuf};

use nix::sys::signal::Signal;
use redis::Connection;

use super::{entries, status};
use crate::support::{Raw, Server, roost, run};

/// The year 2200.
const DEADLINE_MS: &str = "7258118400000";

/// Too many to lie inline.
const ELEMENTS: u64 = 300;

fn fixture(kind: &str, format: u32) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(format!("tests/fixtures/{kind}-{format}"))
}

fn copy(from: &Path, to: &Path) {
    fs::create_dir_all(to).unwrap();
    for path in entries(from) {
        let name = path.file_name().unwrap().to_str().unwrap();
        // RocksDB writes these again, and they name paths on this machine.
        if name.starts_with("LOG") || name.starts_with("OPTIONS") {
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
fn check(server: &Server) {
    let tenant = status(server, "shop");
    assert_eq!((tenant.settings.quota, tenant.partitions.len()), (Some(50_000), 2));
    assert_eq!(tenant.tables[0].name.as_deref(), Some("sessions"));
    Raw::connect(server.address()).check(&[
        ("AUTH shop secret", "+OK"),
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

#[test]
fn the_data_directory_of_every_format_opens_and_a_newer_one_is_refused() {
    let mut server = Server::serve();
    for format in 1..=roost_proto::FORMAT {
        server.stop(Signal::SIGKILL);
        fs::remove_dir_all(server.dir()).unwrap();
        copy(&fixture("data", format), &server.dir());
        server.resume();
        check(&server);
    }
    server.stop(Signal::SIGKILL);
    let newer = roost_proto::FORMAT + 1;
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
        check(&server);
    }
}

#[test]
#[ignore = "it writes the fixtures of the present formats, where they are missing"]
fn make_fixtures() {
    let (mut server, dir) = (Server::serve(), tempfile::tempdir().unwrap());
    fill(&mut server.create_tenant("shop", " --partitions 2 --quota 50000"));
    server.admin("table set shop 3 --name sessions");
    // A clean stop puts all that in RocksDB's files. What follows is only in the log.
    server.stop(Signal::SIGTERM);
    server.resume();
    let mut shop = server.connect("shop");
    run::<()>(&mut shop, "SELECT 3");
    run::<()>(&mut shop, "SET late logged");
    server.admin(&format!("backup shop --to {}", dir.path().display()));
    server.stop(Signal::SIGKILL);
    for (made, fixture) in [
        (server.dir(), fixture("data", roost_proto::FORMAT)),
        (entries(dir.path()).remove(0), fixture("backup", roost_backup::FORMAT)),
    ] {
        if !fixture.exists() {
            copy(&made, &fixture);
        }
    }
}
