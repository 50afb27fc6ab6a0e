//! Answers that a real node gives only on rare schedules, in a chosen order.

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use roost_proto::cluster::{self, ClusterMap};
use roost_proto::node::{CheckRequest, Checksum, ChildPartition, Moved, Working};
use roost_proto::{GroupId, MemberId, TenantId};
use roost_redis::table::Command;

use super::*;

#[derive(Default)]
struct Script {
    /// For the batches that have commands. The last one repeats.
    outcomes: Vec<Outcome>,
    sent: Mutex<Vec<Batch>>,
    probes: Mutex<usize>,
    /// If present, it answers only questions for its progress, with these CPU times. The last one repeats.
    cpu_times_ns: Mutex<Option<Vec<u64>>>,
}

impl Nodes for Script {
    fn execute(&self, _: MemberId, batch: Batch) -> BoxFuture<'_, Outcome> {
        if let Some(times) = &mut *self.cpu_times_ns.lock() {
            if batch.purpose.is_none() {
                return std::future::pending().boxed();
            }
            let cpu_time_ns = if times.len() > 1 { times.remove(0) } else { times[0] };
            return std::future::ready(Outcome::Working(Working { cpu_time_ns })).boxed();
        }
        let mut sent = self.sent.lock();
        let mut outcome = Outcome::acknowledged();
        if batch.commands.is_empty() {
            *self.probes.lock() += 1;
        } else {
            outcome = self.outcomes[sent.len().min(self.outcomes.len() - 1)].clone();
            sent.push(batch);
        }
        std::future::ready(outcome).boxed()
    }

    fn check(
        &self,
        _: MemberId,
        _: CheckRequest,
    ) -> BoxFuture<'_, Result<Checksum, tonic::Status>> {
        std::future::pending().boxed()
    }

    fn dump(
        &self,
        _: MemberId,
        _: roost_proto::backup::DumpRequest,
    ) -> BoxFuture<'_, Result<roost_net::DumpStream, tonic::Status>> {
        std::future::pending().boxed()
    }
}

fn map(partition: u64) -> ClusterMap {
    let partition = cluster::Partition {
        id: GroupId(partition),
        end_slot: 16384,
        epoch: 1,
        replicas: vec![MemberId(1)],
        ..Default::default()
    };
    let tenant = cluster::Tenant { partitions: vec![partition], ..Default::default() };
    ClusterMap { tenants: vec![tenant], ..Default::default() }
}

struct Rig {
    script: Arc<Script>,
    partitions: PartitionClient,
    route: Route,
}

impl Rig {
    fn new(outcomes: Vec<Outcome>) -> Self {
        let routing = Arc::new(Routing::new("here".into(), true));
        routing.update(&map(1));
        let route = routing.tenant(TenantId(0)).unwrap().routes[0].clone();
        let script = Arc::new(Script { outcomes, ..Script::default() });
        let partitions = PartitionClient::new(script.clone(), routing, Duration::from_secs(15));
        Self { script, partitions, route }
    }

    /// Without any time to wait for a quota.
    async fn write(&self) -> Result<Replies, Undelivered> {
        let command = Command::resolve(vec!["INCR".into(), "n".into()]).unwrap();
        let batch = self.route.batch([command].into());
        self.partitions.deliver(&self.route, batch, Some(Instant::now()), async {}).await
    }

    fn is_fenced(&self) -> bool {
        self.route.partition.requests.lock().issue(self.partitions.session, false).is_none()
    }
}

fn throttled() -> Outcome {
    Outcome::Throttled(Throttled::default())
}

#[tokio::test]
async fn a_throttled_write_is_refused_only_if_no_attempt_can_have_run() {
    let rig = Rig::new(vec![throttled()]);
    assert!(matches!(rig.write().await, Err(Undelivered::Throttled(..))));
    assert!(rig.is_fenced() && *rig.script.probes.lock() == 0);

    let lost = || Outcome::undecided(None);
    let rig = Rig::new(vec![lost(), throttled(), throttled(), Outcome::acknowledged()]);
    assert!(rig.write().await.is_ok());
    let sent = rig.script.sent.lock().clone();
    let request_ids: Vec<_> = sent.iter().map(|batch| batch.request_id.unwrap()).collect();
    assert!(request_ids.iter().all(|request_id| request_id.sequence == request_ids[0].sequence));
    assert!(
        request_ids[0].is_only_attempt() && !request_ids[1..].iter().any(|it| it.is_only_attempt())
    );

    let mut rig = Rig::new(vec![lost(), throttled()]);
    rig.partitions.timeout = Duration::from_millis(50);
    assert!(matches!(rig.write().await, Err(Undelivered::Failed(Failure::MayHaveRun))));
    assert!(!rig.is_fenced());
}

#[tokio::test]
async fn a_write_that_is_dropped_does_not_stay_unconfirmed() {
    let rig = Rig::new(vec![Outcome::undecided(None)]);
    assert!(rig.write().now_or_never().is_none());
    assert_eq!(rig.route.partition.requests.lock().lowest_unconfirmed(), 2);
    assert!(!rig.is_fenced(), "it may still run");
}

#[tokio::test]
async fn a_leader_is_waited_for_while_its_work_gets_on_and_not_once_it_hangs() {
    let mut rig = Rig::new(Vec::new());
    rig.partitions.timeout = Duration::from_millis(1500);
    *rig.script.cpu_times_ns.lock() = Some((1..=6).collect());
    assert!(matches!(rig.write().await, Err(Undelivered::Failed(Failure::MayHaveRun))));
    assert_eq!(*rig.script.cpu_times_ns.lock(), Some(vec![6]));
}

#[tokio::test]
async fn a_split_settles_an_uncertain_attempt_and_changes_the_routing() {
    let child = |id, start_slot| ChildPartition {
        partition: GroupId(id),
        start_slot,
        end_slot: start_slot + 8192,
        epoch: 2,
    };
    let moved = Moved { children: vec![child(1, 0), child(2, 8192)], replicas: vec![MemberId(1)] };
    let rig = Rig::new(vec![Outcome::undecided(None), Outcome::Moved(moved)]);
    assert!(matches!(rig.write().await, Err(Undelivered::Moved)));
    let tenant = rig.partitions.routing.tenant(TenantId(0)).unwrap();
    assert!(rig.is_fenced() && tenant.is_sharded() && tenant.routes.len() == 2);
}

#[tokio::test]
async fn a_write_follows_a_replaced_partition_only_if_it_cannot_have_run() {
    for may_have_run in [false, true] {
        let outcome = if may_have_run { Outcome::undecided(None) } else { Outcome::refused(None) };
        let rig = Rig::new(vec![outcome]);
        let replace = async { rig.partitions.routing.update(&map(2)) };
        match tokio::join!(biased; rig.write(), replace).0 {
            Err(Undelivered::Failed(Failure::MayHaveRun)) => assert!(may_have_run),
            result => assert!(!may_have_run && matches!(result, Err(Undelivered::Moved))),
        }
    }
}
