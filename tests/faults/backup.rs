//! Backups that are under way while their tenant splits and every member fails.

use std::path::Path;
use std::process::Stdio;

use anyhow::{Context, Result, ensure};
use roost_api::{NewSchedule, TenantChange};
use roost_chaos::cluster::{Member, PASSWORD, Role, ZONES};
use roost_chaos::{client, eventually, wait_until};

use crate::support::{Fixture, TENANT, run};

const KEYS: u64 = 96;

/// A node sends the first piece of a dump, and then nothing for days.
const CRAWL: &str = "--copy-rate=1B";

fn value(key: u64) -> Vec<u8> {
    let mut rng = fastrand::Rng::with_seed(key);
    (0..8000).map(|_| rng.u8(..)).collect()
}

fn folders(location: &Path) -> Result<Vec<String>> {
    let entries = std::fs::read_dir(location)?;
    entries.map(|entry| Ok(entry?.file_name().to_string_lossy().into())).collect()
}

/// Returns the backup's name once it has some of its data.
fn wait_for_data(location: &Path) -> Result<String> {
    eventually("a backup has begun", || {
        let name = folders(location)?.pop().context("there is no folder")?;
        ensure!(location.join(&name).join("part-00000.rdb.lz4.tmp").metadata()?.len() > 100_000);
        Ok(name)
    })
}

fn expect_whole(cluster: &Fixture, tenant: &str, location: &Path) -> Result<()> {
    let output = cluster.command(0, &["restore", tenant]).arg("--from").arg(location).output()?;
    ensure!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    let password = TenantChange { password: Some(PASSWORD.into()), ..TenantChange::default() };
    cluster.admin(0).change_tenant(tenant, &password)?;
    let mut client = client::connect(cluster.proxy(0), tenant, PASSWORD)?;
    assert_eq!(run::<u64>(&mut client, "DBSIZE")?, KEYS);
    for key in 0..KEYS {
        assert!(run::<Vec<u8>>(&mut client, &format!("GET key:{key}"))? == value(key), "{key}");
    }
    Ok(())
}

#[test]
fn backups_taken_during_failovers_and_a_split_restore_whole() -> Result<()> {
    let cluster = Fixture::start(&[(Role::Node, CRAWL)])?;
    let sharded = TenantChange { sharded: Some(true), ..TenantChange::default() };
    cluster.admin(0).change_tenant(TENANT, &sharded)?;
    let mut client = cluster.connect(0)?;
    for key in 0..KEYS {
        redis::cmd("SET").arg(format!("key:{key}")).arg(value(key)).exec(&mut client)?;
    }

    let [manual, scheduled] = ["manual", "scheduled"].map(|name| cluster.root.join(name));
    let mut backup = cluster.command(0, &["backup", TENANT]);
    backup.arg("--to").arg(&manual);
    let backup = backup.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn()?;
    wait_for_data(&manual)?;
    let to = scheduled.display().to_string();
    cluster
        .admin(0)
        .schedule_backups(TENANT, &NewSchedule { to, every_ms: 86_400_000, keep: 1 })?;
    let abandoned =
        eventually("the schedule has begun", || folders(&scheduled)?.pop().context("no"))?;

    let split = TenantChange { partitions: Some(4), ..TenantChange::default() };
    cluster.admin(0).change_tenant(TENANT, &split)?;
    wait_until("it has split", || Ok(cluster.admin(0).tenant(TENANT)?.partitions.len() == 4))?;
    cluster.settle()?;
    for role in [Role::Meta, Role::Node] {
        for member in (0..ZONES).map(|zone| Member::new(role, zone)) {
            cluster.kill(member)?;
            cluster.process(member).argv.retain(|argument| argument != CRAWL);
            cluster.restart(member)?;
            cluster.settle()?;
        }
    }

    let output = backup.wait_with_output()?;
    let said = String::from_utf8_lossy(&output.stderr);
    ensure!(output.status.success() && said.contains("starting again"), "{said}");
    let parts = folders(&manual.join(&folders(&manual)?[0]))?;
    assert_eq!(parts.len(), 5, "four parts and a manifest: {parts:?}");
    expect_whole(&cluster, "from-manual", &manual)?;

    let good = eventually("a new meta leader has taken the backup", || {
        cluster.admin(0).backup_status()?.schedules.remove(0).last_good.context("not yet")
    })?;
    assert_ne!(good, abandoned);
    wait_until("only the good backup is left", || Ok(folders(&scheduled)? == [good.clone()]))?;
    expect_whole(&cluster, "from-scheduled", &scheduled)
}
