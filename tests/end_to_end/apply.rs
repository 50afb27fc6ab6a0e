//! Tenants declared in a file.

use std::path::Path;

use roost_api::TenantStatus;
use serde_json::Value;

use crate::support::{Raw, Server, roost, run};

const FIRST: &str = r#"
[tenants.shop]
password-file = "shop.secret"
quota = 5000
storage = "10GiB"
cache_ttl = "1s"
tables.1 = { name = "sessions", default-ttl = "30m" }
tables.2 = { name = "carts" }
credentials.reports = { password = "look", read-only = true }

[tenants.feed]
password = "secret"
partitions = 2
"#;

const SECOND: &str = r#"
[tenants.shop]
password = "newer"
quota = 8000
storage = "10GiB"
tables.1 = { name = "carts" }
tables.2 = { name = "sessions" }

[tenants.feed]
partitions = 4
"#;

/// Its output if it succeeds, and otherwise its error.
fn apply(
    server: &Server,
    dir: &Path,
    text: impl AsRef<[u8]>,
    flags: &str,
) -> Result<String, String> {
    let path = dir.join("tenants.toml");
    std::fs::write(&path, text).unwrap();
    let output = server.try_admin(&format!("apply {}{flags}", path.display()));
    let [out, error] = [output.stdout, output.stderr].map(|it| String::from_utf8(it).unwrap());
    if output.status.success() { Ok(out) } else { Err(error) }
}

fn tenant(server: &Server, name: &str) -> TenantStatus {
    serde_json::from_str(&server.admin(&format!("tenant show {name} --json"))).unwrap()
}

fn logs_in(server: &Server, password: &str) -> bool {
    let mut client = Raw::connect(server.address());
    client.send(&format!("AUTH shop {password}\r\n"));
    client.skip_past("\n") == "+OK\r\n"
}

#[test]
fn a_dry_run_shows_the_difference_and_applying_removes_it() {
    let server = Server::serve();
    let dir = tempfile::tempdir().unwrap();
    std::fs::write(dir.path().join("shop.secret"), "secret\n").unwrap();
    let apply = |text, flags| apply(&server, dir.path(), text, flags).unwrap();

    let shown = apply(FIRST, " --dry-run");
    assert!(shown.contains("+ shop\n    quota: 5000\n    storage: 10.0 GiB\n"), "{shown}");
    assert!(shown.ends_with("Dry run: 2 to create, 0 to change, 0 as declared.\n"), "{shown}");
    assert_eq!(server.status().tenants.len(), 1);

    apply(FIRST, "");
    let mut shop = server.connect("shop");
    let _: () = run(&mut shop, "SELECT sessions");
    let _: () = run(&mut shop, "SET cart full");
    assert!(run::<i64>(&mut shop, "TTL cart") > 0);
    assert!(logs_in(&server, "look"));
    assert!(apply(FIRST, "").ends_with("0 created, 0 changed, 2 already as declared.\n"));

    assert_eq!(
        apply(SECOND, " --dry-run"),
        "~ feed\n    partitions: 2 -> 4\n\
         ~ shop\n    quota: 5000 -> 8000\n    cache-ttl: 1s -> none\n    \
         tables.1.name: sessions -> carts\n    tables.1.default-ttl: 30m -> none\n    \
         tables.2.name: carts -> sessions\n    password: another password\n    \
         credentials.reports: revoked\n\
         Not in the file, and left alone: default.\n\
         Dry run: 0 to create, 2 to change, 0 as declared.\n"
    );
    assert_eq!(tenant(&server, "shop").settings.quota, Some(5000));

    apply(SECOND, " --overlap 1h");
    let settings = tenant(&server, "shop").settings;
    assert_eq!((settings.quota, settings.cache_ttl_ms), (Some(8000), None));
    assert_eq!(tenant(&server, "feed").partitions.len(), 4);
    assert_eq!(["newer", "secret", "look"].map(|it| logs_in(&server, it)), [true, true, false]);
    let report: Value = serde_json::from_str(&apply(SECOND, " --json")).unwrap();
    assert_eq!([0, 1].map(|at| report["tenants"][at]["action"].as_str()), [Some("keep"); 2]);
}

