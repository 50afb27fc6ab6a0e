//! Members of different releases in one cluster.

use anyhow::Result;
use roost_chaos::cluster::{Member, Role};
use roost_chaos::wait_until;
use roost_net::format::FORMAT;

use crate::support::{Fixture, TENANT, run};

const NEXT: u32 = FORMAT + 1;

fn restart_with(cluster: &Fixture, member: Member, newest_format: u32) -> Result<()> {
    cluster.terminate(member)?;
    cluster.install(member, newest_format);
    cluster.restart(member)
}

fn stamped_format(cluster: &Fixture, member: Member) -> Result<u32> {
    let stamp = std::fs::read(cluster.dir(member).join("stamp.json"))?;
    let stamp: serde_json::Value = serde_json::from_slice(&stamp)?;
    Ok(serde_json::from_value(stamp["format"].clone())?)
}

fn say(cluster: &Fixture, arguments: &[&str]) -> Result<String> {
    Ok(String::from_utf8(cluster.command(0, arguments).output()?.stdout)?)
}

#[test]
fn a_held_format_allows_a_rollback_and_a_raised_one_refuses_it() -> Result<()> {
    let cluster = Fixture::start(&[])?;
    run::<()>(&mut cluster.connect(0)?, "SET key value")?;
    assert_eq!(say(&cluster, &["format", "hold"])?, format!("Format {FORMAT}, held.\n"));
    Member::all().try_for_each(|member| restart_with(&cluster, member, NEXT))?;
    wait_until("all have upgraded", || Ok(cluster.settle()?.format.supported == NEXT))?;
    let status = say(&cluster, &["status"])?;
    assert!(status.contains(&format!("Format {FORMAT}, held. Every member supports {NEXT}")));
    assert_eq!(
        status.matches(env!("CARGO_PKG_VERSION")).count(),
        Member::all().count(),
        "{status}"
    );

    let zone = Member::in_zone(1);
    zone.iter().try_for_each(|&member| restart_with(&cluster, member, FORMAT))?;
    wait_until("a zone has gone back", || Ok(cluster.settle()?.format.supported == FORMAT))?;
    assert_eq!(say(&cluster, &["format", "raise"])?, format!("Format {FORMAT}.\n"));
    for member in Member::all() {
        assert_eq!(stamped_format(&cluster, member)?, FORMAT);
    }

    zone.iter().try_for_each(|&member| restart_with(&cluster, member, NEXT))?;
    for member in Member::all() {
        wait_until("it is stamped", || Ok(stamped_format(&cluster, member)? == NEXT))?;
    }
    for member in zone {
        restart_with(&cluster, member, FORMAT)?;
        let refusal = cluster.expect_stop(member)?;
        assert!(refusal.contains(&format!("stamp.json has format {NEXT}")), "{refusal}");
        cluster.install(member, NEXT);
        cluster.restart(member)?;
    }
    assert_eq!(run::<String>(&mut cluster.connect(1)?, "GET key")?, "value");
    cluster.expect_equal_replicas(TENANT)
}

#[test]
fn a_member_that_goes_back_before_it_hears_of_the_new_format_stops_at_the_first_message()
-> Result<()> {
    let cluster = Fixture::start(&[])?;
    cluster.admin(0).hold_format(true)?;
    Member::all().try_for_each(|member| restart_with(&cluster, member, NEXT))?;
    wait_until("all have upgraded", || Ok(cluster.settle()?.format.supported == NEXT))?;
    let zone = Member::in_zone(1);
    zone.iter().try_for_each(|&member| cluster.terminate(member))?;
    wait_until(
        "the format has risen",
        || Ok(cluster.admin(0).hold_format(false)?.current == NEXT),
    )?;

    // Only its peers can tell the node.
    let _lasting = cluster.cut_from(Member::new(Role::Node, 1), Role::Meta)?;
    for member in zone {
        cluster.install(member, FORMAT);
        cluster.restart(member)?;
        let refusal = cluster.expect_stop(member)?;
        assert!(refusal.contains(&format!("has format {NEXT}")), "{refusal}");
        assert_eq!(stamped_format(&cluster, member)?, FORMAT);
    }
    Ok(())
}
