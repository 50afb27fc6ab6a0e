//! What `docs/limits.md` promises.

use std::io::Write;

use crate::quotas::{counter, log_in};
use crate::support::{Raw, Server, command, roost, run, until};

const MIB: usize = 1 << 20;

/// Sends only the beginning of a request, so a server that waited for the rest would fail this.
#[track_caller]
fn expect_hang_up(mut client: Raw, beginning: &str, reason: &str) {
    client.send(beginning);
    assert_eq!(client.rest(), format!("-ERR Protocol error: {reason}\r\n"));
}

fn set(key: &[u8], length: usize) -> redis::Cmd {
    let mut set = command("SET");
    set.arg(key).arg(vec![b'x'; length]);
    set
}

#[track_caller]
fn expect_error(connection: &mut redis::Connection, command: redis::Cmd, words: &str) {
    let error = command.exec(connection).unwrap_err().to_string();
    assert!(error.contains(words), "{error}");
}

#[test]
fn absurd_requests_are_refused_at_once() {
    let server = Server::serve();
    for (beginning, reason) in [
        ("*3\r\n$3\r\nSET\r\n$1\r\nk\r\n$4000000000\r\n", "invalid bulk length"),
        ("*3000000000\r\n", "invalid multibulk length"),
        ("*1\r\n*1\r\n*1\r\n", "expected '$', got '*'"),
        (&"a".repeat(64 << 10), "too big inline request"),
        (&format!("*{}", "1".repeat(64 << 10)), "too big mbulk count string"),
    ] {
        expect_hang_up(Raw::connect(server.address()), beginning, reason);
    }
    let bad_offset = "-ERR bit offset is not an integer or out of range";
    Raw::connect(server.address()).check(&[
        (
            "SETRANGE k 1000000000000 x",
            "-ERR string exceeds maximum allowed size (proto-max-bulk-len)",
        ),
        ("SETBIT k 8000000000000 1", bad_offset),
        ("BITFIELD k SET u8 8000000000000 1", bad_offset),
        ("DBSIZE", ":0"),
    ]);
}

#[test]
fn a_client_that_has_not_logged_in_may_send_little() {
    let server = Server::serve();
    server.admin("tenant set default --password secret");
    for (beginning, reason) in [
        ("*11\r\n", "unauthenticated multibulk length"),
        ("*2\r\n$4\r\nAUTH\r\n$16385\r\n", "unauthenticated bulk length"),
        (&"a".repeat(16 << 10), "too big inline request"),
    ] {
        expect_hang_up(Raw::connect(server.address()), beginning, reason);
    }
    let mut eager = Raw::connect(server.address());
    eager.send(&format!("AUTH secret\r\nRPUSH list{}\r\n", " element".repeat(5000)));
    eager.expect("+OK\r\n:5000\r\n");
}

#[test]
fn a_value_of_64_mib_is_stored_dumped_and_restored_and_grows_no_further() {
    let server = Server::start(&["serve", "--command-timeout", "120s"]);
    let mut client = server.connect("default");
    set(b"big", 64 * MIB).exec(&mut client).unwrap();
    expect_error(&mut client, command("APPEND big x"), "string exceeds maximum allowed size");
    let payload: Vec<u8> = run(&mut client, "DUMP big");
    command("RESTORE copy 0").arg(payload).exec(&mut client).unwrap();
    assert_eq!(run::<usize>(&mut client, "STRLEN copy"), 64 * MIB);
}

#[test]
fn a_long_key_or_value_gets_an_error_and_the_connection_goes_on() {
    let server = Server::start(&["serve", "--max-value-size", "2MiB"]);
    let mut client = server.connect("default");
    set(&[b'k'; MIB], 2 * MIB).exec(&mut client).unwrap();
    expect_error(&mut client, set(&[b'k'; MIB + 1], 1), "a key may be 1048576 bytes");
    expect_error(&mut client, set(b"k", 2 * MIB + 1), "raise --max-value-size");
    assert_eq!(run::<usize>(&mut client, "DBSIZE"), 1);
}

#[test]
fn announcing_a_long_value_takes_none_of_the_tenants_buffers() {
    let server = Server::serve();
    let mut shop = server.create_tenant("shop", " --max-buffered 100MiB");
    let mut stalled: Vec<_> = (0..5).map(|_| log_in(&server, "shop")).collect();
    for client in &mut stalled {
        client.send("*3\r\n$3\r\nSET\r\n$1\r\nk\r\n$60000000\r\n");
        client.0.write_all(&[b'x'; 64 << 10]).unwrap();
    }
    until("only what has come is counted", || {
        (counter(&mut shop, "buffered_bytes") == 5 * (64 << 10)).then_some(())
    });
    set(b"other", MIB).exec(&mut shop).unwrap();
    assert!(stalled.iter().all(Raw::is_silent));
}

