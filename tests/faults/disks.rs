//! Disks that lose power, fill up, fail, hang or are replaced.

use std::path::Path;

use anyhow::{Context, Result};
use roost_chaos::cluster::{Member, PASSWORD, Role};
use roost_chaos::{Disk, SNAPSHOT_STEPS, client, eventually, wait_until};

use crate::support::{Fixture, MACHINE, SHORT_LOG, TENANT, error_code, is_out_of_room, run};

#[test]
fn power_loss_after_a_purge_loses_nothing() -> Result<()> {
    let cluster = Fixture::start(&[SHORT_LOG])?;
    let mut client = cluster.connect(0)?;
    run::<()>(&mut client, "SET early 1")?;
    cluster.outrun_the_log(&mut client)?;
    run::<()>(&mut client, "SET late 2")?;

    let everyone: Vec<_> = Member::all().collect();
    cluster.cut_power(&everyone, &mut fastrand::Rng::with_seed(1))?;
    everyone.iter().try_for_each(|&member| cluster.restart(member))?;
    assert_eq!(run::<(i64, i64)>(&mut cluster.connect(0)?, "MGET early late")?, (1, 2));
    Ok(())
}

#[test]
fn a_crash_at_any_step_of_a_snapshot_install_is_survived() -> Result<()> {
    let cluster = Fixture::start(&[SHORT_LOG])?;
    let node = cluster.settled_leader()?.next(1);
    let mut client = cluster.connect(0)?;
    for step in SNAPSHOT_STEPS {
        // The snapshot must also take away what the replica has and should not, and move tables.
        run::<()>(&mut client, "SET stale 1")?;
        cluster.expect_equal_replicas(TENANT)?;
        cluster.terminate(node)?;
        for line in ["FLUSHDB", &format!("SET {step} 1"), "SWAPDB 0 1"] {
            run::<()>(&mut client, line)?;
        }
        cluster.outrun_the_log(&mut client)?;

        cluster.doom(node, step)?;
        cluster.restart(node)?;
        assert!(cluster.expect_stop(node)?.contains(step));
        cluster.cut_power(&[node], &mut fastrand::Rng::with_seed(1))?;
        cluster.restart(node)?;
        cluster.expect_equal_replicas(TENANT)?;
    }
    Ok(())
}

#[test]
fn a_full_disk_or_a_failed_fsync_stops_the_node_and_acknowledges_nothing() -> Result<()> {
    let cluster = Fixture::start(&[])?;
    let mut client = cluster.connect(0)?;
    for (count, (disk, words)) in
        (1..).zip([(Disk::Full, "space"), (Disk::FsyncFails, "cannot fsync the Raft log")])
    {
        let leader = cluster.settled_leader()?;
        cluster.set_disk(leader, disk)?;
        assert_eq!(run::<i64>(&mut client, "INCR count")?, count);
        let message = cluster.expect_stop(leader)?;
        assert!(
            message.contains(words) && message.contains(&*cluster.dir(leader).to_string_lossy()),
            "{message}"
        );

        cluster.cut_power(&[leader], &mut fastrand::Rng::with_seed(1))?;
        cluster.set_disk(leader, Disk::Working)?;
        cluster.restart(leader)?;
    }
    cluster.expect_equal_replicas(TENANT)
}

#[test]
fn a_nearly_full_follower_stops_only_writes_that_add_data_until_it_has_room() -> Result<()> {
    let cluster = Fixture::start(&[])?;
    let follower = cluster.settled_leader()?.next(1);
    let mut client = cluster.connect(0)?;
    run::<()>(&mut client, "MSET kept 1 doomed 2")?;
    cluster.set_disk(follower, Disk::Small(2))?;
    let refusal = eventually("writes are refused", || {
        run::<i64>(&mut client, "INCR probe").err().context("it ran")
    })?;
    assert!(refusal.to_string().contains("nearly full; nothing was executed"), "{refusal}");

    let writes_after_a_delete = "EVAL redis.call('del','kept');redis.call('set','new',ARGV[1]) 0";
    for line in ["SET new 1", &format!("{writes_after_a_delete} {}", "x".repeat(100))] {
        assert_eq!(error_code(&mut client, line), "OOM");
    }
    assert_eq!(run::<i64>(&mut client, "GETDEL doomed")?, 2);
    assert_eq!(run::<(i64, Option<i64>)>(&mut client, "MGET kept new")?, (1, None));
    cluster.expect_equal_replicas(TENANT)?;

    cluster.set_disk(follower, Disk::Working)?;
    eventually("writes are taken again", || Ok(run::<()>(&mut client, "SET new 1")?))
}

