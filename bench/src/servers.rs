//! The servers under test, each in a fresh directory. All fsync every write.

use std::net::Ipv4Addr;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use anyhow::{Context, Result};
use roost_chaos::eventually;
use roost_launcher::free_ports;
use tempfile::TempDir;

pub fn roost_binary() -> Result<PathBuf> {
    Ok(std::env::current_exe()?.with_file_name("roost"))
}

/// Beside the binary, since the system's temporary directory may be in memory, where fsync is free.
pub fn scratch_dir() -> Result<TempDir> {
    Ok(tempfile::tempdir_in(roost_binary()?.with_file_name(""))?)
}

pub struct Server {
    pub name: &'static str,
    pub port: u16,
    process: Child,
    _dir: TempDir,
}

impl Server {
    pub fn roost() -> Result<Self> {
        Self::start("Roost", &roost_binary()?, |port| {
            format!("serve --dir . --port {port} --admin-port {}", port + 1)
        })
    }

    pub fn valkey(peers: &Path) -> Result<Self> {
        Self::start("Valkey", &peers.join("valkey-server"), |port| {
            format!("--bind 127.0.0.1 --port {port} --appendonly yes --appendfsync always --save ")
        })
    }

    pub fn kvrocks(peers: &Path) -> Result<Self> {
        Self::start("Kvrocks", &peers.join("kvrocks"), |port| {
            format!("--bind 127.0.0.1 --port {port} --dir . --rocksdb.write_options.sync yes")
        })
    }

    fn start(
        name: &'static str,
        program: &Path,
        arguments: impl FnOnce(u16) -> String,
    ) -> Result<Self> {
        let (dir, port) = (scratch_dir()?, free_ports(Ipv4Addr::LOCALHOST.into(), 2)?);
        let mut command = Command::new(program);
        command
            .args(arguments(port).split(' '))
            .current_dir(&dir)
            .stdout(Stdio::null())
            .stderr(Stdio::null());
        let process =
            command.spawn().with_context(|| format!("cannot run {}", program.display()))?;
        let server = Self { name, port, process, _dir: dir };
        eventually(&format!("{name} answers"), || {
            Ok(redis::cmd("DBSIZE").exec(&mut server.connect()?)?)
        })?;
        Ok(server)
    }

    pub fn connect(&self) -> Result<redis::Connection> {
        Ok(redis::Client::open(("127.0.0.1", self.port))?.get_connection()?)
    }

    /// `field` is `VmRSS` for now, or `VmHWM` for the peak.
    pub fn memory_mib(&self, field: &str) -> Result<f64> {
        let status = std::fs::read_to_string(format!("/proc/{}/status", self.process.id()))?;
        let kib =
            status.lines().find_map(|line| line.strip_prefix(field)?.split_whitespace().nth(1));
        Ok(kib.context("no such field")?.parse::<f64>()? / 1024.0)
    }

    /// Of all its threads that are alive.
    pub fn cpu_time(&self) -> Result<Duration> {
        let threads = std::fs::read_dir(format!("/proc/{}/task", self.process.id()))?.flatten();
        let nanoseconds = |stat: String| stat.split(' ').next()?.parse::<u64>().ok();
        let times = threads.filter_map(|thread| {
            nanoseconds(std::fs::read_to_string(thread.path().join("schedstat")).ok()?)
        });
        Ok(Duration::from_nanos(times.sum()))
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}
