//! The servers under test, each in a fresh directory. All fsync every write.

use std::fs::{self, File};
use std::net::Ipv4Addr;
use std::path::{Path, PathBuf};
use std::process::{Child, Command};
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use roost_api::{Client, SettingsChange};
use roost_chaos::{eventually, wait_until};
use roost_launcher::free_ports;
use tempfile::TempDir;

use crate::tenant::{Endpoint, Tenant};
use crate::{MIB, system};

/// A server's first ports are for the admin API, one for each zone of a playground.
const ADMIN_PORTS: u16 = 3;
const LOG_FILE: &str = "output.log";

/// A server that uses less than this part of a core, over this long, has no work left.
const AT_REST: (f64, Duration) = (0.15, Duration::from_millis(100));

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
    command: Command,
    process: Child,
    /// The roles and ids of a playground's processes.
    members: Vec<(String, u32)>,
    dir: TempDir,
}

impl Server {
    pub fn roost() -> Result<Self> {
        Self::serve("")
    }

    pub fn serve(flags: &str) -> Result<Self> {
        Self::start_roost(format!("serve {flags}"), 1, Duration::ZERO)
    }

    pub fn serve_with_slower_fsync(fsync_delay: Duration) -> Result<Self> {
        Self::start_roost("serve".into(), 1, fsync_delay)
    }

    /// Three zones, with a node in each.
    pub fn playground(proxies: u16, flags: &str) -> Result<Self> {
        let mut server = Self::start_roost(
            format!("playground --proxies {proxies} {flags}"),
            proxies,
            Duration::ZERO,
        )?;
        wait_until("the playground is ready", || {
            let status = server.admin().status()?;
            Ok(status.is_settled() && status.proxies.len() == usize::from(proxies))
        })?;
        let list = server.dir.path().join("data/processes.json");
        let list = eventually("it lists its processes", || Ok(fs::read(&list)?))?;
        for process in serde_json::from_slice::<Vec<serde_json::Value>>(&list)? {
            let member = process["role"].as_str().zip(process["pid"].as_u64());
            let (role, pid) = member.context("a process of the playground has stopped")?;
            server.members.push((role.into(), pid.try_into()?));
        }
        Ok(server)
    }

    fn start_roost(command: String, ports: u16, fsync_delay: Duration) -> Result<Self> {
        Self::start("Roost", &roost_binary()?, ports, fsync_delay, |port| {
            let command = command.trim_end();
            format!("{command} --dir data --port {port} --admin-port {}", port - ADMIN_PORTS)
        })
    }

    pub fn valkey(peers: &Path) -> Result<Self> {
        Self::like_redis("Valkey", &peers.join("valkey-server"), Duration::ZERO)
    }

    pub fn like_redis(name: &'static str, program: &Path, fsync_delay: Duration) -> Result<Self> {
        Self::start(name, program, 1, fsync_delay, |port| {
            format!("--bind 127.0.0.1 --port {port} --appendonly yes --appendfsync always --save ")
        })
    }

    /// Its block cache gets all of `cache_bytes`, and its write buffers come on top.
    pub fn kvrocks(peers: &Path, cache_bytes: Option<usize>) -> Result<Self> {
        let cache = cache_bytes.map(|bytes| format!(" --rocksdb.block_cache_size {}", bytes / MIB));
        Self::start("Kvrocks", &peers.join("kvrocks"), 1, Duration::ZERO, |port| {
            let cache = cache.unwrap_or_default();
            format!(
                "--bind 127.0.0.1 --port {port} --dir . --rocksdb.write_options.sync yes{cache}"
            )
        })
    }

    fn start(
        name: &'static str,
        program: &Path,
        ports: u16,
        fsync_delay: Duration,
        arguments: impl FnOnce(u16) -> String,
    ) -> Result<Self> {
        let port = free_ports(Ipv4Addr::LOCALHOST.into(), ADMIN_PORTS + ports)? + ADMIN_PORTS;
        let dir = scratch_dir()?;
        let log = File::create(dir.path().join(LOG_FILE))?;
        let mut command = Command::new(std::path::absolute(program)?);
        command.args(arguments(port).split(' ')).current_dir(&dir);
        command.stdout(log.try_clone()?).stderr(log);
        if !fsync_delay.is_zero() {
            let shim = roost_binary()?.with_file_name("libroost_shim.so");
            ensure!(shim.exists(), "{} is missing; build the whole workspace", shim.display());
            command.env("LD_PRELOAD", shim);
            command.env("ROOST_SHIM_FSYNC_DELAY_US", fsync_delay.as_micros().to_string());
        }
        system::tie_to_this_thread(&mut command);
        let process =
            command.spawn().with_context(|| format!("cannot run {}", program.display()))?;
        let mut server = Self { name, port, command, process, members: Vec::new(), dir };
        eventually(&format!("{name} answers"), || {
            if server.process.try_wait()?.is_none() {
                redis::cmd("DBSIZE").exec(&mut server.connect()?)?;
            }
            Ok(())
        })?;
        if let Some(last_log_line) = server.last_log_line() {
            bail!("{name} did not start: {last_log_line}");
        }
        Ok(server)
    }

