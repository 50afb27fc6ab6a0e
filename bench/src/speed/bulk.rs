//! One command that builds a large collection, beside Valkey.

use std::io::{Read, Write};
use std::time::Instant;

use anyhow::{Result, ensure};

use crate::alternate;
use crate::run::Run;
use crate::servers::Server;

const MOST_TIMES_VALKEY: f64 = 3.0;

pub fn run(run: &Run) -> Result<()> {
    let members = run.scaled(500_000, 5000);
    let rounds = run.rounds(3);
    run.table(
        &format!(
            "One command with {members} members, and then a SET: milliseconds until both are \
             answered, as medians of {rounds} alternating runs."
        ),
        "command | Roost | Valkey | times Valkey's | peak MiB | met",
    );
    for name in ["SADD", "HSET", "ZADD", "RPUSH"] {
        run.row_if_wanted(name, || {
            let servers = [Server::roost()?, Server::valkey(&run.options.peers)?];
            let mut keys = 0..;
            let [roost, valkey] = alternate(rounds, |side| {
                let key = format!("large:{}", keys.next().unwrap_or_default());
                let took_ms = time(&servers[side], &request(name, &key, members), members)?;
                servers[side].rest(run.seconds(5.0, 0.0))?;
                Ok(took_ms)
            })?;
            let times = roost / valkey;
            Ok(format!(
                "{roost:.0} | {valkey:.0} | {times:.1} | {:.0} / {:.0} | {}",
                servers[0].memory_mib("VmHWM")?,
                servers[1].memory_mib("VmHWM")?,
                run.verdict(times <= MOST_TIMES_VALKEY),
            ))
        });
    }
    Ok(())
}

fn request(name: &str, key: &str, members: usize) -> Vec<u8> {
    let mut command = redis::cmd(name);
    command.arg(key);
    for number in 0..members {
        let member = format!("member:{number}");
        match name {
            "HSET" => command.arg(member).arg(fastrand::u64(..)),
            "ZADD" => command.arg(fastrand::u32(..)).arg(member),
            _ => command.arg(member),
        };
    }
    command.get_packed_command()
}

fn time(server: &Server, request: &[u8], members: usize) -> Result<f64> {
    let mut socket = server.endpoint().socket()?;
    let small = redis::cmd("SET").arg("small").arg(1).get_packed_command();
    let started = Instant::now();
    for (request, expected) in [(request, format!(":{members}\r\n")), (&small, "+OK\r\n".into())] {
        socket.write_all(request)?;
        let mut reply = vec![0; expected.len()];
        socket.read_exact(&mut reply)?;
        ensure!(reply == expected.as_bytes(), "it replied {}", reply.escape_ascii());
    }
    Ok(started.elapsed().as_secs_f64() * 1000.0)
}
