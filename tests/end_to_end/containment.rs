//! What one command costs the log, and what it costs those who wait behind it.

use redis::{Connection, Value};

use crate::quotas::counter;
use crate::support::{Raw, Server, command, run, size_on_disk, until};

const VALUE_BYTES: usize = 100_000;

/// Sets `big` to a value that the log cannot compress, and returns it.
fn set_big(client: &mut Connection) -> Vec<u8> {
    let noise = Vec::from_iter(std::iter::repeat_with(|| fastrand::u8(..)).take(VALUE_BYTES));
    command("SET big").arg(&noise).exec(client).unwrap();
    noise
}

#[test]
fn large_reads_stay_out_of_the_log_wherever_their_pipeline_writes() {
    let server = Server::serve();
    let mut client = server.connect("default");
    let big = Value::BulkString(set_big(&mut client));
    let log_bytes = || size_on_disk(&server.dir().join("node/log"));
    let (write, read, script) = ("INCR n", "GET big", "EVAL return(redis.call('get','big')) 0");
    let mut count = 0;
    for lines in [
        [write, read, read, read],
        [read, read, read, write],
        [read, write, read, write],
        [write, script, script, script],
    ] {
        let before = log_bytes();
        let mut pipeline = redis::pipe();
        lines.iter().for_each(|line| _ = pipeline.add_command(command(line)));
        for _ in 0..50 {
            let replies: Vec<Value> = pipeline.query(&mut client).unwrap();
            for (line, reply) in lines.into_iter().zip(replies) {
                count += i64::from(line == write);
                assert!(reply == if line == write { Value::Int(count) } else { big.clone() });
            }
        }
        // The log's files grow in steps. The replies are 10 MB and more.
        let growth = log_bytes().saturating_sub(before);
        assert!(growth < 5 << 20, "{lines:?} logged {growth} bytes");
    }
}

#[test]
fn replies_that_are_logged_are_charged_as_writes() {
    let server = Server::serve();
    let mut client = server.create_tenant("shop", "");
    set_big(&mut client);
    run::<()>(&mut client, &format!("SET small {}", "x".repeat(8 << 10)));
    let mut price = |pipeline: &redis::Pipeline| {
        let before = counter(&mut client, "ru_charged_thousandths");
        pipeline.exec(&mut client).unwrap();
        (counter(&mut client, "ru_charged_thousandths") - before) / 1000
    };
    let units = VALUE_BYTES as u64 / 2048;
    assert!(price(redis::pipe().atomic().incr("n", 1).get("big")) >= units);
    assert!(price(redis::pipe().atomic().get("n").get("big")) < units / 2);
    let unlogged = price(redis::pipe().incr("n", 1).get("small"));
    assert_eq!(price(redis::pipe().get("small").incr("n", 1)), unlogged + 4);
}

#[test]
fn a_command_that_runs_past_the_proxys_timeout_is_waited_for_and_so_are_those_behind_it() {
    let server = Server::start(&["serve", "--command-timeout", "2s"]);
    let mut observer = server.connect("default");
    let mut slow = Raw::connect(server.address());
    slow.send("EVAL \"while true do end\" 0\r\n");
    until("it has been sent", || {
        run::<String>(&mut observer, "CLIENT LIST").contains("cmd=eval").then_some(())
    });
    let behind = [
        ("GET key", "$-1"),
        ("INCR count", ":1"),
        ("SUBSCRIBE news", "*3\r\n$9\r\nsubscribe\r\n$4\r\nnews\r\n:1"),
    ];
    let behind = behind.map(|(request, reply)| {
        let mut client = Raw::connect(server.address());
        client.send(&format!("{request}\r\n"));
        (client, reply)
    });
    let reply = slow.skip_past("\r\n");
    assert!(reply.starts_with("-ERR") && reply.contains("script"), "{reply}");
    for (mut client, reply) in behind {
        client.expect(&format!("{reply}\r\n"));
    }
}
