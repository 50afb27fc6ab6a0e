//! Members that come back without what they had acknowledged.

use anyhow::{Context, Result};
use roost_chaos::cluster::{Member, Role};
use roost_chaos::{Forgetting, eventually, wait_until};

use crate::support::{Fixture, IMPATIENT, TENANT, error_code, run};

#[test]
fn a_node_that_forgot_a_write_cannot_elect_one_that_never_had_it_and_is_rebuilt() -> Result<()> {
    for how in [Forgetting::OldCopy, Forgetting::LostLogEnd] {
        let cluster = Fixture::start(&[IMPATIENT])?;
        let leader = cluster.settled_leader()?;
        let (forgetful, laggard) = (leader.next(1), leader.next(2));
        let id = cluster.id_of(forgetful)?;
        let mut client = cluster.connect(0)?;
        eventually("the first write", || Ok(run::<()>(&mut client, "SET key old")?))?;
        let moment = cluster.remember(forgetful, how)?;

        cluster.kill(laggard)?;
        eventually("two nodes have it", || Ok(run::<()>(&mut client, "SET key new")?))?;
        // It is the meta group that remembers how far the node came.
        let applied = || {
            let logs = cluster.admin(0).tenant(TENANT)?.partitions.remove(0).logs;
            Ok::<_, anyhow::Error>(
                logs.iter().find(|it| it.node == forgetful.name()).context("no log")?.applied,
            )
        };
        let before = applied()?;
        wait_until("it has reported since", || {
            let _ = run::<()>(&mut client, "INCR filler");
            Ok(applied()? > before + 20)
        })?;
        [leader, forgetful].into_iter().try_for_each(|node| cluster.kill(node))?;
        cluster.take_back(forgetful, &moment)?;
        [forgetful, laggard].into_iter().try_for_each(|node| cluster.restart(node))?;

        wait_until("it knows", || Ok(cluster.log_of(forgetful)?.contains("will be rebuilt")))?;
        for _ in 0..3 {
            assert_eq!(error_code(&mut client, "GET key"), "TRYAGAIN", "{how:?}");
        }
        cluster.restart(leader)?;
        let read = || Ok(run::<String>(&mut client, "GET key")?);
        assert_eq!(eventually("the leader is back", read)?, "new");
        cluster.await_replacement(forgetful, &id)?;
    }
    Ok(())
}

#[test]
fn a_meta_member_that_forgot_a_change_cannot_undo_it_and_is_rebuilt() -> Result<()> {
    for how in [Forgetting::OldCopy, Forgetting::LostLogEnd] {
        let cluster = Fixture::start(&[])?;
        let leader = cluster.named(&cluster.settle()?.meta_leader.context("a meta leader")?)?;
        let (forgetful, laggard) = (leader.next(1), leader.next(2));
        let id = cluster.id_of(forgetful)?;
        let moment = cluster.remember(forgetful, how)?;

        // A peer knows of the start that the copy lacks.
        cluster.kill(forgetful)?;
        cluster.restart(forgetful)?;
        cluster.settle()?;
        cluster.pause(laggard);
        eventually("two members have it", || {
            Ok(cluster.admin(leader.zone()).create_pool("new", 3)?)
        })?;
        [leader, forgetful].into_iter().try_for_each(|meta| cluster.kill(meta))?;
        cluster.take_back(forgetful, &moment)?;
        cluster.restart(forgetful)?;
        cluster.resume(laggard);

        wait_until("it knows", || Ok(cluster.log_of(forgetful)?.contains("will be rebuilt")))?;
        cluster.restart(leader)?;
        cluster.await_replacement(forgetful, &id)?;
        assert!(cluster.settle()?.pools.iter().any(|pool| pool.name == "new"), "{how:?}");
    }
    Ok(())
}

#[test]
fn a_clone_of_a_running_node_takes_no_part() -> Result<()> {
    let cluster = Fixture::start(&[])?;
    let leader = cluster.settled_leader()?;
    let before = cluster.settle()?.nodes;
    let mut client = cluster.connect(0)?;
    let clone = cluster.start_clone(leader)?;

    let mut count = 0;
    wait_until("the clone has been turned away", || {
        count += 1;
        assert_eq!(run::<i64>(&mut client, "INCR count")?, count);
        Ok(std::fs::read_to_string(&clone.log)?.contains("a copy of this directory is in use"))
    })?;
    let after = cluster.settle()?.nodes;
    let identity = |it: &roost_admin::MemberStatus| (it.id.clone(), it.address.clone());
    assert!(before.iter().map(identity).eq(after.iter().map(identity)));
    assert_eq!(run::<i64>(&mut client, "GET count")?, count);
    cluster.expect_equal_replicas(TENANT)?;
    cluster.expect_running(Member::new(Role::Node, leader.zone()))
}
