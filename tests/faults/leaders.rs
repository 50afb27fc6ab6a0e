//! Leaders that die, freeze, are cut off or are far away.

use std::collections::BTreeSet;
use std::time::Duration;

use anyhow::{Result, ensure};
use roost_chaos::cluster::{Member, Role, ZONES, around};
use roost_chaos::network::Trouble;
use roost_chaos::{eventually, wait_until};

use crate::support::{Fixture, IMPATIENT, MACHINE, TENANT, error_code, run};

#[test]
fn a_frozen_leader_costs_no_error_and_serves_nothing_stale_when_it_thaws() -> Result<()> {
    let cluster = Fixture::start(&[])?;
    let leader = cluster.settled_leader()?;
    let (mut writer, mut reader) = (cluster.connect(0)?, cluster.connect(1)?);
    run::<()>(&mut writer, "SET key 1")?;
    assert_eq!(run::<i64>(&mut reader, "GET key")?, 1);

    cluster.pause(leader);
    assert_eq!(run::<i64>(&mut writer, "INCR key")?, 2);
    // The reader's proxy still believes in the old leader, which now can reach only that proxy.
    let cut = cluster.cut(&around(&[leader, Member::new(Role::Proxy, 1)]))?;
    cluster.resume(leader);
    reader.send_packed_command(&redis::cmd("GET").arg("key").get_packed_command())?;
    assert_eq!(run::<i64>(&mut writer, "GET key")?, 2);
    cluster.heal(cut)?;
    assert_eq!(redis::from_redis_value::<i64>(reader.recv_response()?)?, 2);
    Ok(())
}

#[test]
fn writes_in_flight_on_a_deposed_leader_are_never_seen() -> Result<()> {
    let cluster = Fixture::start(&[IMPATIENT])?;
    let leader = cluster.settled_leader()?;
    let mut inside = cluster.connect(leader.zone())?;
    let mut outside = cluster.connect(leader.next(1).zone())?;
    eventually("the first write", || Ok(run::<()>(&mut inside, "SET key committed")?))?;

    let cut = cluster.cut(&around(&Member::in_zone(leader.zone())))?;
    // It is refused outright if the lease has lapsed already.
    assert!(["TIMEOUT", "TRYAGAIN"].contains(&&*error_code(&mut inside, "SET key in-flight")));
    assert_eq!(error_code(&mut inside, "GET key"), "TRYAGAIN");
    eventually("a new leader commits", || Ok(run::<()>(&mut outside, "SET other 1")?))?;
    cluster.heal(cut)?;

    assert_eq!(
        eventually("it is healed", || Ok(run::<String>(&mut inside, "GET key")?))?,
        "committed"
    );
    cluster.expect_equal_replicas(TENANT)
}

#[test]
fn an_error_says_whether_the_command_may_have_run() -> Result<()> {
    let cluster = Fixture::start(&[IMPATIENT])?;
    let mut client = cluster.connect(0)?;
    let proxy = Member::new(Role::Proxy, 0);
    eventually("the first write", || Ok(run::<()>(&mut client, "SET count 0")?))?;

    let nodes = Member::of_role(Role::Node);
    let replies = cluster.cut(&nodes.iter().map(|&node| (node, proxy)).collect::<Vec<_>>())?;
    assert_eq!(error_code(&mut client, "INCR count"), "TIMEOUT");
    cluster.heal(replies)?;
    let count = eventually("it is healed", || Ok(run::<i64>(&mut client, "GET count")?))?;
    assert!(count <= 1);

    nodes.iter().try_for_each(|&node| cluster.kill(node))?;
    // The first attempt may go out before the proxy has noticed that its stream is broken.
    assert_eq!(error_code(&mut client, "GET count"), "TRYAGAIN");
    assert_eq!(error_code(&mut client, "INCRBY count 100"), "TRYAGAIN");
    nodes.iter().try_for_each(|&node| cluster.restart(node))?;
    assert_eq!(eventually("they are back", || Ok(run::<i64>(&mut client, "GET count")?))?, count);
    Ok(())
}

