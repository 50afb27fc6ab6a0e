//! Files that rot, are cut short or go missing.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use redis::Connection;
use roost_chaos::cluster::{Member, PASSWORD, Role};
use roost_chaos::damage::{Harm, files_of_kind, used_bytes};
use roost_chaos::{client, eventually, wait_until};

use crate::support::{Fixture, IMPATIENT, SHORT_LOG, TENANT, run};

const EAGER_SCRUB: (Role, &str) = (Role::Node, "--scrub-interval=1s");

/// Noise, so that it fills files. The last is long enough for a blob file.
fn values() -> impl Iterator<Item = (usize, String)> {
    let mut rng = fastrand::Rng::with_seed(1);
    let lengths = std::iter::repeat_n(800, 300).chain([100_000]);
    lengths.map(move |length| (0..length).map(|_| rng.alphanumeric()).collect()).enumerate()
}

fn fill(client: &mut Connection) -> Result<()> {
    let mut pipeline = redis::pipe();
    values().for_each(|(key, value)| _ = pipeline.set(key, value).ignore());
    eventually("it is filled", || Ok(pipeline.exec(client)?))
}

fn expect_values(client: &mut Connection) -> Result<()> {
    for (key, value) in values() {
        ensure!(
            run::<Option<String>>(client, &format!("GET {key}"))? == Some(value),
            "{key} differs"
        );
    }
    Ok(())
}

fn largest(dir: &Path, kind: &str) -> Result<PathBuf> {
    files_of_kind(dir, kind)?.into_iter().max_by_key(|it| used_bytes(it)).context("no such file")
}

/// Harms the middle of a file.
fn harm(cluster: &Fixture, member: Member, file: &Path, harm: Harm) -> Result<()> {
    cluster.expect_alarm(member);
    harm.apply(file, used_bytes(file) / 2)
}

fn name_of(file: &Path) -> String {
    file.file_name().unwrap_or_default().to_string_lossy().into()
}

/// The replicas that the node has said it erased, at each repair.
fn erased(cluster: &Fixture, node: Member) -> Result<Vec<usize>> {
    let count =
        |line: &str| line.split_once(" replicas are erased")?.0.rsplit(' ').next()?.parse().ok();
    Ok(cluster.log_of(node)?.lines().filter_map(count).collect())
}

#[test]
fn a_node_stays_up_and_fetches_again_what_was_in_a_damaged_data_file() -> Result<()> {
    let cluster = Fixture::start(&[EAGER_SCRUB])?;
    let node = cluster.settled_leader()?;
    let id = cluster.id_of(node)?;
    let mut client = cluster.connect(0)?;
    for (kind, how) in [("sst", Harm::ZeroBlock), ("sst", Harm::FlipBit), ("blob", Harm::FlipBit)] {
        fill(&mut client)?;
        cluster.expect_equal_replicas(TENANT)?;
        // Stopping flushes, so the newest file has the current values.
        cluster.terminate(node)?;
        let newest = files_of_kind(&cluster.dir(node).join("data"), kind)?.pop();
        harm(&cluster, node, &newest.context("no such file")?, how)?;
        let repairs = erased(&cluster, node)?.len();
        cluster.restart(node)?;

        wait_until("it has been found", || Ok(erased(&cluster, node)?.len() > repairs))?;
        expect_values(&mut client)?;
        cluster.await_mending(node, "damage")?;
    }
    assert!(cluster.id_of(node)? == id, "{}", cluster.log_of(node)?);
    Ok(())
}

#[test]
fn a_read_that_meets_damage_is_answered_by_a_peer_and_only_that_files_replicas_go() -> Result<()> {
    for crash in [None, Some("repair-logs-erased")] {
        let cluster = Fixture::start(&[])?;
        let node = cluster.settled_leader()?;
        cluster.create_tenant("other", None)?;
        let mut client = cluster.connect(0)?;
        fill(&mut client)?;
        let log_in = || Ok(client::connect(cluster.proxy(0), "other", PASSWORD)?);
        run::<()>(&mut eventually("it logs in", log_in)?, "SET key value")?;
        cluster.expect_equal_replicas("other")?;
        // Two flushes that overlap are compacted into files of 32 KiB.
        cluster.plant(&[node], "small-files")?;
        fill(&mut client)?;
        cluster.expect_equal_replicas(TENANT)?;
        cluster.terminate(node)?;
        cluster.restart(node)?;
        let file = eventually("it has been compacted", || {
            let mut files = files_of_kind(&cluster.dir(node), "sst")?;
            ensure!(files.len() > 4 && files.iter().all(|file| used_bytes(file) < 100_000));
            // They are numbered in the order of their keys, so this has only the first tenant's.
            Ok(files.remove(files.len() / 2))
        })?;
        wait_until("it leads again", || Ok(cluster.settled_leader()? == node))?;

        crash.map_or(Ok(()), |step| cluster.doom(node, step))?;
        harm(&cluster, node, &file, Harm::ZeroBlock)?;
        expect_values(&mut client)?;
        if let Some(step) = crash {
            assert!(cluster.expect_stop(node)?.contains(step));
            cluster.cut_power(&[node], &mut fastrand::Rng::with_seed(1))?;
            cluster.restart(node)?;
        }
        // A check reads all of it.
        wait_until("the file is gone", || {
            Ok(cluster.admin(0).check(TENANT).is_ok() && !file.exists())
        })?;
        let reason = cluster.await_mending(node, "damage")?;
        assert!(reason.contains(&name_of(&file)), "{reason}");
        assert_eq!(erased(&cluster, node)?, [1]);
        cluster.expect_equal_replicas("other")?;
    }
    Ok(())
}

