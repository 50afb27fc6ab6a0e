//! Imports while leaders and proxies die and the tenant splits.

// Shared with the end-to-end tests, which use the rest of it.
#[allow(dead_code)]
#[path = "../end_to_end/peers.rs"]
pub mod peers;

use std::process::{Child, Command, Stdio};

use anyhow::{Result, ensure};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use roost_api::{SettingsChange, TenantChange};
use roost_chaos::cluster::{Member, Role};
use roost_chaos::{eventually, wait_until};

use self::peers::{Kind, Peer, assert_replicated, assert_same, mixed_writes, send};
use crate::support::{BINARY, Fixture, IMPATIENT, TENANT, run};

struct Importer(Child);

impl Importer {
    fn start(cluster: &Fixture, args: &[&str]) -> Result<Self> {
        let meta = cluster.process(Member::new(Role::Meta, 0)).addresses;
        let mut command = Command::new(BINARY);
        command.args(["import", TENANT, "--admin", &format!("{}:{}", meta.ip, meta.port)]);
        Ok(Self(command.args(args).stdout(Stdio::null()).spawn()?))
    }

    fn expect_success(mut self) -> Result<()> {
        wait_until("the import ends", || Ok(self.0.try_wait()?.is_some()))?;
        ensure!(self.0.wait()?.success());
        Ok(())
    }
}

impl Drop for Importer {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

fn change(cluster: &Fixture, change: TenantChange) -> Result<()> {
    eventually("the change is made", || {
        Ok(cluster.admin(0).change_tenant(TENANT, &change).map(drop)?)
    })
}

fn set_quota(cluster: &Fixture, quota: Option<u64>) -> Result<()> {
    let settings = SettingsChange { quota: Some(quota), ..SettingsChange::default() };
    change(cluster, TenantChange { settings, ..TenantChange::default() })
}

/// Proxies get no replies from the nodes until `meanwhile` is done and the leader has died, so
/// what they send may run, and times out.
fn lose_replies_and_leader(cluster: &Fixture, meanwhile: impl FnOnce()) -> Result<()> {
    let leader = eventually("there is a leader", || cluster.leader(TENANT))?;
    let to_proxies =
        |node| Member::of_role(Role::Proxy).into_iter().map(move |proxy| (node, proxy));
    let cut = cluster
        .cut(&Vec::from_iter(Member::of_role(Role::Node).into_iter().flat_map(to_proxies)))?;
    meanwhile();
    let mut client = cluster.connect(0)?;
    for _ in 0..2 {
        ensure!(run::<()>(&mut client, "GET key").is_err());
    }
    cluster.kill(leader)?;
    cluster.heal(cut)?;
    cluster.restart(leader)
}

#[test]
fn a_dump_arrives_whole_through_timeouts_and_a_failover() -> Result<()> {
    let cluster = Fixture::start(&[IMPATIENT])?;
    let peer = Peer::start(Kind::Redis7, &[]);
    let element = |n| {
        [
            format!("RPUSH list {n:010000}"),
            format!("XADD log * n {n:010000}"),
            format!("SET {n} {n:0500}"),
        ]
    };
    send(&mut peer.connect(), (0..300).flat_map(element));
    cluster.settle()?;
    // Slow enough that the faults come before its end.
    set_quota(&cluster, Some(300))?;
    let mut importer = Importer::start(&cluster, &[peer.save().to_str().unwrap()])?;
    wait_until("it has begun", || Ok(cluster.admin(0).tenant(TENANT)?.keys > 0))?;
    ensure!(importer.0.try_wait()?.is_none());
    lose_replies_and_leader(&cluster, || set_quota(&cluster, None).unwrap())?;
    importer.expect_success()?;
    cluster.settle()?;
    assert_same(&mut peer.connect(), &mut cluster.connect(0)?);
    cluster.expect_equal_replicas(TENANT)
}

#[test]
fn a_follower_applies_each_write_once_through_failovers_a_split_and_lost_proxies() -> Result<()> {
    let cluster = Fixture::start(&[IMPATIENT])?;
    let peer = Peer::start(Kind::Redis7, &[]);
    change(&cluster, TenantChange { sharded: Some(true), ..TenantChange::default() })?;
    cluster.settle()?;
    let mut source = peer.connect();
    let mut rounds = 0..;
    let mut write = || send(&mut source, rounds.by_ref().take(20).flat_map(mixed_writes));
    let applied = || {
        let mut source = peer.connect();
        run::<()>(&mut source, "INCR waits")?;
        wait_until("it has caught up", || Ok(run::<u8>(&mut source, "WAIT 1 1000")? == 1))
    };
    write();
    let follower = Importer::start(&cluster, &["--follow", &peer.url()])?;
    wait_until("it has loaded", || Ok(cluster.admin(0).tenant(TENANT)?.keys > 0))?;
    applied()?;

    lose_replies_and_leader(&cluster, &mut write)?;
    change(&cluster, TenantChange { partitions: Some(2), ..TenantChange::default() })?;
    for proxy in Member::of_role(Role::Proxy) {
        write();
        cluster.kill(proxy)?;
        cluster.restart(proxy)?;
    }
    wait_until("it has split", || Ok(cluster.admin(0).tenant(TENANT)?.partitions.len() == 2))?;
    lose_replies_and_leader(&cluster, &mut write)?;
    write();

    kill(Pid::from_raw(follower.0.id() as i32), Signal::SIGTERM)?;
    follower.expect_success()?;
    cluster.settle()?;
    assert_replicated(&mut peer.connect(), &mut cluster.connect(0)?);
    cluster.expect_equal_replicas(TENANT)
}