    /// Kills one of a playground's nodes, with SIGKILL.
    pub fn kill_a_node(&mut self) -> Result<()> {
        let position = self.members.iter().position(|member| member.0 == "node");
        let (_, pid) = self.members.remove(position.context("it has no node")?);
        Ok(kill(Pid::from_raw(pid.try_into()?), Signal::SIGKILL)?)
    }

    /// Kills it with SIGKILL, and starts it again without waiting for it.
    pub fn crash_and_restart(&mut self) -> Result<()> {
        self.process.kill()?;
        self.process.wait()?;
        self.process = self.command.spawn()?;
        Ok(())
    }

    /// The end of its output, if it has stopped.
    fn last_log_line(&mut self) -> Option<String> {
        let status = self.process.try_wait().ok()??;
        let log = fs::read_to_string(self.dir.path().join(LOG_FILE)).unwrap_or_default();
        let lines: Vec<_> = log.lines().collect();
        Some(format!("{status}\n{}", lines[lines.len().saturating_sub(5)..].join("\n")))
    }

    /// With no login.
    pub fn endpoint(&self) -> Endpoint {
        Endpoint::local(self.port)
    }

    pub fn connect(&self) -> Result<redis::Connection> {
        self.endpoint().connect()
    }

    pub fn admin_port(&self) -> u16 {
        self.port - ADMIN_PORTS
    }

    pub fn admin(&self) -> Client {
        crate::tenant::admin(self.admin_port())
    }

    /// Creates a tenant of one partition.
    pub fn tenant(&self, name: &str, settings: SettingsChange) -> Result<Tenant> {
        Tenant::create(self.admin_port(), name, None, settings)
    }

    fn pids(&self) -> impl Iterator<Item = u32> {
        self.members.iter().map(|member| member.1).chain([self.process.id()])
    }

    /// Of all its processes. `field` is `VmRSS` for now, or `VmHWM` for the peak.
    pub fn memory_mib(&self, field: &str) -> Result<f64> {
        self.pids().map(|pid| system::memory_mib(pid, field)).sum()
    }

    /// The sum of `measure` over a playground's processes of one role.
    pub fn sum_over(&self, role: &str, measure: impl Fn(u32) -> Result<f64>) -> Result<f64> {
        self.members.iter().filter(|member| member.0 == role).map(|member| measure(member.1)).sum()
    }

    pub fn cpu_time(&self) -> Result<Duration> {
        self.pids().map(system::cpu_time).sum()
    }

    pub fn written_bytes(&self) -> Result<u64> {
        self.pids().map(system::written_bytes).sum()
    }

    /// The last whole map that a playground's first proxy has stored.
    pub fn stored_map_bytes(&self) -> Result<u64> {
        Ok(fs::metadata(self.dir.path().join("data/proxy-1/map"))?.len())
    }

    /// How many cores all its processes use, over the next `period`.
    pub fn busy_cores(&self, period: Duration) -> Result<f64> {
        let before = self.cpu_time()?;
        let started = Instant::now();
        sleep(period);
        Ok(self.cpu_time()?.saturating_sub(before).div_duration_f64(started.elapsed()))
    }

    /// Lets flushes and compactions end, for up to `patience`, so that they slow nothing else.
    pub fn rest(&self, patience: Duration) -> Result<()> {
        let deadline = Instant::now() + patience;
        while self.busy_cores(AT_REST.1)? > AT_REST.0 && Instant::now() < deadline {}
        Ok(())
    }

    /// Makes reads that miss its own caches go to the disk.
    pub fn drop_page_cache(&self) -> Result<()> {
        system::set_cached(self.dir.path(), false)
    }

    /// A kernel may reclaim pages that were idle, such as while the other server was loaded.
    pub fn fill_page_cache(&self) -> Result<()> {
        system::set_cached(self.dir.path(), true)
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        if let Some(last_log_line) = self.last_log_line() {
            eprintln!("{} stopped by itself, with {last_log_line}", self.name);
        }
        let _ = self.process.kill();
        let _ = self.process.wait();
        // A playground's processes die with it, but could still add a file to the directory.
        let is_running = |&(_, pid): &(_, u32)| system::memory_mib(pid, "VmRSS").is_ok();
        let _ = wait_until("all have stopped", || Ok(!self.members.iter().any(is_running)));
    }
}
