//! Starts `roost serve`, `roost playground` and real Redis, and stops them again.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{Ipv4Addr, SocketAddr, TcpStream};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Output, Stdio};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use redis::{Connection, FromRedisValue};
use roost_api::{PartitionStatus, Status};
use roost_chaos::{PATIENCE, eventually};
use serde::Deserialize;
use tempfile::TempDir;

pub const PASSWORD: &str = "secret";

/// `TESTED_ROOST` names another binary, such as an earlier release's.
pub fn roost() -> Command {
    Command::new(std::env::var_os("TESTED_ROOST").unwrap_or(env!("CARGO_BIN_EXE_roost").into()))
}

pub fn until<T>(what: &str, mut attempt: impl FnMut() -> Option<T>) -> T {
    eventually(what, || attempt().ok_or_else(|| anyhow::anyhow!("not yet"))).unwrap()
}

pub fn free_ports(count: u16) -> u16 {
    roost_launcher::free_ports(Ipv4Addr::LOCALHOST.into(), count).unwrap()
}

pub fn signal(pid: u32, signal: Signal) {
    kill(Pid::from_raw(pid as i32), signal).unwrap();
}

/// A command whose arguments are separated by spaces.
pub fn command(line: &str) -> redis::Cmd {
    let mut command = redis::Cmd::new();
    command.arg(line.split(' ').collect::<Vec<_>>());
    command
}

#[track_caller]
pub fn run<T: FromRedisValue>(connection: &mut Connection, line: &str) -> T {
    command(line).query(connection).unwrap_or_else(|error| panic!("{line}: {error}"))
}

/// Kills its process when it is dropped.
pub struct Running(pub Child);

impl Drop for Running {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

/// An entry of a playground's `processes.json`.
#[derive(Clone, Deserialize)]
pub struct Listed {
    pub role: String,
    pub name: String,
    pub zone: String,
    pub pid: u32,
    pub argv: Vec<String>,
}

impl Listed {
    pub fn start_again(&self) -> Running {
        Running(
            Command::new(&self.argv[0])
                .args(&self.argv[1..])
                .stderr(Stdio::null())
                .spawn()
                .unwrap(),
        )
    }
}

pub struct Server {
    process: Option<Running>,
    /// For its next start, as is `env`.
    pub arguments: Vec<String>,
    pub env: Vec<(String, String)>,
    /// A playground's further proxies follow it.
    pub port: u16,
    pub admin: String,
    dir: TempDir,
}

impl Server {
    pub fn serve() -> Self {
        Self::start(&["serve"])
    }

    /// `arguments` start with `serve` or `playground`. Returns once it says that it is ready.
    pub fn start(arguments: &[&str]) -> Self {
        let arguments = arguments.iter().map(|&argument| argument.into()).collect();
        let dir = tempfile::tempdir().unwrap();
        let mut server =
            Self { process: None, arguments, env: Vec::new(), port: 0, admin: String::new(), dir };
        server.resume();
        server
    }

    /// Starts it again on its directory, with other ports.
    pub fn resume(&mut self) {
        // Another test may take a port between the choice and the start.
        while self.process.is_none() {
            self.port = free_ports(8);
            self.admin = format!("127.0.0.1:{}", self.port + 4);
            let mut command = roost();
            command.args(&self.arguments).arg("--dir").arg(self.dir()).envs(self.env.clone());
            command.args([
                "--port",
                &self.port.to_string(),
                "--admin-port",
                &(self.port + 4).to_string(),
            ]);
            let errors = self.dir.path().join("stderr");
            command.stdout(Stdio::piped()).stderr(std::fs::File::create(&errors).unwrap());
            let mut process = Running(command.spawn().unwrap());
            let mut lines =
                BufReader::new(process.0.stdout.take().unwrap()).lines().map_while(Result::ok);
            if lines.any(|line| line.contains("  URL  ")) {
                self.process = Some(process);
            } else {
                let errors = std::fs::read_to_string(errors).unwrap();
                assert!(errors.contains("is in use; stop what is listening"), "{errors}");
            }
        }
    }

    pub fn stop(&mut self, how: Signal) -> ExitStatus {
        let mut process = self.process.take().unwrap();
        signal(process.0.id(), how);
        process.0.wait().unwrap()
    }

    /// The most that its process has held.
    pub fn peak_memory_mib(&self) -> usize {
        let pid = self.process.as_ref().unwrap().0.id();
        let status = std::fs::read_to_string(format!("/proc/{pid}/status")).unwrap();
        let peak = status.lines().find_map(|line| line.strip_prefix("VmHWM:")).unwrap();
        peak.split_whitespace().next().unwrap().parse::<usize>().unwrap() >> 10
    }

    pub fn dir(&self) -> PathBuf {
        self.dir.path().join("roost")
    }

    /// Its standard error so far.
    pub fn log(&self) -> String {
        std::fs::read_to_string(self.dir.path().join("stderr")).unwrap()
    }

    pub fn address(&self) -> SocketAddr {
        (Ipv4Addr::LOCALHOST, self.port).into()
    }