#[test]
fn a_disk_that_fills_refuses_its_largest_tenant_without_a_quota_first() -> Result<()> {
    const MIB: u64 = 1 << 20;
    let cluster = Fixture::start(&[(Role::Node, "--disk-reserve=1GiB")])?;
    let create = ["tenant", "create", "capped", "--password", PASSWORD, "--storage", "1GiB"];
    assert!(cluster.command(0, &create).output()?.status.success());
    cluster.create_tenant("small", None)?;
    let leader = cluster.settled_leader()?;
    let connect = |tenant| {
        eventually("it logs in", || Ok(client::connect(cluster.proxy(0), tenant, PASSWORD)?))
    };
    let (mut hog, mut capped, mut small) =
        (connect(TENANT)?, connect("capped")?, connect("small")?);
    for client in [&mut hog, &mut capped] {
        let mut set = |key| redis::cmd("SET").arg(key).arg(vec![b'x'; MIB as usize]).exec(client);
        (0..24).try_for_each(&mut set)?;
    }
    // Called again and again, since the node gives space back once it refuses someone.
    let leave_little_room = |node| {
        let used_bytes = bytes_under(&cluster.dir(node));
        cluster.set_disk(node, Disk::Small(used_bytes + 1024 * MIB + 12 * MIB))
    };

    for node in [leader, leader.next(1)] {
        wait_until("only the largest is refused", || {
            leave_little_room(node)?;
            Ok(is_out_of_room(&mut hog)
                && !is_out_of_room(&mut capped)
                && !is_out_of_room(&mut small)
                && is_out_of_room(&mut hog))
        })?;
        cluster.set_disk(node, Disk::Working)?;
        wait_until("it has room", || Ok(!is_out_of_room(&mut hog)))?;
    }

    let is_refused_by_a_follower = |client: &mut redis::Connection| {
        leave_little_room(leader.next(2)).map(|()| is_out_of_room(client))
    };
    wait_until("the largest is refused", || is_refused_by_a_follower(&mut hog))?;
    run::<()>(&mut hog, "FLUSHALL")?;
    wait_until("it is within its share", || Ok(!is_refused_by_a_follower(&mut hog)?))
}

fn bytes_under(path: &Path) -> u64 {
    match std::fs::read_dir(path) {
        Ok(entries) => entries.flatten().map(|entry| bytes_under(&entry.path())).sum(),
        Err(_) => path.metadata().map_or(0, |metadata| metadata.len()),
    }
}

#[test]
fn deleting_keys_frees_a_nearly_full_disk() -> Result<()> {
    const MIB: u64 = 1 << 20;
    let cluster = Fixture::start(&[(Role::Node, "--disk-reserve=1GiB")])?;
    cluster.settle()?;
    let mut client = cluster.connect(0)?;
    let mut set = |key: usize, length: usize| {
        let noise = Vec::from_iter(std::iter::repeat_with(|| fastrand::u8(..)).take(length));
        redis::cmd("SET").arg(key).arg(noise).exec(&mut client)
    };
    // Both values that sit in table files, and those that sit in blob files.
    (0..400).try_for_each(|key| set(key, if key % 10 == 0 { 100_000 } else { 10_000 }))?;

    let node = Member::new(Role::Node, 0);
    // Stopping flushes, so the data is in files: 7.6 MB of it, and as much again in the log.
    cluster.terminate(node)?;
    cluster.set_disk(node, Disk::Small(1024 * MIB + 12 * MIB))?;
    cluster.restart(node)?;
    let refusal = eventually("writes are refused", || set(0, 1).err().context("it ran"))?;
    assert_eq!(refusal.code(), Some("OOM"));

    let mut other = cluster.connect(0)?;
    assert_eq!(redis::cmd("DEL").arg(Vec::from_iter(1..400)).query::<usize>(&mut other)?, 399);
    wait_until("the files are gone", || {
        let files = std::fs::read_dir(cluster.dir(node).join("data"))?.flatten();
        Ok(files.filter_map(|file| Some(file.metadata().ok()?.len())).sum::<u64>() < MIB)
    })?;
    eventually("writes are taken again", || Ok(set(0, 1)?))
}

