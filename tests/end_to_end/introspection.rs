//! What clients and tools ask about the server. Each tenant sees only its own.

use redis::InfoDict;

use crate::support::{Raw, Server, command, run};

#[test]
fn clients_statistics_and_monitors_are_private_to_a_tenant() {
    let server = Server::serve();
    let mut shop = server.create_tenant("shop", "");
    let mut other = server.connect("default");
    let mut monitor = Raw::connect(server.address());
    monitor.check(&[("MONITOR", "+OK")]);
    for line in ["CLIENT SETNAME till", "SET secret 1 EX 1000", "SET another 2"] {
        let _: () = run(&mut shop, line);
    }
    let id: i64 = run(&mut shop, "CLIENT ID");

    let _: Option<String> = run(&mut other, "GET mine");
    let seen = monitor.skip_past("\r\n");
    assert!(seen.ends_with("] \"GET\" \"mine\"\r\n"), "{seen}");
    assert!(!run::<String>(&mut other, "CLIENT LIST").contains("till"));
    assert_eq!(run::<usize>(&mut other, &format!("CLIENT KILL ID {id}")), 0);
    assert_eq!(run::<InfoDict>(&mut other, "INFO").get::<String>("db0"), None);

    assert!(run::<String>(&mut shop, "CLIENT INFO").contains("name=till"));
    assert_eq!(run::<String>(&mut shop, "ACL WHOAMI"), "shop");
    assert_eq!(run::<InfoDict>(&mut shop, "INFO roost").get("ru_charged"), Some(2));
    let info: InfoDict = run(&mut shop, "INFO");
    assert_eq!(info.get::<String>("db0").unwrap(), "keys=2,expires=1,avg_ttl=0");
    assert_eq!(info.get("connected_clients"), Some(1));

    assert_eq!(run::<usize>(&mut other, "CLIENT KILL TYPE normal"), 1);
    assert!(monitor.rest().lines().all(|line| !line.contains("secret")));
}

#[test]
fn the_slow_log_has_a_slow_script() {
    let server = Server::serve();
    let mut shop = server.create_tenant("shop", "");
    let mut other = server.connect("default");
    command("EVAL").arg("for i = 1, 2e7 do end").arg(0).exec(&mut shop).unwrap();
    let entries: Vec<(i64, i64, i64, Vec<String>, String, String)> =
        run(&mut shop, "SLOWLOG GET 1");
    assert_eq!(entries[0].3[0], "EVAL");
    assert_eq!(run::<usize>(&mut other, "SLOWLOG LEN"), 0);
}

#[test]
fn tools_get_answers_or_a_reason() {
    let server = Server::serve();
    server.create_tenant("feed", " --partitions 2");
    let mut client = Raw::connect(server.address());
    client.check(&[
        ("COMMAND GETKEYS ZUNIONSTORE out 2 a b", "*3\r\n$3\r\nout\r\n$1\r\na\r\n$1\r\nb"),
        ("CONFIG GET databases", "*2\r\n$9\r\ndatabases\r\n$2\r\n16"),
        ("ROLE", "*3\r\n$6\r\nmaster\r\n:0\r\n*0"),
        ("WAIT 1 0", ":0"),
        ("CLUSTER SLOTS", "-ERR This instance has cluster support disabled"),
        (
            "REPLICAOF NO ONE",
            "-ERR Roost has no REPLICAOF. Partitions replicate and fail over by themselves; see `roost status`.",
        ),
        ("AUTH feed secret", "+OK"),
        ("CLUSTER KEYSLOT foo", ":12182"),
    ]);
    client.send("CLUSTER SLOTS\r\n");
    client.expect(&format!(
        "*1\r\n*3\r\n:0\r\n:16383\r\n*4\r\n$9\r\n127.0.0.1\r\n:{}\r\n",
        server.port
    ));
}

#[test]
fn the_storage_quota_shows_as_maxmemory_and_a_monitor_sees_the_start_of_a_large_command() {
    let server = Server::serve();
    let mut shop = server.create_tenant("shop", " --storage 8MiB --eviction allkeys-lru");
    let config: Vec<String> = run(&mut shop, "CONFIG GET maxmemory*");
    assert_eq!(config, ["maxmemory", "8388608", "maxmemory-policy", "allkeys-lru"]);
    assert_eq!(run::<InfoDict>(&mut shop, "INFO memory").get("maxmemory"), Some(8 << 20));

    let mut monitor = Raw::connect(server.address());
    monitor.check(&[("AUTH shop secret", "+OK"), ("MONITOR", "+OK")]);
    command("SET k").arg("v".repeat(100_000)).arg("NX").exec(&mut shop).unwrap();
    let seen = monitor.skip_past("\r\n");
    assert!(seen.len() < 5000 && seen.ends_with(" more bytes)\" \"... (1 more arguments)\"\r\n"));
}