#[test]
fn a_quota_that_is_autoscaled_is_not_reset() {
    let server = Server::serve();
    let dir = tempfile::tempdir().unwrap();
    let text = "[tenants.shop]\npassword = 'secret'\nquota = 100\nautoscale = 'on'";
    apply(&server, dir.path(), text, "").unwrap();
    server.admin("tenant set shop --quota 900");
    apply(&server, dir.path(), text, "").unwrap();
    assert_eq!(tenant(&server, "shop").settings.quota, Some(900));

    for storage in ["1GiB", "2GiB"] {
        let cache = format!("{text}\neviction = 'allkeys-lru'\nstorage = '{storage}'");
        apply(&server, dir.path(), &cache, "").unwrap();
    }
    assert_eq!(tenant(&server, "shop").settings.storage_bytes, Some(2 << 30), "it is not scaled");
}

#[test]
fn a_mistake_anywhere_is_named_and_changes_nothing() {
    let server = Server::serve();
    let dir = tempfile::tempdir().unwrap();
    for (section, expected) in [
        ("[tenants.z]\npassword = 'x'\nqouta = 5", "there is no key \"qouta\""),
        ("[tenants.z]\npassword = 'x'\nstorage = 'lots'", "storage: expected a size"),
        ("[tenants.z]\npassword = 'x'\nquota = 0", "must be above zero"),
        ("[tenants.z]\npassword = 'x'\npool = 'nowhere'", "nowhere"),
        ("[tenants.z]\npassword = 'x'\ntables.16.name = 'n'", "a number below 16"),
        ("[tenants.z]\npassword = 'x'\ntables.1.name = 'my carts'", "cannot name a table"),
        ("[tenants.z]\npassword = 'x'\ncredentials.'a b'.password = 'y'", "name a credential"),
        ("[tenants.z]\npassword = 'x'\ncredentials.b.password = 'x'", "a password of its own"),
        ("[tenants.z]\npassword = 'x'\ncredentials.b.password = ''", "1 to 1024 bytes"),
        ("[tenants.z]\npassword-file = 'missing'", "missing"),
        ("[tenants.z]\npassword = hunter2", "line 4"),
        ("[tenants.z]", "a new tenant needs password-file"),
        ("[tenants.'z z']\npassword = 'x'", "name"),
        ("[tenants.default]\npartitions = 2", "--sharded"),
        ("[tenant.z]", "unknown field `tenant`"),
    ] {
        let text = format!("[tenants.a]\npassword = 'x'\n{section}");
        let error = apply(&server, dir.path(), text, "").unwrap_err();
        assert!(error.contains("nothing was changed") && error.contains(expected), "{error}");
        assert!(!error.contains("hunter2"), "{error}");
    }
    assert_eq!(server.status().tenants.len(), 1);
}

#[test]
fn a_file_is_read_as_windows_saves_it() {
    let server = Server::serve();
    let dir = tempfile::tempdir().unwrap();
    let text = "\u{feff}[tenants.shop]\r\npassword = 'secret'\r\nquota = 7\r\n";
    for bytes in [text.into(), text.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>()] {
        let shown = apply(&server, dir.path(), bytes, " --dry-run").unwrap();
        assert!(shown.starts_with("+ shop\n    quota: 7\n"), "{shown}");
    }
}

#[test]
fn bash_completes_commands_and_flags() {
    let script = roost().args(["completions", "bash"]).output().unwrap().stdout;
    let ask = "COMP_WORDS=(roost tenant create --quo); COMP_CWORD=3; \
               _roost roost --quo create; echo \"${COMPREPLY[@]}\"";
    let mut file = tempfile::NamedTempFile::new().unwrap();
    std::io::Write::write_all(&mut file, &[&script, ask.as_bytes()].concat()).unwrap();
    let output = std::process::Command::new("bash").arg(file.path()).output().unwrap();
    assert_eq!(String::from_utf8_lossy(&output.stdout), "--quota\n");
}
