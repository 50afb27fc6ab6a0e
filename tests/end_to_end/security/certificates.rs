//! Making, renewing and refusing certificates.

use std::net::Ipv4Addr;
use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use roost_net::tls::{Identity, read_certificates};

use super::fixture::*;
use crate::support::{free_ports, roost, until};

#[test]
fn cert_keeps_keys_private_and_never_replaces_one() {
    let (tls, foreign) = (TlsDir::new(), TlsDir::new());
    let secrets = ["ca.key", "member.key", "admin.token"];
    for name in secrets {
        assert_eq!(std::fs::metadata(tls.file(name)).unwrap().permissions().mode() & 0o077, 0);
    }
    let before = secrets.map(|name| tls.read(name));
    tls.cert(&["--host", "db.example", "10.0.1.10"]);
    let first = tls.read("member.crt");
    assert!(tls.cert(&[]).contains("for db.example, 10.0.1.10, localhost, 127.0.0.1, ::1."));
    assert_ne!(tls.read("member.crt"), first);
    assert_eq!(secrets.map(|name| tls.read(name)), before);

    let (member, typo) = (tls.file("second"), tls.file("typo"));
    let cert =
        |flags: &[&str]| roost().args(["cert", "--out", &member]).args(flags).output().unwrap();
    assert!(cert(&["--authority", tls.path()]).status.success());
    assert_eq!(tls.read("second/admin.token"), tls.read("admin.token"));
    assert_ne!(tls.read("second/member.key"), tls.read("member.key"));
    expect_failure(cert(&[]), 1, "has no ca.key");
    expect_failure(cert(&["--authority", &typo]), 1, "has no ca.key");
    expect_failure(cert(&["--authority", foreign.path()]), 1, "another authority");
    expect_failure(cert(&["--host", "db.example:6379"]), 2, "with no port");
    assert_eq!(files_under(member.as_ref()).len(), 4);
}

#[test]
fn files_that_cannot_work_stop_a_start_with_their_names() {
    let (tls, foreign) = (TlsDir::new(), TlsDir::new());
    let serve = format!("serve --tls-dir {}", tls.path());
    expect_refusal(&format!("{serve}/missing"), "make it with `roost cert --out");
    for (name, text, words) in [
        ("member.key", foreign.read("member.key"), "member.key is not the key of"),
        ("member.key", tls.read("member.crt"), "member.key holds no"),
        ("member.crt", "rubbish".into(), "member.crt holds no certificate"),
        ("ca.crt", foreign.read("ca.crt"), "ca.crt must have signed it"),
        ("admin.token", String::new(), "admin.token must hold an admin token"),
    ] {
        let good = tls.read(name);
        tls.write(name, &text);
        expect_refusal(&serve, words);
        tls.write(name, &good);
    }
    tls.cert(&["--valid-for", "1s"]);
    let read = || Identity::read(tls.file("member.crt").as_ref(), tls.file("member.key").as_ref());
    until("it has expired", || read().err());
    expect_refusal(&serve, "member.crt expired on");
}

#[test]
fn a_renewed_certificate_is_used_without_a_restart() {
    let tls = TlsDir::new();
    let port = free_ports(2);
    let server = tls.start(&["serve", "--open-default-tenant", "--peer-port", &port.to_string()]);
    let expect_shown = || {
        let current = read_certificates(tls.file("member.crt").as_ref()).unwrap().remove(0);
        for address in
            [server.address(), admin_address(&server), (Ipv4Addr::LOCALHOST, port).into()]
        {
            until("it is shown", || tls.certificate_at(address).filter(|shown| *shown == current));
        }
    };
    expect_shown();
    tls.write("member.key", "half written");
    until("it complains", || server.log().contains("stays in use").then_some(()));
    expect_shown();
    std::fs::remove_file(tls.file("member.key")).unwrap();
    tls.cert(&[]);
    expect_shown();

    // Another implementation of TLS accepts what `roost cert` makes.
    let url = format!("rediss://{}", server.address());
    let ping = success(Command::new("redis-cli").args([
        "--cacert",
        &tls.file("ca.crt"),
        "-u",
        &url,
        "PING",
    ]));
    assert_eq!(ping, "PONG\n");
}

#[test]
fn an_operators_own_certificate_is_for_clients_and_admits_no_peer() {
    let tls = TlsDir::new();
    let public = TlsDir::new();
    let port = free_ports(2);
    let (certificate, key) = (public.file("member.crt"), public.file("member.key"));
    let own = ["--tls-cert", &certificate, "--tls-key", &key, "--open-default-tenant"];
    let server = tls.start(&[&["serve", "--peer-port", &port.to_string()], &own[..]].concat());
    assert_eq!(exchange(public.connect(server.address()), b"PING\r\nQUIT\r\n"), "+PONG\r\n+OK\r\n");
    let mut status = roost();
    status.args(["status", "--admin", &server.admin, "--tls", "--tls-dir", tls.path()]);
    success(status.env("SSL_CERT_FILE", public.file("ca.crt")));

    for address in [port, port + 1].map(|port| (Ipv4Addr::LOCALHOST, port).into()) {
        assert!(is_greeted(tls.connect_as(address, Some(&tls.file("member")))));
        assert!(!is_greeted(tls.connect_as(address, Some(&public.file("member")))));
    }
}