#[test]
fn a_member_with_a_damaged_log_or_manifest_is_rebuilt_from_its_peers() -> Result<()> {
    let cluster = Fixture::start(&[])?;
    let mut client = cluster.connect(0)?;
    fill(&mut client)?;
    for (role, kind, how) in [
        (Role::Node, "raftlog", Harm::Truncate),
        (Role::Node, "raftlog", Harm::Delete),
        (Role::Node, "MANIFEST", Harm::FlipBit),
        (Role::Node, "CURRENT", Harm::Delete),
        (Role::Node, "sst", Harm::Truncate),
        (Role::Meta, "raftlog", Harm::FlipBit),
    ] {
        let member = Member::new(role, 1);
        let id = cluster.id_of(member)?;
        cluster.terminate(member)?;
        let file = largest(&cluster.dir(member), kind)?;
        harm(&cluster, member, &file, how)?;
        cluster.restart(member)?;

        cluster.await_replacement(member, &id).with_context(|| format!("{kind}, {how:?}"))?;
        let reason = cluster.await_problem(member, "damage")?;
        assert!(reason.contains(&*cluster.dir(member).to_string_lossy()), "{reason}");
        expect_values(&mut client)?;
    }
    Ok(())
}

#[test]
fn the_scrub_finds_damage_in_a_running_nodes_log() -> Result<()> {
    let cluster = Fixture::start(&[EAGER_SCRUB])?;
    let node = cluster.settled_leader()?;
    let id = cluster.id_of(node)?;
    let mut client = cluster.connect(0)?;
    fill(&mut client)?;
    let file = largest(&cluster.dir(node), "raftlog")?;
    harm(&cluster, node, &file, Harm::FlipBit)?;

    cluster.await_replacement(node, &id)?;
    assert!(cluster.await_problem(node, "damage")?.contains(&name_of(&file)));
    wait_until("it has been scrubbed", || {
        Ok(cluster
            .status()?
            .nodes
            .iter()
            .all(|it| it.scrub.is_some_and(|it| it.covered_ms.is_some())))
    })?;
    expect_values(&mut client)
}

#[test]
fn a_damaged_small_file_costs_nothing() -> Result<()> {
    let cluster = Fixture::start(&[])?;
    run::<()>(&mut cluster.connect(0)?, "SET key value")?;
    let node = cluster.settled_leader()?;
    let id = cluster.id_of(node)?;
    for kind in ["stamp.json", "stamp-copy.json", "map", "peers", "log-end", "scrub"] {
        let file = eventually(kind, || largest(&cluster.dir(node), kind))?;
        cluster.terminate(node)?;
        Harm::ZeroBlock.apply(&file, 0)?;
        cluster.restart(node)?;
        cluster.settle().context(kind)?;
        cluster.expect_equal_replicas(TENANT)?;
    }
    assert_eq!(cluster.id_of(node)?, id);
    cluster.expect_no_false_alarm()
}

#[test]
fn with_damage_on_a_majority_a_partition_gives_errors_and_its_files_are_kept() -> Result<()> {
    for kind in ["raftlog", "sst"] {
        let cluster = Fixture::start(&[IMPATIENT, EAGER_SCRUB])?;
        let leader = cluster.settled_leader()?;
        let damaged = [leader, leader.next(1)];
        let laggard = leader.next(2);
        let mut client = cluster.connect(0)?;
        eventually("the first write", || Ok(run::<()>(&mut client, "SET 150 old")?))?;
        cluster.expect_equal_replicas(TENANT)?;
        cluster.kill(laggard)?;
        fill(&mut client)?;

        let mut originals = Vec::new();
        damaged.iter().try_for_each(|&node| cluster.terminate(node))?;
        for node in damaged {
            let file = largest(&cluster.dir(node), kind)?;
            originals.push(file.clone());
            harm(&cluster, node, &file, Harm::ZeroBlock)?;
            // Without it, a scrub begins at once.
            let _ = std::fs::remove_file(cluster.dir(node).join("scrub"));
        }
        Member::of_role(Role::Node).into_iter().try_for_each(|node| cluster.restart(node))?;

        let mut errors = 0;
        let mut values = Vec::from_iter(values()).into_iter().cycle().step_by(37);
        wait_until("both have told of it, and reads fail", || {
            let (key, value) = values.next().context("a value")?;
            match run::<Option<String>>(&mut client, &format!("GET {key}")) {
                Ok(found) => assert!(found == Some(value), "{key} is wrong"),
                Err(error) => errors += usize::from(error.code() == Some("TRYAGAIN")),
            }
            let problems = cluster.status()?.problems;
            let has_told = |node: &Member| problems.iter().any(|it| it.member == node.name());
            Ok(errors >= 5 && damaged.iter().all(has_told))
        })
        .context(kind)?;
        assert!(originals.iter().all(|file| file.exists()));
    }
    Ok(())
}

#[test]
fn a_snapshot_that_is_damaged_before_its_install_ends_is_not_taken_for_whole() -> Result<()> {
    let cluster = Fixture::start(&[SHORT_LOG])?;
    let node = cluster.settled_leader()?.next(1);
    let mut client = cluster.connect(0)?;
    for how in [Harm::Delete, Harm::Truncate] {
        let id = cluster.id_of(node)?;
        cluster.terminate(node)?;
        fill(&mut client)?;
        cluster.outrun_the_log(&mut client)?;
        cluster.doom(node, "snapshot-cleared")?;
        cluster.restart(node)?;
        cluster.expect_stop(node)?;
        cluster.make_durable(node)?;
        cluster.doom(node, "nothing")?;

        harm(&cluster, node, &largest(&cluster.dir(node).join("snapshots"), "sst")?, how)?;
        cluster.restart(node)?;
        cluster.await_replacement(node, &id)?;
    }
    Ok(())
}
