//! Nothing is reachable without its credential.

use std::collections::BTreeSet;
use std::io::{Read, Write};
use std::net::{Ipv4Addr, SocketAddr};
use std::path::Path;
use std::process::Stdio;

use rcgen::{CertificateParams, Issuer, KeyPair};

use super::fixture::*;
use crate::support::{PASSWORD, Server, free_ports, roost, until};

/// The path of every `.route(` in the source, so a new route is tried without being listed here.
fn routes() -> BTreeSet<String> {
    let root = Path::new(env!("CARGO_MANIFEST_DIR"));
    let mut routes = BTreeSet::new();
    let files = ["src", "meta/src"].into_iter().flat_map(|dir| files_under(&root.join(dir)));
    for file in files.filter(|file| !file.ends_with("console/files.rs")) {
        for call in std::fs::read_to_string(&file).unwrap_or_default().split(".route(").skip(1) {
            let path = call.trim_start().strip_prefix('"').and_then(|rest| rest.split('"').next());
            let path = path.unwrap_or_else(|| panic!("{file:?} has a route that is no literal"));
            assert!(!path.starts_with("/console/"), "{path} is where only open files belong");
            let parts = path.split('/').map(|part| if part.starts_with('{') { "1" } else { part });
            routes.insert(parts.collect::<Vec<_>>().join("/"));
        }
    }
    routes
}

#[test]
fn no_admin_route_answers_without_the_token() {
    let tls = TlsDir::new();
    let server = tls.start(&["serve"]);
    let send = |request: &str, headers: &[&str]| {
        http(tls.connect(admin_address(&server)), request, headers)
    };
    let token = tls.token();
    let [right, longer, shorter] = [&token, &format!("{token}0"), &token[1..]]
        .map(|token: &str| format!("Authorization: Bearer {token}"));

    let mut routes = routes();
    assert!(routes.contains("/v1/tenants/1/tables/1") && routes.len() > 15, "{routes:?}");
    routes
        .extend(["/metrics", "/unknown", "//v1/status", "/healthz/../v1/status"].map(String::from));
    routes.extend(["/", "/console/unknown.js"].map(String::from));
    for path in &routes {
        let is_open =
            ["/", "/healthz", "/readyz"].contains(&path.as_str()) || path.starts_with("/console/");
        for method in ["GET", "HEAD", "POST", "PUT", "PATCH", "DELETE", "OPTIONS"] {
            let (status, response) = send(&format!("{method} {path}"), &[]);
            let is_let_in = is_open && matches!(method, "GET" | "HEAD");
            assert_eq!(status != 401, is_let_in, "{method} {path}: {response}");
            assert!(!response.contains("node-1"), "{method} {path}: {response}");
        }
    }
    for path in ["/console/../v1/status", "/console/%2e%2e/v1/status"] {
        assert_eq!(send(&format!("GET {path}"), &[]).0, 404);
    }
    for header in [&longer, &shorter, "Authorization: Bearer ", &right.replace("Bearer", "Basic")] {
        assert_eq!(send("GET /v1/status", &[header]).0, 401, "{header}");
    }
    let (status, response) = send("GET /v1/status", &[&right]);
    assert!(status == 200 && response.contains("node-1"), "{response}");
    let (status, response) = http(plain(admin_address(&server)), "GET /v1/status", &[&right]);
    assert!(status == 400 && response.contains("needs TLS"), "{response}");
}

/// Asks the kernel, so a new listener is tried without being listed here.
fn listening_ports(pid: u32) -> Vec<u16> {
    let descriptors = std::fs::read_dir(format!("/proc/{pid}/fd")).unwrap().flatten();
    let sockets: Vec<_> = descriptors.filter_map(|it| std::fs::read_link(it.path()).ok()).collect();
    let table = std::fs::read_to_string(format!("/proc/{pid}/net/tcp")).unwrap();
    let port = |line: &str| {
        let fields: Vec<_> = line.split_whitespace().collect();
        let is_ours = sockets.iter().any(|it| *it == *format!("socket:[{}]", fields[9]));
        let port = u16::from_str_radix(fields[1].split_once(':')?.1, 16).ok();
        port.filter(|_| is_ours && fields[3] == "0A")
    };
    table.lines().skip(1).filter_map(port).collect()
}

