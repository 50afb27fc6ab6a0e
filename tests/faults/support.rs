use std::ops::Deref;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use parking_lot::Mutex;
use redis::{Connection, FromRedisValue};
use roost_chaos::cluster::{Cluster, Cut, Member, PASSWORD, Role, around};
use roost_chaos::network::Relay;
use roost_chaos::{client, eventually, wait_until};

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

    /// Waits for the event that tells of a member's problem, and returns its reason.
    pub fn await_problem(&self, member: Member, kind: &str) -> Result<String> {
        eventually(&format!("{member:?} has told of its {kind}"), || {
            let events = self.admin(member.next(1).zone()).events()?.into_iter();
            let mut events =
                events.filter(|it| it.kind == kind && it.what.contains(&member.name()));
            Ok(events.next_back().context("there is no such event")?.reason)
        })
    }

    /// Like [`Fixture::await_problem`], but also until it is over and all replicas are equal.
    pub fn await_mending(&self, member: Member, kind: &str) -> Result<String> {
        let reason = self.await_problem(member, kind)?;
        eventually("no problem is left", || {
            let problems = self.settle()?.problems;
            ensure!(problems.is_empty(), "{problems:?}");
            Ok(())
        })?;
        self.expect_equal_replicas(TENANT)?;
        Ok(reason)
    }

    /// The id of a node or a meta member.
    pub fn id_of(&self, member: Member) -> Result<String> {
        let status = self.status()?;
        let mut members = status.nodes.iter().chain(&status.metas);
        Ok(members.find(|it| it.name == member.name()).context("no such member")?.id.to_string())
    }

    /// Waits until the member has been rebuilt under another id than `old`.
    pub fn await_replacement(&self, member: Member, old: &str) -> Result<()> {
        wait_until("it has a new id", || Ok(self.id_of(member)? != old))?;
        self.settle()?;
        self.expect_equal_replicas(TENANT)
    }

    pub fn log_of(&self, member: Member) -> Result<String> {
        Ok(std::fs::read_to_string(&self.process(member).log)?)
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