#[test]
fn a_retry_after_a_lost_reply_and_a_failover_gets_the_first_reply() -> Result<()> {
    let cluster = Fixture::start(&[])?;
    let leader = cluster.settled_leader()?;
    let (mut client, mut witness) = (cluster.connect(0)?, cluster.connect(1)?);
    run::<()>(&mut client, "SET count 0")?;

    let _lasting = cluster.cut(&[(leader, Member::new(Role::Proxy, 0))])?;
    client.send_packed_command(&redis::cmd("INCR").arg("count").get_packed_command())?;
    wait_until("it has committed", || Ok(run::<i64>(&mut witness, "GET count")? == 1))?;
    run::<()>(&mut witness, "INCRBY count 10")?;
    cluster.kill(leader)?;

    assert_eq!(client.recv_response()?, redis::Value::Int(1));
    assert_eq!(run::<i64>(&mut client, "GET count")?, 11);
    Ok(())
}

#[test]
fn a_retried_pipeline_reads_in_its_order_though_its_reads_were_not_logged() -> Result<()> {
    let cluster = Fixture::start(&[])?;
    let leader = cluster.settled_leader()?;
    let (mut client, mut witness) = (cluster.connect(0)?, cluster.connect(1)?);
    let old = "x".repeat(100_000);
    run::<()>(&mut client, &format!("MSET count 0 big {old}"))?;
    // Small batches have a link of their own, which could not be opened after the cut.
    run::<()>(&mut client, "GET count")?;

    let _lasting = cluster.cut(&[(leader, Member::new(Role::Proxy, 0))])?;
    let mut pipeline = redis::pipe();
    pipeline.get("count").incr("count", 1).get("big").set("big", "new").get("big").get("count");
    client.send_packed_command(&pipeline.get_packed_pipeline())?;
    wait_until("it has committed", || Ok(run::<i64>(&mut witness, "GET count")? == 1))?;
    run::<()>(&mut witness, "INCRBY count 10")?;
    cluster.kill(leader)?;

    let mut next = || anyhow::Ok(redis::from_redis_value::<String>(client.recv_response()?)?);
    for expected in ["0", "1", &old, "OK", "new", "11"] {
        assert!(next()? == expected, "expected {expected:.8}");
    }
    Ok(())
}

#[test]
fn a_command_that_one_entry_cannot_hold_is_refused_and_changes_nothing() -> Result<()> {
    let cluster = Fixture::start(&[])?;
    // The limit is 1 MiB with this.
    cluster.plant(&Member::of_role(Role::Node), "small-entries")?;
    let mut client = cluster.connect(0)?;
    let value = "x".repeat(600_000);
    run::<()>(&mut client, &format!("SET big {value}"))?;
    // Only a message that somebody wants is logged.
    let mut listener = cluster.connect(0)?;
    let mut subscriber = listener.as_pubsub();
    subscriber.subscribe("c")?;
    for line in [
        format!("MSET a {value} b {value}"),
        format!("GETSET big {value}"),
        format!("EVAL redis.call('publish','c',ARGV[1]);redis.call('set','a',ARGV[1]) 0 {value}"),
    ] {
        let error = run::<()>(&mut client, &line).unwrap_err().to_string();
        assert!(error.contains("one log entry; nothing was changed"), "{line:.20}: {error}");
    }
    assert_eq!(run::<usize>(&mut client, "DBSIZE")?, 1);
    assert_eq!(run::<usize>(&mut client, "EXISTS a b")?, 0);
    cluster.expect_equal_replicas(TENANT)
}