#[test]
fn every_port_of_a_cluster_asks_for_its_credential() {
    let (tls, foreign) = (TlsDir::new(), TlsDir::new());
    let http_port = free_ports(4);
    let cluster = tls.start(&["playground", "--http-port", &http_port.to_string()]);
    let created = tls.admin(&cluster, &format!("tenant create shop --password {PASSWORD}"));
    assert!(created.contains("rediss://shop:"), "{created}");
    let redis = |commands: &str| {
        exchange(tls.connect(cluster.address()), format!("{commands}\r\nQUIT\r\n").as_bytes())
    };
    assert_eq!(redis(&format!("AUTH shop {PASSWORD}\r\nSET card 4111")), "+OK\r\n".repeat(3));
    assert!(redis(&format!("AUTH shop {PASSWORD}\r\nGET card")).contains("4111"));
    for login in ["PING", "AUTH shop wrong", &format!("AUTH shop {}", tls.token())] {
        let replies = redis(&format!("{login}\r\nGET card"));
        assert!(replies.ends_with("+OK\r\n") && !replies.contains("4111"), "{replies}");
    }
    // Each meta member passes requests to the leader, and a check calls every node.
    for port in (4..7).map(|offset| cluster.port + offset) {
        let admin = format!("localhost:{port}");
        success(roost().args(["check", "shop", "--admin", &admin, "--tls-dir", tls.path()]));
    }

    // The same authority signs this one, but not as a member's.
    let authority = KeyPair::from_pem(&tls.read("ca.key")).unwrap();
    let issuer = Issuer::from_ca_cert_pem(&tls.read("ca.crt"), authority).unwrap();
    let key = KeyPair::generate().unwrap();
    let params = CertificateParams::new(["localhost".into()]);
    tls.write("other.crt", &params.unwrap().signed_by(&key, &issuer).unwrap().pem());
    tls.write("other.key", &key.serialize_pem());

    let mut peer_ports = 0;
    for port in cluster.processes().iter().flat_map(|process| listening_ports(process.pid)) {
        let address = SocketAddr::from((Ipv4Addr::LOCALHOST, port));
        if port == cluster.port {
            let replies = exchange(plain(address), format!("AUTH shop {PASSWORD}\r\n").as_bytes());
            assert!(replies.starts_with("-ERR") && replies.contains("TLS"), "{replies}");
        } else if (cluster.port + 4..cluster.port + 7).contains(&port) {
            let as_member = tls.connect_as(address, Some(&tls.file("member")));
            assert_eq!(http(as_member, "GET /v1/status", &[]).0, 401);
        } else if (http_port..http_port + 4).contains(&port) {
            let bearer = format!("Authorization: Bearer {}", tls.token());
            assert_eq!(http(tls.connect(address), "GET /metrics", &[&bearer]).0, 200);
            assert_eq!(http(tls.connect(address), "GET /metrics", &[]).0, 401);
            assert_eq!(http(tls.connect(address), "GET /healthz", &[]).0, 200);
        } else {
            peer_ports += 1;
            assert!(is_greeted(tls.connect_as(address, Some(&tls.file("member")))));
            assert!(!is_greeted(plain(address)));
            for identity in [None, Some(foreign.file("member")), Some(tls.file("other"))] {
                assert!(!is_greeted(tls.connect_as(address, identity.as_deref())), "{identity:?}");
            }
        }
    }
    assert_eq!(peer_ports, 6);

    let mut written = files_under(&cluster.dir().join("logs"));
    written.push(cluster.dir().join("processes.json"));
    for file in written {
        assert!(!std::fs::read_to_string(&file).unwrap().contains(&tls.token()), "{file:?}");
    }
}

#[test]
fn a_member_trusts_no_other_cluster_and_says_why() {
    let tls = TlsDir::new();
    let foreign = TlsDir::new();
    let dir = tempfile::tempdir().unwrap();
    let port = free_ports(2);
    let server = tls.start(&["serve", "--peer-port", &port.to_string()]);
    let log = dir.path().join("log");
    let mut command = roost();
    command.args(["proxy", "--zone=b", "--port=0", "--tls-dir", foreign.path()]);
    command.arg(format!("--join=127.0.0.1:{port}")).arg("--dir").arg(dir.path().join("proxy"));
    let _proxy = crate::support::Running(
        command.stderr(std::fs::File::create(&log).unwrap()).spawn().unwrap(),
    );
    let logged = |words: &str| std::fs::read_to_string(&log).unwrap().contains(words).then_some(());
    until("it complains", || logged("its certificate is not from the authority in ca.crt"));
    assert!(!tls.admin(&server, "status --json").contains("\"b\""));

    // As when an authority is replaced: both ends learn of the other's while they run.
    let both = tls.read("ca.crt") + &foreign.read("ca.crt");
    [&tls, &foreign].iter().for_each(|dir| dir.write("ca.crt", &both));
    until("it joins", || logged("ready"));
}

