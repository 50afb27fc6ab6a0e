//! Logs at their most verbose.

use std::fs::{File, read_to_string};

use serde_json::Value;

use crate::support::{Raw, Running, Server, free_ports, roost, until};

const LOUD: [&str; 2] = ["--log=trace", "--log-format=json"];

#[test]
fn no_level_shows_a_key_a_value_or_a_password() {
    let dir = tempfile::tempdir().unwrap();
    let ports = free_ports(3);
    let server = Server::start(&["serve", &format!("--peer-port={ports}"), LOUD[0], LOUD[1]]);
    let created =
        server.try_admin(&format!("tenant create shop --password private {}", LOUD.join(" ")));
    assert!(created.status.success());

    // A proxy of its own, so that commands cross the network.
    let mut proxy = roost();
    let proxy_log = dir.path().join("log");
    proxy.args(["proxy", "--zone=zone-1", &format!("--join=127.0.0.1:{ports}")]).args(LOUD);
    proxy.args([&format!("--port={}", ports + 2), "--dir"]).arg(dir.path().join("proxy"));
    let _proxy = Running(proxy.stderr(File::create(&proxy_log).unwrap()).spawn().unwrap());
    until("it is ready", || read_to_string(&proxy_log).unwrap().contains("ready;").then_some(()));

    let mut client = Raw::connect(([127, 0, 0, 1], ports + 2).into());
    client.send("AUTH shop private-but-wrong\r\nAUTH shop private\r\nSET private private\r\n");
    client.send("GET private\r\nINCR private\r\nprivate private\r\nPUBLISH private private\r\n");
    client.send("EVAL \"redis.log(redis.LOG_WARNING, 'private') error('private')\" 0\r\n");
    client.send("CLIENT SETNAME private\r\nECHO done\r\n");
    assert!(client.skip_past("done\r\n").contains("+OK\r\n+OK\r\n$7\r\nprivate\r\n"));

    let logs = [
        server.log(),
        read_to_string(proxy_log).unwrap(),
        String::from_utf8(created.stderr).unwrap(),
    ];
    // As text, as a list of bytes, in hexadecimal, and as the start of a password's hash.
    for secret in ["private", "112, 114, 105, 118", "70726976", "70 72 69 76", "$argon2"] {
        let leak = logs.iter().flat_map(|log| log.lines()).find(|line| line.contains(secret));
        assert_eq!(leak, None);
    }
    // The last line may be half written.
    let lines = logs[0].split_inclusive('\n').filter(|line| line.ends_with('\n'));
    let events: Vec<Value> = lines.map(|line| serde_json::from_str(line).expect(line)).collect();
    assert!(events.iter().any(|it| it["message"] == "leading" && it["term"].is_u64()));
    assert!(events.iter().any(|it| it["level"] == "DEBUG") || !cfg!(debug_assertions));
}
