//! Wall clocks that jump, and machines that are suspended.

use anyhow::Result;
use redis::Connection;
use roost_chaos::cluster::{Member, Role, around};
use roost_chaos::{eventually, wait_until};

use crate::support::{Fixture, IMPATIENT, TENANT, error_code, run};

const DAY_MS: i64 = 86_400_000;

fn write_keys_with_a_day_to_live(client: &mut Connection) -> Result<()> {
    let mut pipeline = redis::pipe();
    (0..2000).for_each(|key| _ = pipeline.set_ex(key, 1, 86_400).ignore());
    Ok(pipeline.exec(client)?)
}

fn expect_those_keys(client: &mut Connection) -> Result<()> {
    assert_eq!(redis::cmd("EXISTS").arg(Vec::from_iter(0..2000)).query::<i64>(client)?, 2000);
    assert!((86_000..=86_400).contains(&run::<i64>(client, "TTL 0")?));
    Ok(())
}

#[test]
fn a_zone_whose_clocks_jump_a_month_expires_nothing_and_is_reported() -> Result<()> {
    for jump_ms in [30 * DAY_MS, -30 * DAY_MS] {
        let cluster = Fixture::start(&[])?;
        let leader = cluster.settled_leader()?;
        let zone = Member::in_zone(leader.zone());
        let mut client = cluster.connect(leader.zone())?;
        write_keys_with_a_day_to_live(&mut client)?;

        zone.iter().try_for_each(|&member| cluster.set_clock(member, jump_ms))?;
        let reason = cluster.await_problem(leader, "clock")?;
        assert!(reason.contains("2592000.0 s"), "{reason}");
        expect_those_keys(&mut client)?;
        run::<()>(&mut client, "SET 0 1 EX 86400")?;
        run::<()>(&mut client, "SET brief 1 PX 50")?;
        wait_until("keys still expire", || Ok(!run::<bool>(&mut client, "EXISTS brief")?))?;

        // It starts with the wrong time, too.
        cluster.kill(leader)?;
        cluster.restart(leader)?;
        wait_until("it leads again", || Ok(cluster.settled_leader()? == leader))?;
        expect_those_keys(&mut client)?;

        zone.iter().try_for_each(|&member| cluster.set_clock(member, 0))?;
        cluster.await_mending(leader, "clock")?;
        expect_those_keys(&mut client)?;
    }
    Ok(())
}

#[test]
fn zones_that_start_with_three_different_times_elect_leaders_and_say_so() -> Result<()> {
    let cluster = Fixture::start(&[])?;
    for member in Member::all() {
        cluster.kill(member)?;
        cluster.set_clock(member, member.zone() as i64 * 2000)?;
    }
    Member::all().try_for_each(|member| cluster.restart(member))?;
    eventually("a write", || Ok(run::<()>(&mut cluster.connect(0)?, "SET key value")?))?;
    let reason = cluster.await_problem(Member::new(Role::Node, 0), "clock")?;
    assert!(reason.contains("no time has a majority"), "{reason}");
    Ok(())
}

#[test]
fn a_key_that_was_seen_expired_stays_gone_when_all_clocks_go_back() -> Result<()> {
    let cluster = Fixture::start(&[])?;
    let leader = cluster.settled_leader()?;
    let mut client = cluster.connect(0)?;
    run::<()>(&mut client, "SET key value EX 1000")?;
    let seconds = |client: &mut Connection| anyhow::Ok(run::<(i64, i64)>(client, "TIME")?.0);
    let before = seconds(&mut client)?;

    Member::all().try_for_each(|member| cluster.set_clock(member, 2_000_000))?;
    // It writes nothing but the expiry itself.
    wait_until("it has expired", || Ok(run::<()>(&mut client, "RENAME key key").is_err()))?;
    Member::all().try_for_each(|member| cluster.set_clock(member, 0))?;
    cluster.kill(leader)?;
    cluster.restart(leader)?;
    wait_until("all go by the old time", || {
        Ok(cluster.settle()?.problems.is_empty() && seconds(&mut client)? < before + 1000)
    })?;
    assert!(!run::<bool>(&mut client, "EXISTS key")?);
    cluster.expect_equal_replicas(TENANT)
}

#[test]
fn a_leader_that_was_suspended_serves_nothing_stale() -> Result<()> {
    let cluster = Fixture::start(&[IMPATIENT])?;
    let leader = cluster.settled_leader()?;
    let (mut writer, mut reader) = (cluster.connect(0)?, cluster.connect(1)?);
    eventually("the first write", || Ok(run::<()>(&mut writer, "SET key 1")?))?;
    eventually("the first read", || Ok(run::<()>(&mut reader, "GET key")?))?;

    // The reader's proxy still believes in it, and to its monotonic clock the lease is still good.
    let cut = cluster.suspend(leader, || {
        let cut = cluster.cut(&around(&[leader, Member::new(Role::Proxy, 1)]))?;
        eventually("a new leader commits", || Ok(run::<()>(&mut writer, "SET key 2")?))?;
        reader.send_packed_command(&redis::cmd("GET").arg("key").get_packed_command())?;
        Ok(cut)
    })?;
    assert_eq!(reader.recv_response()?.extract_error().unwrap_err().code(), Some("TRYAGAIN"));
    cluster.heal(cut)?;
    assert_eq!(eventually("it is healed", || Ok(run::<i64>(&mut reader, "GET key")?))?, 2);
    Ok(())
}

#[test]
fn with_quorum_reads_a_leader_that_is_cut_off_answers_no_read_at_all() -> Result<()> {
    let cluster = Fixture::start(&[IMPATIENT, (Role::Node, "--quorum-reads")])?;
    let leader = cluster.settled_leader()?;
    let mut client = cluster.connect(leader.zone())?;
    eventually("the first write", || Ok(run::<()>(&mut client, "SET key 1")?))?;
    assert_eq!(eventually("the first read", || Ok(run::<i64>(&mut client, "GET key")?))?, 1);

    let _lasting = cluster.cut(&around(&Member::in_zone(leader.zone())))?;
    assert_eq!(error_code(&mut client, "GET key"), "TRYAGAIN");
    Ok(())
}
