//! `roost import` of a dump, against `redis-cli --pipe` of the same data.

use std::fs::File;
use std::io::{BufWriter, Write};
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};

use crate::run::Run;
use crate::servers::{Server, roost_binary, scratch_dir};
use crate::{MIB, system};

const MAX_MEMORY_MIB: f64 = 256.0;

struct Measured {
    import_seconds: f64,
    pipe_seconds: f64,
    memory_mib: f64,
}

pub fn run(run: &Run) -> Result<()> {
    let large_bytes = run.scaled(1024 * MIB, 10 * MIB);
    run.table(
        "Loading `roost serve` with strings, hashes and one list that is a third of the data",
        "dump | keys | roost import, s | redis-cli --pipe, s | importer's peak, MiB",
    );
    let small = measure(&run.options.peers, large_bytes / 10)?;
    let large = measure(&run.options.peers, large_bytes)?;

    run.table("For the larger dump", Run::CHECKS);
    let memory = format!("{:.0} MiB", large.memory_mib);
    run.check("importer's memory", memory, "under 256 MiB", large.memory_mib < MAX_MEMORY_MIB);
    let speed = large.pipe_seconds / large.import_seconds;
    run.check("speed against --pipe", format!("{speed:.2}"), "at least 1", speed >= 1.0);
    let growth = large.import_seconds / small.import_seconds;
    run.check("time against a tenth", format!("{growth:.1}"), "at most 13", growth <= 13.0);
    Ok(())
}

fn measure(peers: &Path, size_bytes: usize) -> Result<Measured> {
    let dir = scratch_dir()?;
    let (commands, dump) = (dir.path().join("commands"), dir.path().join("dump.rdb"));
    write_commands(&commands, size_bytes)?;
    let cli = |server: &Server| {
        let mut command = Command::new(peers.join("redis-cli"));
        command.args(["-h", "127.0.0.1", "-p", &server.port.to_string()]).stderr(Stdio::null());
        command
    };
    let pipe = |server: &Server| {
        watch(cli(server).args(["--pipe", "--pipe-timeout", "0"]).stdin(File::open(&commands)?))
    };
    let keys =
        |server: &Server| anyhow::Ok(redis::cmd("DBSIZE").query::<u64>(&mut server.connect()?)?);

    let source = Server::valkey(peers)?;
    let settings = ["SET", "appendonly", "no", "repl-diskless-sync-delay", "0"];
    redis::cmd("CONFIG").arg(&settings).exec(&mut source.connect()?)?;
    pipe(&source)?;
    watch(cli(&source).arg("--rdb").arg(&dump))?;
    let expected = keys(&source)?;
    drop(source);

    let into_roost = |load: &dyn Fn(&Server) -> Result<(f64, f64)>| {
        let server = Server::roost()?;
        let measured = load(&server)?;
        ensure!(keys(&server)? == expected, "keys are missing");
        Ok(measured)
    };
    let (pipe_seconds, _) = into_roost(&pipe)?;
    let (import_seconds, memory_mib) = into_roost(&|server| {
        let admin = format!("127.0.0.1:{}", server.admin_port());
        watch(
            Command::new(roost_binary()?).args(["import", "default", "--admin", &admin]).arg(&dump),
        )
    })?;
    let dump_mib = dump.metadata()?.len() as usize / MIB;
    println!(
        "| {dump_mib} MiB | {expected} | {import_seconds:.1} | {pipe_seconds:.1} | {memory_mib:.0} |"
    );
    Ok(Measured { import_seconds, pipe_seconds, memory_mib })
}

/// Runs it to its end, and returns its seconds and its peak memory in MiB.
fn watch(command: &mut Command) -> Result<(f64, f64)> {
    system::tie_to_this_thread(command);
    let started = Instant::now();
    let mut peak_mib = 0.0;
    let mut child = command.stdout(Stdio::null()).spawn()?;
    while child.try_wait()?.is_none() {
        peak_mib = system::memory_mib(child.id(), "VmHWM").unwrap_or(peak_mib);
        std::thread::sleep(Duration::from_millis(10));
    }
    ensure!(child.wait()?.success(), "{} failed", command.get_program().display());
    Ok((started.elapsed().as_secs_f64(), peak_mib))
}

/// Values are random, so that the dump is as large as the data. A hash is one command.
fn write_commands(path: &Path, size_bytes: usize) -> Result<()> {
    let mut out = BufWriter::new(File::create(path)?);
    let mut rng = fastrand::Rng::with_seed(1);
    let mut value = |length| {
        let mut bytes = vec![0; length];
        rng.fill(&mut bytes);
        bytes
    };
    // Each round has 5,000 bytes of each type.
    for round in 0..size_bytes / 15_000 {
        let mut commands = redis::pipe();
        for nth in 0..20 {
            commands.cmd("SET").arg(format!("string:{round}:{nth}")).arg(value(250));
        }
        for nth in 0..10 {
            let fields = Vec::from_iter((0..10).map(|field| (field, value(50))));
            commands.cmd("HSET").arg(format!("hash:{round}:{nth}")).arg(fields);
        }
        commands.cmd("RPUSH").arg("list").arg(Vec::from_iter((0..50).map(|_| value(100))));
        out.write_all(&commands.get_packed_pipeline())?;
    }
    Ok(out.flush()?)
}
