//! What connections cost in memory while they are idle, or stall half way through a request.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::thread::sleep;
use std::time::Duration;

use anyhow::{Result, ensure};

use crate::KIB;
use crate::run::Run;
use crate::servers::Server;

const ANNOUNCED_BYTES: usize = 60_000_000;

/// Each idle connection has sent and read a value this long, so it has had large buffers.
const VALUE_BYTES: usize = 32 * KIB;

pub fn run(run: &Run) -> Result<()> {
    run.table(
        "Resident memory of `roost serve`, with all connections logged in to one tenant.",
        Run::CHECKS,
    );
    stalled(run, run.scaled(200, 10))?;
    idle(run, run.scaled(10_000, 100))
}

fn stalled(run: &Run, count: usize) -> Result<()> {
    let server = Server::roost()?;
    let endpoint = server.tenant("stalled", Default::default())?.endpoint().clone();
    let beginning =
        format!("*3\r\n$3\r\nSET\r\n$1\r\nk\r\n${ANNOUNCED_BYTES}\r\n{}", "x".repeat(KIB));
    let mut sockets = Vec::new();
    for _ in 0..count {
        let mut socket = endpoint.socket()?;
        socket.write_all(beginning.as_bytes())?;
        sockets.push(socket);
    }
    sleep(run.seconds(5.0, 0.2));
    expect_clients(&mut endpoint.connect()?, count)?;
    let peak = server.memory_mib("VmHWM")?;
    let name = format!("peak MiB, with {count} that announced 60 MB and stalled");
    run.check(&name, format!("{peak:.0}"), "under 200", peak < 200.0);
    Ok(())
}

fn idle(run: &Run, count: usize) -> Result<()> {
    let server = Server::roost()?;
    let endpoint = server.tenant("idle", Default::default())?.endpoint().clone();
    let mut observer = endpoint.connect()?;
    let value = "x".repeat(VALUE_BYTES);
    redis::cmd("SET").arg("key").arg(&value).exec(&mut observer)?;
    let before = server.memory_mib("VmRSS")?;
    let mut measure = |state: &str| {
        sleep(Duration::from_secs(1));
        let kib = (server.memory_mib("VmRSS")? - before) * 1024.0 / count as f64;
        expect_clients(&mut observer, count)?;
        let name = format!("KiB for each of {count} that {state}");
        run.check(&name, format!("{kib:.1}"), "under 20", kib < 20.0);
        anyhow::Ok(())
    };

    let sockets = (0..count).map(|_| endpoint.socket()).collect::<Result<Vec<_>>>()?;
    measure("have only logged in")?;
    let requests = redis::pipe().cmd("ECHO").arg(&value).get("key").get_packed_pipeline();
    let replies = format!("${VALUE_BYTES}\r\n{value}\r\n").repeat(2);
    sockets.iter().try_for_each(|socket| exchange(socket, &requests, replies.as_bytes()))?;
    measure("are idle after large requests and replies")
}

fn exchange(mut socket: &TcpStream, requests: &[u8], expected: &[u8]) -> Result<()> {
    let mut replies = vec![0; expected.len()];
    socket.write_all(requests)?;
    socket.read_exact(&mut replies)?;
    ensure!(replies == expected, "a reply is wrong");
    Ok(())
}

/// A server that had closed them would look thrifty.
fn expect_clients(observer: &mut redis::Connection, others: usize) -> Result<()> {
    let info: redis::InfoDict = redis::cmd("INFO").arg("clients").query(observer)?;
    let connected = info.get::<usize>("connected_clients");
    ensure!(connected > Some(others), "only {connected:?} clients are connected");
    Ok(())
}