#[test]
fn a_reply_from_several_partitions_has_one_limit_and_any_of_them_may_use_it() {
    let server = Server::serve();
    let mut shop = server.create_tenant("shop", " --partitions 8");
    let keys = Vec::from_iter((0..32).map(|number| format!("key:{number}")));
    keys.iter().for_each(|key| set(key.as_bytes(), MIB).exec(&mut shop).unwrap());
    let mut uneven = command("MGET");
    uneven.arg(&keys).arg([&keys[7]; 80].as_slice());
    let values: Vec<Vec<u8>> = uneven.query(&mut shop).unwrap();
    assert_eq!(Vec::from_iter(values.iter().map(Vec::len)), [MIB; 112]);

    let mut excessive = command("MGET");
    (0..500).for_each(|_| _ = excessive.arg(&keys[..8]));
    expect_error(&mut shop, excessive, "too much at once");
}

#[test]
fn the_proxy_s_own_replies_in_a_transaction_are_bounded() {
    let mut transaction = redis::pipe();
    transaction.atomic().cmd("ECHO").arg(vec![b'x'; 17 * MIB]).ignore();
    transaction.cmd("COMMAND").cmd("SELECT").arg(1).set("key", 1);
    let server = Server::serve();
    let mut client = server.connect("default");
    let error = transaction.exec(&mut client).unwrap_err().to_string();
    assert!(error.contains("too large"), "{error}");
    assert_eq!(run::<u8>(&mut client, "GET key"), 1);
}

#[test]
fn blocked_commands_are_bounded_and_count_as_buffered() {
    let server = Server::serve();
    let mut client = server.connect("default");
    let mut huge = command("BLPOP");
    huge.arg(vec![vec![b'k'; MIB]; 5]).arg(0);
    expect_error(&mut client, huge, "too large to block");

    let mut shop = server.create_tenant("shop", " --max-buffered 1MiB");
    let key = "k".repeat(400 << 10);
    let mut waiters = Vec::new();
    let mut blocked = || run::<String>(&mut shop, "CLIENT LIST").matches(" flags=b ").count();
    for count in 1..=3 {
        let mut waiter = log_in(&server, "shop");
        waiter.send(&format!("*3\r\n$5\r\nBLPOP\r\n${}\r\n{key}\r\n$1\r\n0\r\n", key.len()));
        waiters.push(waiter);
        until("it waits", || (count == 3 || blocked() == count).then_some(()));
    }
    until("one is closed", || (!waiters.iter().all(Raw::is_silent)).then_some(()));
}

#[test]
fn below_its_reserve_a_node_refuses_only_what_adds_data() {
    let mut server = Server::start(&["serve", "--disk-reserve", "1000TiB"]);
    let refusal = "OOM the disk of a node that holds this data is nearly full; nothing was \
        executed. Reads and deletes still work. Delete keys, or ask your operator for more space";
    Raw::connect(server.address()).check(&[
        ("SET a 1", &format!("-{refusal}")),
        ("MULTI", "+OK"),
        ("RPUSH a 1", "+QUEUED"),
        ("EXEC", &format!("-EXECABORT Transaction discarded because of: {refusal}")),
        ("GET a", "$-1"),
        ("DEL a", ":0"),
        ("FLUSHALL", "+OK"),
    ]);
    assert!(server.stop(nix::sys::signal::Signal::SIGTERM).success());
}

#[test]
fn the_page_gives_the_defaults_of_the_flags() {
    let page = include_str!("../../docs/limits.md").replace(',', "").replace(" MiB", "MiB");
    let help = roost().args(["serve", "--help"]).output().unwrap().stdout;
    let help = String::from_utf8(help).unwrap();
    for flag in ["--max-value-size", "--max-clients"] {
        let (_, after_flag) = help.split_once(&format!("{flag} <")).unwrap();
        let (_, after_default) = after_flag.split_once("[default: ").unwrap();
        let (default, _) = after_default.split_once(']').unwrap();
        assert!(page.contains(&format!("| {default} (`{flag}`) |")), "{flag} is {default}");
    }
}

#[test]
fn a_transaction_s_replies_have_one_limit_whatever_its_commands_read() {
    let server = Server::start(&["serve", "--command-timeout", "120s"]);
    let mut client = server.connect("default");
    set(&[b'k'; MIB], 1).exec(&mut client).unwrap();
    let mut queued = redis::pipe();
    queued.cmd("MULTI").cmd("SELECT").arg(1).set("undone", 1).cmd("SELECT").arg(0);
    (0..1100).for_each(|_| _ = queued.cmd("RANDOMKEY"));
    queued.exec(&mut client).unwrap();
    expect_error(&mut client, command("EXEC"), "return too much at once");
    run::<()>(&mut client, "SELECT 1");
    assert_eq!(run::<usize>(&mut client, "DBSIZE"), 0);
}
