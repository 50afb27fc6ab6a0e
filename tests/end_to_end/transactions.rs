//! MULTI and WATCH between connections, across partitions and through a failover.

use nix::sys::signal::Signal;

use crate::support::{Raw, Server, run, signal};

#[test]
fn a_watch_sees_every_kind_of_change_by_another_connection() {
    let server = Server::serve();
    let mut watcher = Raw::connect(server.address());
    let mut other = server.connect("default");
    for (change, outcome) in [
        ("GET key", "*1\r\n+OK"),
        ("SET other 1", "*1\r\n+OK"),
        ("SET key same", "*-1"),
        ("DEL key", "*-1"),
        ("PEXPIRE key 100000", "*-1"),
        ("FLUSHDB", "*-1"),
        ("SWAPDB 0 1", "*-1"),
    ] {
        watcher.check(&[("SET key same", "+OK"), ("WATCH key", "+OK")]);
        let _: redis::Value = run(&mut other, change);
        watcher.check(&[
            ("WATCH key", "+OK"),
            ("MULTI", "+OK"),
            ("SET key mine", "+QUEUED"),
            ("EXEC", outcome),
        ]);
    }
}

#[test]
fn commands_that_the_proxy_answers_keep_their_place() {
    let server = Server::serve();
    Raw::connect(server.address()).check(&[
        ("MULTI", "+OK"),
        ("SET key zero", "+QUEUED"),
        ("SELECT 1", "+QUEUED"),
        ("ECHO hi", "+QUEUED"),
        ("GET key", "+QUEUED"),
        ("BLPOP nothing 0", "+QUEUED"),
        ("EXEC", "*5\r\n+OK\r\n+OK\r\n$2\r\nhi\r\n$-1\r\n*-1"),
        ("MULTI", "+OK"),
        ("SET key one", "+QUEUED"),
        ("GET", "-ERR wrong number of arguments for 'get' command"),
        ("EXEC", "-EXECABORT Transaction discarded because of previous errors."),
        ("MULTI", "+OK"),
        ("SET key two", "+QUEUED"),
        ("EXEC now", "-EXECABORT Transaction discarded because of: wrong number of arguments for 'exec' command"),
        ("DBSIZE", ":0"),
    ]);
}

#[test]
fn a_sharded_transaction_keeps_to_one_slot_but_may_flush_them_all() {
    let server = Server::serve();
    server.create_tenant("feed", " --partitions 3");
    Raw::connect(server.address()).check(&[
        ("AUTH feed secret", "+OK"),
        ("MSET a 1 b 2 c 3", "+OK"),
        ("WATCH a", "+OK"),
        ("MULTI", "+OK"),
        ("DEL b", "+QUEUED"),
        ("EXEC", "-CROSSSLOT Keys in request don't hash to the same slot"),
        ("MULTI", "+OK"),
        ("DBSIZE", "+QUEUED"),
        ("FLUSHDB", "+QUEUED"),
        ("SET a 4", "+QUEUED"),
        ("EXEC", "*3\r\n:3\r\n+OK\r\n+OK"),
        ("KEYS *", "*1\r\n$1\r\na"),
    ]);
}

#[test]
fn a_failover_hides_no_change_from_a_watch_and_keeps_scripts() {
    let cluster = Server::start(&["playground"]);
    let mut watcher = Raw::connect(cluster.address());
    let mut other = cluster.connect("default");
    let sha: String = run(&mut other, "SCRIPT LOAD return(redis.call('get','key'))");
    let library = "#!lua name=kept\nredis.register_function('kept', function() return 7 end)";
    redis::cmd("FUNCTION").arg(&["LOAD", library]).exec(&mut other).unwrap();
    watcher.check(&[("WATCH key", "+OK")]);
    let _: () = run(&mut other, "SET key theirs");

    signal(cluster.leader("default").pid, Signal::SIGKILL);
    // Another client's watch must not make the old one look current.
    let _: () = run(&mut other, "WATCH key");
    watcher.check(&[("MULTI", "+OK"), ("SET key mine", "+QUEUED"), ("EXEC", "*-1")]);
    assert_eq!(run::<String>(&mut other, &format!("EVALSHA {sha} 0")), "theirs");
    assert_eq!(run::<i64>(&mut other, "FCALL kept 0"), 7);
}

#[test]
fn busy_scripts_hold_up_no_other_tenant() {
    let server = Server::serve();
    server.create_tenant("busy", " --partitions 16");
    let mut quiet = server.connect("default");
    // Each in a partition of its own, and more of them than there are worker threads at first.
    let keys = ["a", "b", "c", "d", "1", "2", "3", "4"];
    let spinners = keys.map(|key| {
        let mut client = Raw::connect(server.address());
        client.check(&[("AUTH busy secret", "+OK")]);
        client.send(&format!("EVAL \"redis.call('set',KEYS[1],1) while true do end\" 1 {key}\r\n"));
        client
    });
    for count in 1..=20 {
        assert_eq!(run::<i64>(&mut quiet, "INCR count"), count);
    }
    for spinner in &spinners {
        assert!(spinner.is_silent(), "the other tenant waited for a script to be stopped");
    }
}
