//! Life without the meta group, and what nodes do on its word.

use anyhow::{Context, Result, ensure};
use roost_api::OperationState;
use roost_chaos::cluster::{Cluster, Member, PASSWORD, Role};
use roost_chaos::network::Relay;
use roost_chaos::{Disk, client, eventually, wait_until};
use roost_member::dir::{DataDir, OnDamage};
use roost_proto::cluster::{self, ClusterMap};

use crate::support::{BINARY, Fixture, TENANT, is_out_of_room, run};

#[test]
fn with_every_meta_member_dead_partitions_fail_over_and_members_restart() -> Result<()> {
    let cluster = Fixture::start(&[])?;
    let leader = cluster.settled_leader()?;
    let mut client = cluster.connect(0)?;
    assert_eq!(run::<i64>(&mut client, "INCR count")?, 1);
    Member::of_role(Role::Meta).into_iter().try_for_each(|meta| cluster.kill(meta))?;

    cluster.kill(leader)?;
    assert_eq!(run::<i64>(&mut client, "INCR count")?, 2);
    let others = [leader.next(1), leader.next(2), Member::new(Role::Proxy, 0)];
    others.iter().try_for_each(|&member| cluster.kill(member))?;
    others.iter().chain([&leader]).try_for_each(|&member| cluster.restart(member))?;
    assert_eq!(run::<i64>(&mut cluster.connect(0)?, "INCR count")?, 3);
    Ok(())
}

#[test]
fn a_node_keeps_a_replica_that_its_map_merely_lacks() -> Result<()> {
    let cluster = Fixture::start(&[])?;
    run::<()>(&mut cluster.connect(0)?, "SET key value")?;
    let version = cluster.settle()?.version;
    let nodes = Member::of_role(Role::Node);
    let swap_maps = |change: &dyn Fn(ClusterMap) -> ClusterMap| {
        nodes.iter().try_for_each(|&node| {
            cluster.terminate(node)?;
            let dir = DataDir::open(&cluster.dir(node), cluster::Role::Node, OnDamage::Stop)?;
            dir.save("map", &change(dir.load("map")?.context("a stored map")?))?;
            drop(dir);
            cluster.restart(node)
        })
    };

    swap_maps(&|map| ClusterMap { tenants: Vec::new(), version: version + 1000, ..map })?;
    wait_until("all nodes act on the map without it", || {
        Ok(cluster.status()?.nodes.iter().all(|node| node.version == version + 1000))
    })?;
    // An old version, so that they fetch the true map again.
    swap_maps(&|map| ClusterMap { version: 1, ..map })?;
    assert_eq!(run::<String>(&mut cluster.connect(0)?, "GET key")?, "value");
    Ok(())
}

#[test]
fn a_node_that_missed_a_deletion_carries_it_out_when_it_returns() -> Result<()> {
    let cluster = Fixture::start(&[])?;
    let node = Member::new(Role::Node, 2);
    cluster.kill(node)?;
    cluster.admin(0).delete_tenant(TENANT)?;
    let pending_removals = |zone| {
        let file = std::fs::read(cluster.dir(Member::new(Role::Proxy, zone)).join("map"))?;
        anyhow::Ok(<ClusterMap as prost::Message>::decode(&file[..file.len() - 4])?.removals.len())
    };
    wait_until("only its removal is left", || Ok(pending_removals(0)? == 1))?;
    cluster.restart(node)?;
    wait_until("none is left", || Ok(pending_removals(0)? == 0))
}

#[test]
fn a_subscriber_that_is_still_joining_is_disconnected_with_its_tenant() -> Result<()> {
    let cluster = Fixture::start(&[(Role::Proxy, "--command-timeout=2m")])?;
    let (mut subscriber, mut observer) = (cluster.connect(0)?, cluster.connect(0)?);
    let _cut = cluster.cut_from(Member::new(Role::Proxy, 0), Role::Node)?;

    subscriber.send_packed_command(b"SUBSCRIBE news\r\n")?;
    wait_until("it waits for the partition", || {
        Ok(run::<String>(&mut observer, "CLIENT LIST")?.contains("cmd=subscribe"))
    })?;
    cluster.admin(0).delete_tenant(TENANT)?;
    let end = std::iter::repeat_with(|| subscriber.recv_response()).find_map(Result::err);
    assert!(end.as_ref().is_some_and(|it| it.is_connection_dropped()), "{end:?}");
    Ok(())
}

