//! Snapshots under a cap on their rate.

use std::sync::atomic::Ordering;
use std::time::Duration;

use roost_proto::raft::Applied;
use roost_runtime::time::Instant;

use super::cluster::{Cluster, KEEP_ALL, throughout, wait_for};
use crate::LEASE;

/// In effect, a snapshot that waits until the cap is lifted.
const CRAWL: u64 = 1;

fn with_data(processes: usize, groups: usize, retention_bytes: u64, bytes: usize) -> Cluster {
    let cluster = Cluster::new(processes, retention_bytes);
    for group in 0..groups {
        cluster.found(group, &[0]);
        cluster.commit(group, vec![7; bytes]);
    }
    cluster
}

fn exports(cluster: &Cluster, groups: usize) -> usize {
    (0..groups).map(|group| cluster.machine(0, group).exports.load(Ordering::Relaxed)).sum()
}

#[test]
fn one_cap_covers_all_that_a_host_sends_and_one_all_that_it_receives() {
    for capped in [0, 1] {
        let cluster = with_data(2, 3, KEEP_ALL, 20_000);
        cluster.at(capped).host.set_copy_rate(50_000);
        let began = Instant::now();
        (0..3).for_each(|group| _ = cluster.start_replica(1, group, Applied::default()));
        wait_for(|| (0..3).filter(|&group| cluster.move_toward(group, &[0, 1])).count() == 3);
        assert!(began.elapsed() > Duration::from_secs(1));
    }
}

#[test]
fn a_busy_receiver_costs_no_export_and_holds_up_no_other_receiver() {
    let cluster = with_data(3, 7, KEEP_ALL, 2000);
    cluster.at(1).host.set_copy_rate(CRAWL);
    let replicas: Vec<_> =
        (0..6).map(|group| cluster.start_replica(1, group, Applied::default())).collect();
    let moved = || (0..6).filter(|&group| cluster.move_toward(group, &[0, 1])).count();
    wait_for(|| moved() == 0 && exports(&cluster, 6) == 4);

    cluster.start_replica(2, 6, Applied::default());
    wait_for(|| cluster.move_toward(6, &[0, 2]));
    assert_eq!(exports(&cluster, 6), 4);
    cluster.at(1).host.set_copy_rate(0);
    wait_for(|| moved() == 6);
    assert_eq!(exports(&cluster, 6), 6);
    wait_for(|| replicas.iter().all(|replica| replica.progress().received_bytes == 0));
}

#[test]
fn a_slow_snapshot_is_sent_once_however_much_is_written_meanwhile() {
    let cluster = with_data(2, 1, 256, 10_000);
    cluster.at(1).host.set_copy_rate(2000);
    let newcomer = cluster.start_replica(1, 0, Applied::default());
    wait_for(|| !cluster.move_toward(0, &[0, 1]) && newcomer.progress().received_bytes > 0);
    cluster.at(1).host.set_copy_rate(CRAWL);
    throughout(LEASE * 4, || _ = cluster.commit(0, "filler"));
    let written = cluster.at(0).group(0).progress().last_index;

    cluster.at(1).host.set_copy_rate(0);
    wait_for(|| cluster.move_toward(0, &[0, 1]));
    assert_eq!(exports(&cluster, 1), 1);
    wait_for(|| cluster.at(cluster.commit(0, "more")).group(0).progress().purged_index >= written);
}
