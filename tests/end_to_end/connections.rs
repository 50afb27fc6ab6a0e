//! What a connection does with good and bad input.

use std::io::{Read, Write};
use std::net::Shutdown;

use crate::quotas::{counter, log_in};
use crate::security::fixture::{Encrypted, TlsDir};
use crate::support::{Raw, Server, command, run, until};

#[test]
fn a_bad_command_gets_an_error_and_the_connection_goes_on() {
    let server = Server::serve();
    let mut client = Raw::connect(server.address());
    client.send("SET a 1\r\nNOPE x\r\nGET\r\nHGET a f\r\nROOST TABLES\r\nSELECT 16\r\nINCR a\r\n");
    client.expect(
        "+OK\r\n\
         -ERR unknown command 'NOPE', with args beginning with: 'x' \r\n\
         -ERR wrong number of arguments for 'get' command\r\n\
         -WRONGTYPE Operation against a key holding the wrong kind of value\r\n\
         -ERR unknown command 'ROOST', with args beginning with: 'TABLES' \r\n\
         -ERR DB index is out of range\r\n\
         :2\r\n",
    );
}

#[test]
fn a_broken_frame_closes_only_its_connection_after_the_replies_before_it() {
    let server = Server::serve();
    let (mut bystander, mut client) =
        (Raw::connect(server.address()), Raw::connect(server.address()));
    client.send("SET a 1\r\n*1\r\n$x\r\nSET a 2\r\n");
    assert_eq!(client.rest(), "+OK\r\n-ERR Protocol error: invalid bulk length\r\n");

    let mut browser = Raw::connect(server.address());
    browser.send("POST / HTTP/1.1\r\nHost: localhost\r\n\r\nFLUSHALL\r\n");
    assert_eq!(browser.rest(), "");
    bystander.check(&[("GET a", "$1\r\n1")]);
}

#[test]
fn a_client_may_send_a_whole_pipeline_before_it_reads() {
    let server = Server::serve();
    let value = "v".repeat(10_000);
    let mut client = Raw::connect(server.address());
    // Both directions hold far more than the sockets buffer.
    client.send(&format!("SET key {value} GET\r\n").repeat(2000));
    client.send("QUIT\r\n");
    let expected = format!("$-1\r\n{}+OK\r\n", format!("$10000\r\n{value}\r\n").repeat(1999));
    assert!(client.rest() == expected);
}

#[test]
fn a_client_that_does_not_read_is_held_back_and_nobody_else_is() {
    let server = Server::serve();
    let mut other = server.connect("default");
    let _: () = run(&mut other, "SETRANGE big 9999999 x");
    let mut hoarder = Raw::connect(server.address());
    hoarder.send(&"GET big\r\nINCR done\r\n".repeat(1000));
    hoarder.0.read_exact(&mut [0]).unwrap();
    for _ in 0..200 {
        let done: Option<usize> = run(&mut other, "GET done");
        assert!(done < Some(20), "ten gigabytes of replies are piling up");
    }
}

#[test]
fn clients_beyond_the_limit_are_told_so() {
    let server = Server::start(&["serve", "--max-clients", "1"]);
    let mut first = Raw::connect(server.address());
    first.check(&[("PING", "+PONG")]);
    assert_eq!(Raw::connect(server.address()).rest(), "-ERR max number of clients reached\r\n");
}

#[test]
fn a_tenant_has_only_its_own_seats() {
    let server = Server::start(&["serve", "--max-clients", "10"]);
    let first = server.create_tenant("shop", " --max-connections 1");
    let mut second = Raw::connect(server.address());
    second.send("AUTH shop:secret\r\n");
    let refusal = second.skip_past("\r\n");
    assert!(refusal.starts_with("-ERR max number of clients reached: tenant shop may have 1 "));
    drop(first);
    until("the permit is free", || {
        second.send("AUTH shop secret\r\n");
        (second.skip_past("\r\n") == "+OK\r\n").then_some(())
    });

    server.admin("tenant create other --password secret");
    let mut greedy: Vec<_> = (0..9).map(|_| Raw::connect(server.address())).collect();
    greedy[7].check(&[("PING", "+PONG")]);
    greedy[8].send("PING\r\n");
    assert!(greedy[8].skip_past("\r\n").contains("tenant default may have 8 "));
    greedy[8].check(&[("AUTH other secret", "+OK"), ("PING", "+PONG")]);
}

#[test]
fn connections_that_never_log_in_make_way_for_one_that_does() {
    let server = Server::start(&["serve", "--max-clients", "20"]);
    server.admin("tenant set default --password secret");
    let mut settled = log_in(&server, "default");
    let silent = Raw::connect(server.address());
    let guess = |_| {
        let mut guesser = Raw::connect(server.address());
        guesser.send("AUTH nobody guess\r\n");
        guesser
    };
    let _guessers: Vec<_> = (0..40).map(guess).collect();
    let _silent: Vec<_> = (0..3).map(|_| Raw::connect(server.address())).collect();
    log_in(&server, "default").check(&[("PING", "+PONG")]);
    settled.check(&[("PING", "+PONG")]);
    assert_eq!(silent.rest(), "");
}