#[test]
fn admin_commands_take_the_token_from_a_file_a_variable_or_standard_input() {
    let (tls, foreign) = (TlsDir::new(), TlsDir::new());
    let server = tls.start(&["serve"]);
    let ca = tls.file("ca.crt");
    let token = tls.token();
    let status = || {
        let mut command = roost();
        command.args(["status", "--admin", &server.admin, "--ca", &ca]);
        command
    };
    success(status().args(["--token-file", &tls.file("admin.token")]));
    success(status().env("ROOST_TOKEN", &token));
    assert!(!success(status().arg("--help").env("ROOST_TOKEN", &token)).contains(&token));
    let mut piped =
        status().arg("--token-file=-").stdin(Stdio::piped()).stdout(Stdio::null()).spawn().unwrap();
    writeln!(piped.stdin.take().unwrap(), "{token}").unwrap();
    assert!(piped.wait().unwrap().success());

    expect_failure(status().output().unwrap(), 1, "needs the admin token");
    expect_failure(status().env("ROOST_TOKEN", foreign.token()).output().unwrap(), 1, "is wrong");
    expect_failure(status().env("ROOST_TOKEN", "short").output().unwrap(), 2, "16 to 1024");
    expect_failure(server.try_admin("status"), 1, "needs TLS");
    let distrusting = server.try_admin(&format!("status --tls-dir {}", foreign.path()));
    expect_failure(distrusting, 1, "unknown authority");

    // A token changes with an overlap, and no restart.
    let works = |token: &str| status().env("ROOST_TOKEN", token).output().unwrap().status.success();
    tls.write("admin.token", &format!("{token}\n{}\n", foreign.token()));
    until("the new token works", || works(&foreign.token()).then_some(()));
    assert!(works(&token));
    tls.write("admin.token", &foreign.token());
    until("the old token does not", || (!works(&token)).then_some(()));
}

#[test]
fn a_token_is_not_sent_off_loopback_in_plain_text() {
    let tls = TlsDir::new();
    let server = Server::serve();
    // Not a loopback address, though it leads to this test's own server.
    let admin = format!("0.0.0.0:{}", admin_address(&server).port());
    let mut status = roost();
    status.args(["status", "--admin", &admin]).env("ROOST_TOKEN", tls.token());
    expect_failure(status.output().unwrap(), 2, "in plain text");
    success(status.arg("--insecure"));
    expect_failure(
        server.try_admin(&format!("status --tls-dir {}", tls.path())),
        1,
        "does not speak TLS",
    );
}

#[test]
fn a_listener_off_loopback_refuses_to_start_unprotected() {
    let tls = TlsDir::new();
    let (bind, member) = ("--bind 0.0.0.0", "--bind 0.0.0.0 --zone a");
    let own = format!("--tls-cert {} --tls-key {}", tls.file("member.crt"), tls.file("member.key"));
    let token = format!("--token-file {}", tls.file("admin.token"));
    for (arguments, words) in [
        (format!("serve {bind}"), "--tls-dir roost-tls, or add --insecure"),
        (format!("serve {bind} {token}"), "the admin port to the network without TLS"),
        (format!("serve {bind} {own}"), "without a token"),
        (format!("serve {bind} {own} {token} --peer-port {}", free_ports(2)), "without mutual TLS"),
        (format!("meta {member} {own} {token}"), "without mutual TLS"),
        (format!("node {member}"), "without mutual TLS"),
        (format!("proxy {member}"), "the port for clients"),
        (format!("serve {bind} {own} {token}"), "is in use"),
        (format!("serve {bind} --insecure"), "is in use"),
        (format!("meta {member} --tls-dir {}", tls.path()), "is in use"),
        (format!("proxy {member} --plain-clients"), "is in use"),
    ] {
        expect_refusal(&arguments, words);
    }
}

#[test]
fn silent_strangers_neither_pile_up_nor_keep_an_operator_out() {
    let tls = TlsDir::new();
    let server = tls.start(&["serve"]);
    let address = admin_address(&server);
    let strangers: Vec<_> = (0..400).map(|_| plain(address)).collect();
    tls.admin(&server, "status");
    // Accepted after them all, so those beyond the bound are gone by now.
    let is_open = |mut socket: &std::net::TcpStream| {
        socket.set_nonblocking(true).unwrap();
        socket.read(&mut [0]).is_err_and(|error| error.kind() == std::io::ErrorKind::WouldBlock)
    };
    assert!(strangers.iter().filter(|socket| is_open(socket)).count() <= 256);

    let endless = format!("X-Filler: {}", "x".repeat(200 << 10));
    assert!([0, 431].contains(&http(tls.connect(address), "GET /", &[&endless]).0));
    let mut unfinished = tls.connect(address);
    unfinished.write_all(b"GET /v1/status HT").unwrap();
    unfinished.flush().unwrap();
    until("all are dropped", || (!strangers.iter().any(is_open)).then_some(()));
    let end = unfinished.read_to_end(&mut Vec::new());
    assert!(!end.is_err_and(|error| error.kind() == std::io::ErrorKind::WouldBlock));
}
