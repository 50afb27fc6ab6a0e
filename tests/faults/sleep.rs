//! Groups that are asleep when a client or a fault comes.

use anyhow::{Context, Result, ensure};
use roost_chaos::cluster::{Member, Role, around};
use roost_chaos::{eventually, wait_until};

use crate::support::{Fixture, IMPATIENT, TENANT, error_code, run};

const LOG_SLEEP: (Role, &str) = (Role::Node, "--log=roost=info,roost_raft=debug");

/// Writes a key, and returns the leader once all three replicas sleep.
fn fall_asleep(cluster: &Fixture) -> Result<Member> {
    let mut client = cluster.connect(0)?;
    eventually("the first write", || Ok(run::<()>(&mut client, "SET key 1")?))?;
    eventually("the group sleeps", || {
        let leader = cluster.settled_leader()?;
        for node in Member::of_role(Role::Node) {
            let log = cluster.log_of(node)?;
            ensure!(log.rfind("fell asleep") > log.rfind("woke up"));
        }
        Ok(leader)
    })
}

fn term(cluster: &Fixture) -> Result<u64> {
    let status = cluster.settle()?;
    Ok(status.tenants.iter().find(|it| it.name == TENANT).context("no tenant")?.partitions[0].term)
}

/// Runs `fault`, then waits until a node other than `leader` leads, with no client to prompt it.
fn expect_failover(
    cluster: &Fixture,
    leader: Member,
    fault: impl FnOnce() -> Result<()>,
) -> Result<()> {
    let terms_led = || -> Result<usize> {
        let logs = [1, 2].map(|steps| cluster.log_of(leader.next(steps)));
        logs.into_iter().map(|log| Ok(log?.matches("leading").count())).sum()
    };
    let before = terms_led()?;
    fault()?;
    wait_until("another node leads", || Ok(terms_led()? > before))
}

#[test]
fn a_sleeping_group_wakes_with_no_election() -> Result<()> {
    let _alone = crate::support::MACHINE.lock();
    let cluster = Fixture::start(&[LOG_SLEEP])?;
    fall_asleep(&cluster)?;
    let before = term(&cluster)?;
    let mut client = cluster.connect(1)?;
    assert_eq!(run::<i64>(&mut client, "GET key")?, 1);
    assert_eq!(run::<i64>(&mut client, "INCR key")?, 2);
    assert_eq!(term(&cluster)?, before);
    cluster.expect_equal_replicas(TENANT)
}

#[test]
fn a_sleeping_group_fails_over_with_the_meta_group_dead() -> Result<()> {
    let cluster = Fixture::start(&[LOG_SLEEP])?;
    let leader = fall_asleep(&cluster)?;
    Member::of_role(Role::Meta).into_iter().try_for_each(|meta| cluster.kill(meta))?;
    expect_failover(&cluster, leader, || cluster.kill(leader))?;
    assert_eq!(run::<i64>(&mut cluster.connect(0)?, "INCR key")?, 2);
    Ok(())
}

#[test]
fn a_sleeping_leader_that_cannot_send_or_cannot_hear_is_replaced() -> Result<()> {
    let cluster = Fixture::start(&[LOG_SLEEP])?;
    for is_deaf in [true, false] {
        let leader = fall_asleep(&cluster)?;
        let link = |other| if is_deaf { (other, leader) } else { (leader, other) };
        let mut cut = None;
        expect_failover(&cluster, leader, || {
            cut = Some(cluster.cut(&[link(leader.next(1)), link(leader.next(2))])?);
            Ok(())
        })?;
        cluster.heal(cut.context("nothing was cut")?)?;
    }
    cluster.expect_equal_replicas(TENANT)
}

#[test]
fn a_sleeping_leader_that_was_frozen_serves_nothing_stale() -> Result<()> {
    let cluster = Fixture::start(&[LOG_SLEEP, IMPATIENT])?;
    let (mut writer, mut reader) = (cluster.connect(0)?, cluster.connect(1)?);
    eventually("the reader's proxy finds the leader", || Ok(run::<()>(&mut reader, "GET key")?))?;
    let leader = fall_asleep(&cluster)?;

    cluster.pause(leader);
    eventually("a new leader commits", || Ok(run::<()>(&mut writer, "SET key 2")?))?;
    // The reader's proxy and the old leader can reach only each other.
    let cut = cluster.cut(&around(&[leader, Member::new(Role::Proxy, 1)]))?;
    cluster.resume(leader);
    assert_eq!(error_code(&mut reader, "GET key"), "TRYAGAIN");
    cluster.heal(cut)?;
    assert_eq!(eventually("it is healed", || Ok(run::<i64>(&mut reader, "GET key")?))?, 2);
    Ok(())
}
