//! Splits that a node or a proxy does not hear of, or that find no room.

use std::collections::BTreeMap;

use anyhow::Result;
use redis::Connection;
use roost_api::TenantChange;
use roost_chaos::cluster::{Member, Role};
use roost_chaos::{Disk, wait_until};

use crate::support::{Fixture, SHORT_LOG, TENANT, is_out_of_room, run};

const KEYS: u64 = 64;

fn shard(cluster: &Fixture) -> Result<()> {
    let change = TenantChange { sharded: Some(true), ..TenantChange::default() };
    Ok(cluster.admin(0).change_tenant(TENANT, &change).map(drop)?)
}

fn split_in_four(cluster: &Fixture) -> Result<()> {
    let change = TenantChange { partitions: Some(4), ..TenantChange::default() };
    cluster.admin(0).change_tenant(TENANT, &change)?;
    wait_until("it has split", || Ok(cluster.admin(0).tenant(TENANT)?.partitions.len() == 4))
}

#[track_caller]
fn increment_all(client: &mut Connection, expected: u64) -> Result<()> {
    let mut pipeline = redis::pipe();
    (0..KEYS).for_each(|key| _ = pipeline.incr(format!("key:{key}"), 1));
    assert_eq!(pipeline.query::<Vec<u64>>(client)?, [expected; KEYS as usize]);
    Ok(())
}

#[test]
fn a_node_that_missed_splits_gets_each_part_by_snapshot() -> Result<()> {
    let cluster = Fixture::start(&[SHORT_LOG])?;
    shard(&cluster)?;
    let mut client = cluster.connect(0)?;
    let absent = Member::new(Role::Node, 2);
    increment_all(&mut client, 1)?;
    cluster.settle()?;
    cluster.terminate(absent)?;

    split_in_four(&cluster)?;
    increment_all(&mut client, 2)?;
    // The tag `b` is in slot 3300, which the parent keeps.
    let logs = || anyhow::Ok(cluster.admin(0).tenant(TENANT)?.partitions.remove(0).logs);
    let past_the_cuts = logs()?.iter().map(|log| log.applied).max().unwrap_or(0) + 10;
    wait_until("the cuts are gone from the parent's log", || {
        run::<()>(&mut client, &format!("SET {{b}} {}", "x".repeat(1000)))?;
        Ok(logs()?.iter().filter(|log| log.purged > past_the_cuts).count() == 2)
    })?;
    cluster.restart(absent)?;
    cluster.settle()?;
    cluster.expect_equal_replicas(TENANT)?;

    cluster.kill(absent.next(1))?;
    increment_all(&mut client, 3)
}

#[test]
fn a_proxy_that_is_cut_off_from_the_meta_group_follows_splits() -> Result<()> {
    let cluster = Fixture::start(&[])?;
    shard(&cluster)?;
    let mut client = cluster.connect(1)?;
    increment_all(&mut client, 1)?;
    let _cut = cluster.cut_from(Member::new(Role::Proxy, 1), Role::Meta)?;

    split_in_four(&cluster)?;
    assert_eq!(run::<u64>(&mut client, "DBSIZE")?, KEYS);
    increment_all(&mut client, 2)
}

#[test]
fn a_split_that_must_copy_waits_for_room() -> Result<()> {
    const BYSTANDER: &str = "bystander";
    let cluster = Fixture::start(&[])?;
    let follower = cluster.settled_leader()?.next(1);
    let mut client = cluster.connect(0)?;
    let fields = BTreeMap::from_iter((0..500).map(|field| (field, "x".repeat(100))));
    redis::cmd("HSET").arg("a").arg(&fields).exec(&mut client)?;
    // The fields stay in the old name's slot, which the split gives to the other half.
    run::<()>(&mut client, "RENAME a b")?;
    shard(&cluster)?;
    cluster.create_tenant(BYSTANDER, Some(1))?;
    cluster.settle()?;
    cluster.set_disk(follower, Disk::Small(2))?;
    wait_until("writes are refused", || Ok(is_out_of_room(&mut client)))?;

    let admin = cluster.admin(0);
    let partitions = |tenant| anyhow::Ok(admin.tenant(tenant)?.partitions.len());
    let split = |tenant, partitions| {
        let change = TenantChange { partitions: Some(partitions), ..TenantChange::default() };
        admin.change_tenant(tenant, &change)
    };
    split(TENANT, 2)?;
    // Two splits in a row with nothing to copy overtake it.
    split(BYSTANDER, 4)?;
    wait_until("the bystander has split", || Ok(partitions(BYSTANDER)? == 4))?;
    assert_eq!(partitions(TENANT)?, 1);
    assert_eq!(run::<usize>(&mut client, "HLEN b")?, fields.len());

    cluster.set_disk(follower, Disk::Working)?;
    wait_until("it has split", || Ok(partitions(TENANT)? == 2))?;
    assert_eq!(run::<BTreeMap<u32, String>>(&mut client, "HGETALL b")?, fields);
    cluster.expect_equal_replicas(TENANT)
}