#[test]
fn over_its_buffer_limit_a_tenant_is_pushed_back_and_loses_only_a_hoarder() {
    let server = Server::serve();
    let mut shop = server.create_tenant("shop", " --max-buffered 1MiB");
    std::thread::scope(|scope| {
        for _ in 0..6 {
            let mut writer = server.connect("shop");
            scope.spawn(move || {
                let mut large = command("SET big");
                large.arg(vec![b'x'; 600 << 10]);
                for _ in 0..3 {
                    until("the write fits", || match large.exec(&mut writer) {
                        Err(error) if error.code() == Some("THROTTLED") => None,
                        result => Some(result),
                    })
                    .unwrap();
                }
            });
        }
    });

    let mut oversized = log_in(&server, "shop");
    oversized.send("*3\r\n$3\r\nSET\r\n$3\r\nbig\r\n$2000000\r\nxx");
    assert!(oversized.rest().starts_with("-ERR the request is larger than the tenant's limit"));

    run::<()>(&mut shop, "SETRANGE small 2000 x");
    // The second is taken over the limit by commands that wait to run.
    for requests in [format!("MGET{}\r\n", " big".repeat(50)), "GET small\r\n".repeat(100_000)] {
        let mut hoarder = log_in(&server, "shop");
        let mut sender = hoarder.0.try_clone().unwrap();
        std::thread::spawn(move || sender.write_all(requests.as_bytes()));
        hoarder.0.read_exact(&mut [0]).unwrap();
        until("the hoarder is closed", || {
            (!run::<String>(&mut shop, "CLIENT LIST").contains("get ")).then_some(())
        });
        until("its memory is back", || (counter(&mut shop, "buffered_bytes") == 0).then_some(()));
    }
    assert_eq!(run::<usize>(&mut shop, "STRLEN big"), 600 << 10);
}

fn expect_reply(client: &mut Encrypted, expected: &str) {
    let mut reply = vec![0; expected.len()];
    client.read_exact(&mut reply).unwrap();
    assert_eq!(String::from_utf8_lossy(&reply), expected);
}

#[test]
fn under_tls_a_client_may_send_a_whole_pipeline_and_stop_sending_before_it_reads() {
    let tls = TlsDir::new();
    let server = tls.start(&["serve", "--open-default-tenant"]);
    let mut client = tls.connect(server.address());
    let value = "v".repeat(10_000);
    client.write_all(format!("SET key {value} GET\r\n").repeat(2000).as_bytes()).unwrap();
    client.conn.send_close_notify();
    client.flush().unwrap();
    client.sock.shutdown(Shutdown::Write).unwrap();

    // This fails unless the server says goodbye too.
    let mut replies = String::new();
    client.read_to_string(&mut replies).unwrap();
    assert!(replies == format!("$-1\r\n{}", format!("$10000\r\n{value}\r\n").repeat(1999)));
}

#[test]
fn under_tls_a_blocked_client_that_has_left_takes_nothing() {
    let tls = TlsDir::new();
    let server = tls.start(&["serve", "--open-default-tenant"]);
    let [mut leaving, mut staying] = [(); 2].map(|()| tls.connect(server.address()));
    leaving.write_all(b"PING\r\nBLPOP jobs 0\r\n").unwrap();
    expect_reply(&mut leaving, "+PONG\r\n");
    leaving.conn.send_close_notify();
    leaving.flush().unwrap();
    assert_eq!(leaving.read(&mut [0]).unwrap(), 0);

    staying.write_all(b"RPUSH jobs one\r\nLLEN jobs\r\n").unwrap();
    expect_reply(&mut staying, ":1\r\n:1\r\n");
}

#[test]
fn handshakes_that_never_end_make_way_and_one_too_many_is_told_so() {
    let tls = TlsDir::new();
    let server = tls.start(&["serve", "--max-clients", "2"]);
    tls.admin(&server, "tenant set default --password secret --max-connections 2");
    let silent = [(); 2].map(|()| Raw::connect(server.address()));
    let log_in = |()| {
        until("it has a connection permit", || {
            let mut client = tls.connect(server.address());
            let mut reply = [0; 5];
            client
                .write_all(b"AUTH secret\r\n")
                .and_then(|()| client.read_exact(&mut reply))
                .ok()?;
            (reply == *b"+OK\r\n").then_some(client)
        })
    };
    let _seated = [(); 2].map(log_in);
    assert_eq!(silent.map(Raw::rest), ["", ""]);
    expect_reply(&mut tls.connect(server.address()), "-ERR max number of clients reached\r\n");
}