#[test]
fn members_that_lost_their_disks_rejoin_under_new_ids() -> Result<()> {
    let cluster = Fixture::start(&[])?;
    let leader = cluster.settled_leader()?;
    run::<()>(&mut cluster.connect(0)?, "SET key value")?;
    let before = cluster.settle()?;
    for member in Member::in_zone(leader.zone()) {
        cluster.wipe(member)?;
        cluster.restart(member)?;
    }
    let zone = leader.zone();
    wait_until("they have taken their old places", || {
        let now = cluster.settle()?;
        let pairs = [
            (&now.metas, &before.metas),
            (&now.nodes, &before.nodes),
            (&now.proxies, &before.proxies),
        ];
        Ok(pairs.iter().all(|(now, before)| now[zone].id != before[zone].id))
    })?;
    cluster.expect_equal_replicas(TENANT)?;

    // Only if the newcomers are voters does a majority survive this.
    cluster.kill(leader.next(1))?;
    assert_eq!(run::<String>(&mut cluster.connect(zone)?, "GETDEL key")?, "value");
    Ok(())
}

#[test]
fn a_leader_whose_disk_hangs_costs_a_short_pause_and_no_error() -> Result<()> {
    let _machine = MACHINE.lock();
    let cluster = Fixture::start(&[(Role::Proxy, "--command-timeout=10s")])?;
    let leader = cluster.settled_leader()?;
    let mut client = cluster.connect(0)?;
    run::<()>(&mut client, "SET count 0")?;

    cluster.set_disk(leader, Disk::Hung)?;
    assert_eq!(run::<i64>(&mut client, "INCR count")?, 1);
    cluster.await_problem(leader, "disk")?;
    assert_eq!(run::<i64>(&mut client, "INCR count")?, 2);

    cluster.set_disk(leader, Disk::Working)?;
    cluster.await_mending(leader, "disk")?;
    cluster.expect_no_false_alarm()
}

#[test]
fn a_meta_leader_whose_disk_hangs_is_replaced() -> Result<()> {
    let cluster = Fixture::start(&[])?;
    let leader = cluster.named(&cluster.settle()?.meta_leader.context("a meta leader")?)?;
    cluster.set_disk(leader, Disk::Hung)?;
    let mut attempts = 0..;
    eventually("the others make a change", || {
        let name = format!("pool{}", attempts.next().unwrap_or_default());
        Ok(cluster.admin(leader.next(1).zone()).create_pool(&name, 3)?)
    })?;
    cluster.set_disk(leader, Disk::Working)?;
    cluster.settle().map(drop)
}

#[test]
fn power_loss_takes_back_no_file_that_an_acknowledged_write_is_in() -> Result<()> {
    // A node's first log file, and then those that it has turned over to.
    for failpoint in [None, Some("turn-log-over")] {
        let cluster = Fixture::start(&[])?;
        failpoint.map_or(Ok(()), |it| cluster.plant(&Member::of_role(Role::Node), it))?;
        let mut client = cluster.connect(0)?;
        (0..20).try_for_each(|_| run::<()>(&mut client, "INCR count"))?;

        let everyone: Vec<_> = Member::all().collect();
        cluster.cut_power(&everyone, &mut fastrand::Rng::with_seed(2))?;
        everyone.iter().try_for_each(|&member| cluster.restart(member))?;
        assert_eq!(run::<i64>(&mut cluster.connect(0)?, "GET count")?, 20);
        cluster.expect_no_false_alarm()?;
    }
    Ok(())
}

#[test]
fn a_check_finds_a_replica_that_differs() -> Result<()> {
    let cluster = Fixture::start(&[])?;
    let node = cluster.settled_leader()?.next(1);
    cluster.plant(&[node], "drop-deletes")?;
    let mut client = cluster.connect(0)?;
    run::<()>(&mut client, "SET key value")?;
    // This also makes a checkpoint, without which the key would never be stored.
    cluster.expect_equal_replicas(TENANT)?;
    run::<()>(&mut client, "DEL key")?;
    assert!(
        cluster.expect_equal_replicas(TENANT).unwrap_err().to_string().contains("replicas differ")
    );
    Ok(())
}