#[test]
fn a_move_that_would_overfill_a_node_is_refused_until_it_has_room() -> Result<()> {
    const MIB: u64 = 1 << 20;
    let dir = tempfile::tempdir()?;
    let network = Box::new(Relay::new()?);
    let flags = [(Role::Node, "--disk-reserve=1MiB")];
    let cluster = Cluster::start_with(BINARY.as_ref(), dir.path(), network, &flags, 4, false)?;
    cluster.create_tenant(TENANT, None)?;
    let mut client =
        eventually("it serves", || Ok(client::connect(cluster.proxy(0), TENANT, PASSWORD)?))?;
    for key in 0..16 {
        run::<()>(&mut client, &format!("SET {key} {}", "x".repeat(MIB as usize / 4)))?;
    }
    let admin = cluster.admin(0);
    let partition = eventually("its size is reported", || {
        let partition = admin.tenant(TENANT)?.partitions.remove(0);
        ensure!(partition.bytes > 4 * MIB, "{} bytes", partition.bytes);
        Ok(partition)
    })?;
    let [mut from, mut to] = [0, 3].map(|index| Member::new(Role::Node, index));
    if partition.replicas.contains(&to.name()) {
        (from, to) = (to, from);
    }
    let give = |disk, is_small| {
        cluster.set_disk(to, disk)?;
        wait_until("the disk is reported", || {
            let node = admin.nodes()?.into_iter().find(|node| node.member.name == to.name());
            Ok(node.is_some_and(|node| (node.disk_bytes < Some(64 * MIB)) == is_small))
        })
    };
    give(Disk::Small(8 * MIB), true)?;
    let move_replica = || admin.move_replica(partition.id, &from.name(), Some(&to.name()));
    let refusal = move_replica().err().context("the move was started")?;
    assert!(refusal.error.contains("would be overfilled"), "{refusal}");

    give(Disk::Working, false)?;
    let started = eventually("the move starts", || Ok(move_replica()?))?;
    assert_eq!(admin.wait(started.id)?.state, OperationState::Done);
    Ok(())
}

#[test]
fn a_full_node_is_spared_writes_until_its_replica_has_left() -> Result<()> {
    let dir = tempfile::tempdir()?;
    let network = Box::new(Relay::new()?);
    let flags = [(Role::Node, "--copy-rate=4KiB")];
    let cluster = Cluster::start_with(BINARY.as_ref(), dir.path(), network, &flags, 6, false)?;
    cluster.create_tenant(TENANT, None)?;
    let mut client =
        eventually("it serves", || Ok(client::connect(cluster.proxy(0), TENANT, PASSWORD)?))?;
    let noise = Vec::from_iter(std::iter::repeat_with(|| fastrand::u8(..)).take(2 << 20));
    eventually("it is written", || {
        Ok(redis::cmd("SET").arg("noise").arg(&noise).exec(&mut client)?)
    })?;
    let partition = cluster.settle()?.tenants.remove(0).partitions.remove(0);
    let follower = &partition.replicas[1];
    cluster.set_disk(cluster.named(follower)?, Disk::Small(2))?;
    wait_until("writes are refused", || Ok(is_out_of_room(&mut client)))?;

    let admin = cluster.admin(0);
    let started =
        eventually("the move starts", || Ok(admin.move_replica(partition.id, follower, None)?))?;
    wait_until("it copies", || Ok(admin.operation(started.id)?.step == "copy"))?;
    wait_until("every node knows", || {
        let status = cluster.status()?;
        Ok(status.nodes.iter().all(|node| node.version == status.version))
    })?;
    wait_until("writes are still refused", || Ok(is_out_of_room(&mut client)))
}
