//! A directory from `roost cert`, and clients that can leave any credential out.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::path::{Path, PathBuf};
use std::process::{Command, Output};
use std::sync::Arc;

use roost_chaos::PATIENCE;
use roost_net::tls::{provider, read_certificates};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::{ClientConfig, ClientConnection, RootCertStore, StreamOwned};
use tempfile::TempDir;

use crate::support::{Server, roost};

pub type Encrypted = StreamOwned<ClientConnection, TcpStream>;

pub struct TlsDir(TempDir);

impl TlsDir {
    pub fn new() -> Self {
        let dir = Self(tempfile::tempdir().unwrap());
        dir.cert(&[]);
        dir
    }

    /// Runs `roost cert` on it.
    pub fn cert(&self, flags: &[&str]) -> String {
        success(roost().args(["cert", "--out", self.path()]).args(flags))
    }

    pub fn path(&self) -> &str {
        self.0.path().to_str().unwrap()
    }

    pub fn file(&self, name: &str) -> String {
        format!("{}/{name}", self.path())
    }

    pub fn read(&self, name: &str) -> String {
        std::fs::read_to_string(self.file(name)).unwrap()
    }

    pub fn write(&self, name: &str, text: &str) {
        std::fs::write(self.file(name), text).unwrap();
    }

    pub fn token(&self) -> String {
        self.read("admin.token").trim().into()
    }

    pub fn start(&self, arguments: &[&str]) -> Server {
        Server::start(&[arguments, &["--tls-dir", self.path()]].concat())
    }

    #[track_caller]
    pub fn admin(&self, server: &Server, line: &str) -> String {
        server.admin(&format!("{line} --tls-dir {}", self.path()))
    }

    /// Trusts this authority, and shows no certificate.
    pub fn connect(&self, address: SocketAddr) -> Encrypted {
        self.connect_as(address, None)
    }

    /// `identity` is the path of a certificate and its key, less `.crt` and `.key`.
    pub fn connect_as(&self, address: SocketAddr, identity: Option<&str>) -> Encrypted {
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(read_certificates(self.file("ca.crt").as_ref()).unwrap());
        let config = ClientConfig::builder_with_provider(provider());
        let config =
            config.with_safe_default_protocol_versions().unwrap().with_root_certificates(roots);
        let config = match identity {
            Some(stem) => {
                let chain = read_certificates(format!("{stem}.crt").as_ref()).unwrap();
                let key = PrivateKeyDer::from_pem_file(format!("{stem}.key")).unwrap();
                config.with_client_auth_cert(chain, key).unwrap()
            }
            None => config.with_no_client_auth(),
        };
        let connection = ClientConnection::new(Arc::new(config), address.ip().into()).unwrap();
        StreamOwned::new(connection, plain(address))
    }

    pub fn certificate_at(&self, address: SocketAddr) -> Option<CertificateDer<'static>> {
        let StreamOwned { mut conn, mut sock } = self.connect(address);
        conn.complete_io(&mut sock).ok()?;
        Some(conn.peer_certificates()?[0].clone().into_owned())
    }
}

pub fn plain(address: SocketAddr) -> TcpStream {
    let socket = TcpStream::connect(address).unwrap();
    socket.set_read_timeout(Some(PATIENCE)).unwrap();
    socket
}

pub fn admin_address(server: &Server) -> SocketAddr {
    server.admin.parse().unwrap()
}

/// Returns all that comes until the other end hangs up, however it does that.
pub fn exchange(mut stream: impl Read + Write, request: &[u8]) -> String {
    let mut answer = Vec::new();
    let _ = stream.write_all(request).and_then(|()| stream.read_to_end(&mut answer));
    String::from_utf8_lossy(&answer).into()
}

/// `request` is a method and a path. Returns the status, and the whole response.
pub fn http(stream: impl Read + Write, request: &str, headers: &[&str]) -> (u16, String) {
    let has_host = headers.iter().any(|header| header.starts_with("Host:"));
    let host = if has_host { "" } else { "Host: localhost\r\n" };
    let headers: String = headers.iter().map(|header| format!("{header}\r\n")).collect();
    let head = format!("{request} HTTP/1.1\r\n{host}{headers}Connection: close\r\n\r\n");
    let response = exchange(stream, head.as_bytes());
    (response.split(' ').nth(1).and_then(|status| status.parse().ok()).unwrap_or(0), response)
}

/// Whether a peer port answers HTTP/2's greeting with its settings. Every service is behind that.
pub fn is_greeted(mut stream: impl Read + Write) -> bool {
    const SETTINGS: u8 = 4;
    let mut frame = [0; 9];
    let sent = stream.write_all(b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n\0\0\0\x04\0\0\0\0\0");
    sent.and_then(|()| stream.read_exact(&mut frame)).is_ok() && frame[3] == SETTINGS
}

#[track_caller]
pub fn success(command: &mut Command) -> String {
    let output = command.output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

#[track_caller]
pub fn expect_failure(output: Output, code: i32, words: &str) {
    let error = String::from_utf8_lossy(&output.stderr);
    assert!(
        output.status.code() == Some(code) && error.contains(words),
        "{}: {error}",
        output.status
    );
}

/// Every port that the role is given is taken, so it stops before it listens, if no sooner.
#[track_caller]
pub fn expect_refusal(arguments: &str, words: &str) {
    let dir = tempfile::tempdir().unwrap();
    let mut command = roost();
    command.args(arguments.split(' ')).arg("--dir").arg(dir.path());
    let taken = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = taken.local_addr().unwrap();
    let mut ports = vec!["ROOST_PORT", "ROOST_ADMIN_PORT"];
    ports.extend((!arguments.starts_with("serve")).then_some("ROOST_PEER_PORT"));
    command.envs(ports.iter().map(|port| (port, address.port().to_string())));
    command.envs(["ROOST_JOIN", "ROOST_ADVERTISE"].map(|name| (name, address.to_string())));
    expect_failure(command.output().unwrap(), 1, words);
}

pub fn files_under(dir: &Path) -> Vec<PathBuf> {
    let paths = std::fs::read_dir(dir).unwrap().map(|entry| entry.unwrap().path());
    paths.flat_map(|path| if path.is_dir() { files_under(&path) } else { vec![path] }).collect()
}