    /// The tenant `default` has no password.
    pub fn url(&self, tenant: &str) -> String {
        match tenant {
            "default" => format!("redis://{}/0", self.address()),
            _ => format!("redis://{tenant}:{PASSWORD}@{}/0", self.address()),
        }
    }

    pub fn connect(&self, tenant: &str) -> Connection {
        let connection = redis::Client::open(self.url(tenant)).unwrap().get_connection().unwrap();
        connection.set_read_timeout(Some(PATIENCE)).unwrap();
        connection
    }

    /// Runs an admin command whose arguments are separated by spaces.
    pub fn try_admin(&self, line: &str) -> Output {
        roost()
            .args(line.split(' '))
            .args(["--admin", &self.admin])
            .stdin(Stdio::null())
            .output()
            .unwrap()
    }

    #[track_caller]
    pub fn admin(&self, line: &str) -> String {
        let output = self.try_admin(line);
        assert!(output.status.success(), "{line}: {}", String::from_utf8_lossy(&output.stderr));
        String::from_utf8(output.stdout).unwrap()
    }

    /// `flags` is empty, or starts with a space.
    pub fn create_tenant(&self, name: &str, flags: &str) -> Connection {
        self.admin(&format!("tenant create {name} --password {PASSWORD}{flags}"));
        self.connect(name)
    }

    pub fn status(&self) -> Status {
        serde_json::from_str(&self.admin("status --json")).unwrap()
    }

    pub fn first_partition(&self, tenant: &str) -> PartitionStatus {
        self.status()
            .tenants
            .into_iter()
            .find(|known| known.name == tenant)
            .unwrap()
            .partitions
            .remove(0)
    }

    pub fn processes(&self) -> Vec<Listed> {
        serde_json::from_slice(&std::fs::read(self.dir().join("processes.json")).unwrap()).unwrap()
    }

    pub fn process(&self, name: &str) -> Listed {
        self.processes().into_iter().find(|process| process.name == name).unwrap()
    }

    /// The node that leads the tenant's first partition.
    pub fn leader(&self, tenant: &str) -> Listed {
        self.process(&until("there is a leader", || self.first_partition(tenant).leader))
    }

    /// [`Server::leader`], once that is the preferred one, so that no handover is to come.
    pub fn lasting_leader(&self, tenant: &str) -> Listed {
        self.process(&until("the preferred replica leads", || {
            let partition = self.first_partition(tenant);
            partition.leader.filter(|leader| *leader == partition.replicas[0])
        }))
    }
}

/// A connection that sees the exact bytes.
pub struct Raw(pub TcpStream);

impl Raw {
    pub fn connect(address: SocketAddr) -> Self {
        let socket = TcpStream::connect(address).unwrap();
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        Self(socket)
    }

    pub fn send(&mut self, request: &str) {
        self.0.write_all(request.as_bytes()).unwrap();
    }

    #[track_caller]
    pub fn expect(&mut self, reply: &str) {
        let mut received = Vec::new();
        let mut byte = [0];
        // A byte at a time, so that a wrong reply fails at once instead of waiting for more.
        while received.len() < reply.len() && self.0.read_exact(&mut byte).is_ok() {
            received.extend(byte);
            if byte == *b"\n" && !reply.as_bytes().starts_with(&received) {
                break;
            }
        }
        assert_eq!(String::from_utf8_lossy(&received), reply);
    }

    /// Sends each inline command and checks its reply, given without the last line end.
    #[track_caller]
    pub fn check(&mut self, script: &[(&str, &str)]) {
        for (request, reply) in script {
            self.send(&format!("{request}\r\n"));
            self.expect(&format!("{reply}\r\n"));
        }
    }

    /// Returns all that comes up to and including `end`.
    pub fn skip_past(&mut self, end: &str) -> String {
        let mut received = String::new();
        let mut byte = [0];
        while !received.ends_with(end) {
            self.0.read_exact(&mut byte).unwrap();
            received.push(byte[0].into());
        }
        received
    }

    /// Whether nothing has come yet.
    pub fn is_silent(&self) -> bool {
        self.0.set_nonblocking(true).unwrap();
        let peeked = self.0.peek(&mut [0]);
        self.0.set_nonblocking(false).unwrap();
        peeked.is_err()
    }

    /// All that comes until the server hangs up.
    pub fn rest(mut self) -> String {
        let mut rest = String::new();
        self.0.read_to_string(&mut rest).unwrap();
        rest
    }
}

/// The `redis-server` that `make test` puts on the PATH.
pub fn real_redis() -> (Running, SocketAddr) {
    let address = SocketAddr::from((Ipv4Addr::LOCALHOST, free_ports(1)));
    let mut command = Command::new("redis-server");
    command.args(["--bind", "127.0.0.1", "--port", &address.port().to_string(), "--save", ""]);
    let redis =
        Running(command.stdout(Stdio::null()).spawn().expect("redis-server; run `make test`"));
    until("Redis listens", || TcpStream::connect(address).ok());
    (redis, address)
}

pub fn size_on_disk(path: &Path) -> u64 {
    match std::fs::read_dir(path) {
        Ok(entries) => entries.flatten().map(|entry| size_on_disk(&entry.path())).sum(),
        Err(_) => path.metadata().map_or(0, |metadata| metadata.len()),
    }
}
