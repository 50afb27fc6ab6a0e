use std::ops::Deref;
use std::path::Path;

use anyhow::{Result, ensure};
use parking_lot::Mutex;
use redis::{Connection, FromRedisValue};
use roost_chaos::cluster::{Cluster, Cut, Member, PASSWORD, Role, around};
use roost_chaos::network::Relay;
use roost_chaos::{client, eventually};

pub const BINARY: &str = env!("CARGO_BIN_EXE_roost");
pub const TENANT: &str = "shop";

pub const SHORT_LOG: (Role, &str) = (Role::Node, "--log-retention=4KiB");
pub const IMPATIENT: (Role, &str) = (Role::Proxy, "--command-timeout=1s");

/// A chaos run is a dozen unoptimised processes under load, which starve Raft's timers on two cores. So
/// it excludes other runs, and tests that rule out an election.
pub static MACHINE: Mutex<()> = Mutex::new(());

/// A cluster with one single tenant.
pub struct Fixture {
    cluster: Cluster,
    _dir: tempfile::TempDir,
}

impl Deref for Fixture {
    type Target = Cluster;

    fn deref(&self) -> &Cluster {
        &self.cluster
    }
}

impl Fixture {
    pub fn start(flags: &[(Role, &str)]) -> Result<Self> {
        let dir = tempfile::tempdir()?;
        let cluster =
            Cluster::start(Path::new(BINARY), dir.path(), Box::new(Relay::new()?), flags)?;
        cluster.create_tenant(TENANT, None)?;
        Ok(Self { cluster, _dir: dir })
    }

    /// Through the proxy in `zone`.
    pub fn connect(&self, zone: usize) -> Result<Connection> {
        eventually("the proxy takes clients", || {
            Ok(client::connect(self.proxy(zone), TENANT, PASSWORD)?)
        })
    }

    pub fn settled_leader(&self) -> Result<Member> {
        self.settle()?;
        eventually("there is a leader", || self.leader(TENANT))
    }

    /// Both ways, from every member in `role`.
    pub fn cut_from(&self, member: Member, role: Role) -> Result<Cut> {
        let mut links = around(&[member]);
        links.retain(|(from, to)| from.role() == role || to.role() == role);
        self.cut(&links)
    }

    /// Writes until two nodes have purged all that was in the log before.
    pub fn outrun_the_log(&self, client: &mut Connection) -> Result<()> {
        let logs = || anyhow::Ok(self.admin(0).tenant(TENANT)?.partitions.remove(0).logs);
        // Reports lag a little, hence the margin.
        let before = logs()?.iter().map(|log| log.applied).max().unwrap_or(0) + 10;
        eventually("the log is purged", || {
            run::<()>(client, &format!("SET filler {}", "x".repeat(1000)))?;
            ensure!(logs()?.iter().filter(|log| log.purged > before).count() >= 2);
            Ok(())
        })
    }
}

/// Runs a command whose arguments are separated by spaces.
pub fn run<T: FromRedisValue>(client: &mut Connection, line: &str) -> redis::RedisResult<T> {
    redis::Cmd::new().arg(line.split(' ').collect::<Vec<_>>()).query(client)
}

/// Tries a small write.
pub fn is_out_of_room(client: &mut Connection) -> bool {
    run::<i64>(client, "INCR probe").is_err_and(|error| error.code() == Some("OOM"))
}

/// The code of the error that the command must get.
pub fn error_code(client: &mut Connection, line: &str) -> String {
    run::<redis::Value>(client, line).expect_err(line).code().unwrap_or("no code").into()
}