#[test]
fn a_long_command_is_waited_for_unless_its_leader_freezes() -> Result<()> {
    let cluster = Fixture::start(&[(Role::Proxy, "--command-timeout=3s")])?;
    let leader = cluster.settled_leader()?;
    let (mut client, mut behind) = (cluster.connect(0)?, cluster.connect(1)?);
    let endless = redis::cmd("EVAL").arg("while true do end").arg(0).get_packed_command();
    client.send_packed_command(&endless)?;
    assert_eq!(run::<i64>(&mut behind, "INCR count")?, 1);
    assert_eq!(client.recv_response()?.extract_error().unwrap_err().code(), Some("ERR"));

    client.send_packed_command(&endless)?;
    cluster.pause(leader);
    assert_eq!(run::<i64>(&mut behind, "INCR count")?, 2);
    assert_eq!(client.recv_response()?.extract_error().unwrap_err().code(), Some("ERR"));
    Ok(())
}

#[test]
fn a_leader_that_can_send_but_not_hear_is_replaced() -> Result<()> {
    let cluster = Fixture::start(&[])?;
    let leader = cluster.settled_leader()?;
    let _lasting = cluster.cut(&[(leader.next(1), leader), (leader.next(2), leader)])?;
    assert_eq!(run::<i64>(&mut cluster.connect(0)?, "INCR count")?, 1);
    Ok(())
}

#[test]
fn a_zone_that_returns_has_lost_nothing_and_forces_no_election() -> Result<()> {
    let cluster = Fixture::start(&[])?;
    let leader = cluster.settled_leader()?;
    let zone = leader.zone();
    let mut client = cluster.connect(leader.next(1).zone())?;
    run::<()>(&mut client, "SET count 0")?;
    let cut = cluster.cut(&around(&Member::in_zone(zone)))?;

    // By the time that it is suspected, its replicas have had several election timeouts.
    let mut count = 0;
    let before = eventually("the others have moved on", || {
        count = run(&mut client, "INCR count")?;
        let status = cluster.admin(leader.next(1).zone()).status()?;
        ensure!(status.nodes[zone].state != roost_api::State::Live && status.meta_leader.is_some());
        ensure!(status.tenants[0].partitions[0].leader.is_some());
        Ok(status)
    })?;
    // Otherwise the one that returns is soon handed its leadership back.
    let partition = &before.tenants[0].partitions[0];
    let admin = cluster.admin(leader.next(1).zone());
    let heir = partition.leader.as_deref();
    eventually("the new leader is preferred", || {
        Ok(admin.prefer_leader(partition.id, heir.unwrap_or_default())?)
    })?;
    cluster.heal(cut)?;
    let after = cluster.settle()?;

    let leadership = |status: &roost_api::Status| {
        let partition = &status.tenants[0].partitions[0];
        (status.meta_leader.clone(), partition.leader.clone(), partition.term)
    };
    assert_eq!(leadership(&after), leadership(&before));
    assert_eq!(run::<i64>(&mut cluster.connect(zone)?, "GET count")?, count);
    cluster.expect_equal_replicas(TENANT)
}

#[test]
fn distant_zones_hold_no_election_after_a_pause_in_writing() -> Result<()> {
    let _machine = MACHINE.lock();
    let cluster = Fixture::start(&[])?;
    let leader = cluster.settled_leader()?;
    let links = Vec::from_iter((0..ZONES).flat_map(|zone| around(&Member::in_zone(zone))));
    let links = Vec::from_iter(BTreeSet::from_iter(links));
    let _lasting = cluster.disturb(&links, Trouble::Delayed(Duration::from_millis(100)))?;
    let mut client = cluster.connect(leader.zone())?;
    let term = || anyhow::Ok(cluster.admin(0).tenant(TENANT)?.partitions[0].term);

    let before = term()?;
    // Shorter and longer than a lease, and than the time that a group takes to fall asleep.
    for (count, pause_ms) in (1..).zip([0, 700, 1500, 3000, 6000]) {
        std::thread::sleep(Duration::from_millis(pause_ms));
        assert_eq!(run::<i64>(&mut client, "INCR count")?, count);
    }
    cluster.expect_equal_replicas(TENANT)?;
    assert_eq!(term()?, before);
    Ok(())
}
