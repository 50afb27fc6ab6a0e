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
fn a_clone_of_a_running_member_takes_no_part_and_stops() -> Result<()> {
    let cluster = Fixture::start(&[])?;
    let leader = cluster.settled_leader()?;
    let members = || {
        let status = cluster.settle()?;
        let members = status.nodes.into_iter().chain(status.metas);
        anyhow::Ok(Vec::from_iter(members.map(|it| (it.id, it.address))))
    };
    let before = members()?;
    let mut client = cluster.connect(0)?;
    let mut count = 0;
    for original in [leader, Member::new(Role::Meta, 1)] {
        let mut clone = cluster.start_clone(original)?;
        wait_until("the clone has stopped", || {
            count += 1;
            assert_eq!(run::<i64>(&mut client, "INCR count")?, count);
            Ok(clone.poll_exit().is_some())
        })?;
        assert!(clone.last_log_line().contains("a copy of"), "{}", clone.last_log_line());
    }
    assert_eq!(members()?, before);
    cluster.expect_equal_replicas(TENANT)
}

#[test]
fn a_member_that_was_told_of_only_one_meta_member_is_rebuilt_without_that() -> Result<()> {
    let cluster = Fixture::start(&[])?;
    run::<()>(&mut cluster.connect(0)?, "SET key value")?;
    let first = Member::new(Role::Meta, 0);
    // The meta member is told only of itself.
    for member in [first, Member::new(Role::Node, 0)] {
        let id = cluster.id_of(member)?;
        cluster.terminate(member)?;
        let mut process = cluster.process(member);
        let at = 1 + process.argv.iter().position(|it| it == "--join").context("no --join")?;
        process.argv[at] = process.argv[at].split(',').next().unwrap_or_default().into();
        drop(process);
        cluster.expect_alarm(member);
        std::fs::remove_dir_all(cluster.dir(member).join("log"))?;

        let is_node = member.role() == Role::Node;
        is_node.then(|| cluster.kill(first)).transpose()?;
        cluster.restart(member)?;
        wait_until("it has a new id", || Ok(cluster.id_of(member)? != id))?;
        wait_until(
            "it has its replica",
            || Ok(cluster.status()?.tenants[0].partitions[0].healthy),
        )?;
        is_node.then(|| cluster.restart(first)).transpose()?;
        cluster.settle()?;
        cluster.expect_equal_replicas(TENANT)?;
    }
    Ok(())
}
