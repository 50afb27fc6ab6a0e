//! Which tenant each way of logging in reaches.

use std::net::Shutdown;

use crate::security::fixture::{TlsDir, exchange, plain};
use crate::support::{Raw, Server, run};

const WRONG: &str = "-WRONGPASS invalid username-password pair or user is disabled.";
const NO_LOGIN: &str = "-NOAUTH Authentication required.";

/// Sends the commands in one piece on a new connection, and returns the lines of all replies.
fn pipeline(server: &Server, commands: &[&str]) -> Vec<String> {
    let mut client = Raw::connect(server.address());
    client.send(&format!("{}\r\n", commands.join("\r\n")));
    client.0.shutdown(Shutdown::Write).unwrap();
    client.rest().lines().map(String::from).collect()
}

#[track_caller]
fn expect_tenant(server: &Server, commands: &[&str], tenant: &str) {
    let replies = pipeline(server, &[commands, &["ACL WHOAMI"]].concat());
    assert!(!replies.iter().any(|line| line.starts_with('-')), "{commands:?}: {replies:?}");
    assert_eq!(replies.last().unwrap(), tenant, "{commands:?}");
}

#[test]
fn every_form_of_login_reaches_the_tenant_that_it_names() {
    let server = Server::serve();
    server.create_tenant("shop", "");
    server.admin("tenant create feed --password shop:secret");
    let expect_named_tenants = || {
        for verb in ["AUTH", "HELLO 2 AUTH", "HELLO 3 AUTH", "HELLO 3 SETNAME app AUTH"] {
            for (login, tenant) in [
                ("shop secret", "shop"),
                ("default shop:secret", "shop"),
                ("feed shop:secret", "feed"),
                ("default feed:shop:secret", "feed"),
            ] {
                expect_tenant(&server, &[&format!("{verb} {login}")], tenant);
            }
        }
        expect_tenant(&server, &["AUTH shop:secret"], "shop");
        expect_tenant(&server, &["AUTH shop secret", "RESET", "AUTH feed:shop:secret"], "feed");
    };
    expect_named_tenants();
    for without_password in ["PING", "HELLO 3", "RESET", "AUTH default \"\""] {
        expect_tenant(&server, &[without_password], "default");
    }

    server.admin("tenant set default --password shop:locked");
    expect_named_tenants();
    for login in
        ["AUTH shop:locked", "AUTH default:shop:locked", "HELLO 3 AUTH default shop:locked"]
    {
        expect_tenant(&server, &[login], "default");
    }
    assert_eq!(pipeline(&server, &["GET a", "AUTH default \"\""]), [NO_LOGIN, WRONG]);
}

#[test]
fn commands_behind_a_failed_login_reach_no_tenant() {
    let server = Server::serve();
    let mut shop = server.create_tenant("shop", "");
    let _only_seat = server.create_tenant("full", " --max-connections 1");
    for (login, error) in [
        ("AUTH secret", WRONG),
        ("AUTH shop:wrong", WRONG),
        ("AUTH shop:", WRONG),
        ("AUTH shop wrong", WRONG),
        ("AUTH shop shop:secret", WRONG),
        ("AUTH nobody secret", WRONG),
        ("AUTH default wrong", WRONG),
        ("AUTH default:wrong", WRONG),
        ("AUTH default shop:wrong", WRONG),
        ("HELLO 3 AUTH default wrong", WRONG),
        ("HELLO 3 AUTH default shpo:secret", WRONG),
        ("AUTH shop two words", "-ERR syntax error"),
        ("HELLO 4 AUTH shop secret", "-NOPROTO"),
        ("HELLO AUTH shop secret", "-ERR Protocol version"),
        ("HELLO 3 AUTH shop:secret", "-ERR Syntax error"),
        ("HELLO 3 AUTH shop secret SETNAME \"two words\"", "-ERR Client names"),
        ("AUTH full secret", "-ERR max number of clients"),
    ] {
        for before in ["PING", "AUTH shop secret"] {
            let replies = pipeline(&server, &[before, login, "SET stray 1", "AUTH shop secret"]);
            assert!(replies[1].starts_with(error), "{before}, {login}: {replies:?}");
            assert_eq!(replies[2..], [NO_LOGIN, "+OK"], "{before}, {login}");
        }
    }
    assert_eq!(run::<usize>(&mut shop, "DBSIZE"), 0);
    assert_eq!(run::<usize>(&mut server.connect("default"), "DBSIZE"), 0);

    // Clients probe for RESP3 in this way, and go on without it.
    let replies = pipeline(&server, &["AUTH shop secret", "HELLO 4", "ACL WHOAMI"]);
    assert_eq!(replies.last().unwrap(), "shop");
}

#[test]
fn reset_after_a_login_does_not_lead_to_the_default_tenant() {
    let server = Server::serve();
    server.create_tenant("shop", "");
    for login in ["AUTH shop secret", "AUTH shop wrong"] {
        let replies = pipeline(&server, &[login, "RESET", "RESET", "SET stray 1"]);
        assert_eq!(replies[1..], ["+RESET", "+RESET", NO_LOGIN]);
    }
}

#[test]
fn a_subscriber_whose_login_fails_is_disconnected() {
    let server = Server::serve();
    let mut subscriber = Raw::connect(server.address());
    subscriber.send("HELLO 3\r\nSUBSCRIBE news\r\nAUTH default wrong\r\nPING\r\nQUIT\r\n");
    let replies = subscriber.rest();
    assert!(replies.ends_with(&format!("news\r\n:1\r\n{WRONG}\r\n")), "{replies}");
}

#[test]
fn with_tls_no_tenant_is_open_unless_a_flag_says_so() {
    const ATTEMPTS: &[u8] = b"PING\r\nRESET\r\nPING\r\nAUTH default \"\"\r\nQUIT\r\n";
    let closed = format!("{NO_LOGIN}\r\n+RESET\r\n{NO_LOGIN}\r\n{WRONG}\r\n+OK\r\n");
    let open = "+PONG\r\n+RESET\r\n+PONG\r\n+OK\r\n+OK\r\n";
    let tls = TlsDir::new();
    for (flags, expected) in [(&[][..], closed.as_str()), (&["--open-default-tenant"], open)] {
        for command in [&["serve"][..], &["playground", "--zones", "1"]] {
            let server = tls.start(&[command, flags].concat());
            assert_eq!(exchange(tls.connect(server.address()), ATTEMPTS), expected, "{command:?}");
        }
        // As behind a relay that ends TLS.
        let server = tls.start(&[&["serve", "--plain-clients"], flags].concat());
        assert_eq!(exchange(plain(server.address()), ATTEMPTS), expected);
    }
}
