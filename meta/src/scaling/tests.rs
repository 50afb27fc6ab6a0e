use std::collections::HashSet;

use roost_api::{Autoscale, NewTenant, RebalanceReport, SettingsChange};
use roost_planner::autoscale::TrafficSample;
use roost_proto::cluster::{Member, Partition, Role};
use roost_proto::meta::{ReplicaLoad, Report, TenantHistory, TenantReport, UsagePoint};
use roost_proto::{DEFAULT_POOL, MemberId, TenantId};

use super::*;
use crate::edit::{Reason, members, tenants};
use crate::operations::drain::{self, AfterDrain};
use crate::testing::{Cluster, RU_CAPACITY, SPLIT_BYTES, TICK};
use crate::tuning::Tuning;

const TUNING: Tuning = Tuning {
    split_bytes: SPLIT_BYTES,
    partition_quota: 500,
    quota_multiple: 10,
    hour: Duration::from_secs(1),
};
const SHOP: TenantId = TenantId(1);

impl Cluster {
    fn with_scaled_tenant(autoscale: Autoscale, settings: SettingsChange) -> Self {
        let mut cluster = Self::new("abc");
        let settings = SettingsChange { autoscale: Some(autoscale), ..settings };
        let tenant = NewTenant {
            name: "shop".into(),
            partitions: Some(1),
            settings,
            ..NewTenant::default()
        };
        cluster.edit(|editor| tenants::create(editor, &tenant, None)).unwrap();
        cluster.settle();
        cluster
    }

    fn plan_with<T>(&mut self, plan: impl FnOnce(&mut Editor) -> T) -> T {
        self.edit(|editor| Ok::<_, ()>(plan(editor))).unwrap()
    }

    fn add_hour(&mut self, hour: i64, tenants: Vec<TenantHistory>) {
        self.plan_with(|editor| {
            editor.draft.hour = Some(UsageHour { hour, pools: Vec::new(), tenants })
        });
    }

    /// An hour in which the tenant asked for `ru`, and the autoscaler's run at its end.
    fn pass_hour(&mut self, scaler: &mut Scaler, ru: f32) {
        self.tick();
        let hour = TUNING.hour_at(self.now_ms());
        let points = vec![UsagePoint { hour, ru, ..UsagePoint::default() }];
        self.add_hour(hour, vec![TenantHistory { tenant: SHOP, points, loads: Vec::new() }]);
        let cases = quotas::hourly_cases(&self.map().tenants, &self.stored.usage, &TUNING);
        self.plan_with(|editor| scaler.decide(editor, cases, &TUNING));
    }

    fn quota(&self) -> u64 {
        self.map().tenants[0].settings.quota_ru.unwrap()
    }

    fn count_of(&self, kind: &str) -> usize {
        self.events.iter().filter(|event| event.kind == kind).count()
    }

    /// Gives each of the partitions at these positions a load on its leader and on its followers.
    fn load(&mut self, positions: impl Iterator<Item = usize>, leader_ru: f32, follower_ru: f32) {
        let all: Vec<_> =
            self.map().partitions().map(|(tenant, it)| (tenant.id, it.clone())).collect();
        let addition = |position: usize| {
            let (tenant, Partition { start_slot, end_slot, .. }) = all[position];
            let loads = vec![ReplicaLoad { hour: 1, start_slot, end_slot, leader_ru, follower_ru }];
            TenantHistory { tenant, points: Vec::new(), loads }
        };
        self.add_hour(1, positions.map(addition).collect());
    }

    fn start_rebalancing(&mut self) -> RebalanceReport {
        let layout = Layout::new(self.stored.clone(), self.health(), &TUNING, self.now_ms());
        let pools: Vec<_> = self
            .map()
            .pools
            .iter()
            .map(|pool| PoolToPlan { name: pool.name.clone(), resume: false })
            .collect();
        let plans = rescheduling::plan(&layout, &pools, &Rebalancing::default(), &TUNING).unwrap();
        self.plan_with(|editor| rescheduling::carry_out(editor, &plans, false, "a test"))
    }

    /// Until a round changes nothing. Returns the rounds that did.
    fn rebalance_to_rest(&mut self) -> usize {
        let is_at_rest = |_: &usize| {
            let version = self.map().version;
            self.start_rebalancing();
            self.settle();
            self.map().version == version
        };
        (0..10).find(is_at_rest).expect("it comes to rest")
    }
}

fn quota(ru: u64) -> SettingsChange {
    SettingsChange { quota: Some(Some(ru)), ..SettingsChange::default() }
}

#[test]
fn the_meter_keeps_the_busiest_minute_with_throttled_demand_and_nothing_for_an_idle_hour() {
    let mut cluster = Cluster::with_scaled_tenant(Autoscale::On, quota(100));
    let proxy = Member { id: MemberId(50), role: Role::Proxy.into(), ..cluster.node(1) };
    cluster.edit(|editor| members::admit(editor, &proxy)).unwrap();
    let mut meter = Meter::new(3_600_000, cluster.map(), cluster.health(), 0);
    let mut additions = Vec::new();
    for second in 1..=3 * 3600 {
        let (used, demand) = match second {
            10 => (100, 200),
            601..=660 => (100, 150),
            _ => (0, 0),
        };
        let tenants = vec![TenantReport {
            tenant: SHOP,
            used_rate: used * 1000,
            demand_rate: demand * 1000,
            ..Default::default()
        }];
        cluster.hear(Report { member: proxy.clone(), tenants, ..Report::default() });
        if let Some(hour) =
            meter.sample(cluster.map(), &cluster.stored.usage, cluster.health(), second * 1000)
        {
            additions.push(hour.tenants.len());
            cluster.add_hour(hour.hour, hour.tenants);
        }
        assert!(second != 660 || meter.recent[&SHOP].iter().all(|it| it.throttled > 0.0));
    }
    assert!(additions == [1, 1, 0] && meter.recent.is_empty());
    let series = history::series(&cluster.stored.usage, SHOP, Resource::Ru);
    assert_eq!(
        (series.usage, series.quota),
        (vec![Some(150.0), Some(0.0), Some(0.0)], vec![Some(100.0); 3])
    );
}

#[test]
fn the_history_has_gaps_forgets_the_old_and_divides_load_at_a_split() {
    let mut cluster = Cluster::with_scaled_tenant(Autoscale::Off, quota(100));
    cluster.load(0..1, 800.0, 200.0);
    let quarter = Partition { start_slot: 4096, end_slot: 8192, ..Partition::default() };
    let [leading, following] = history::daily_loads(&cluster.stored.usage, SHOP, &quarter);
    assert_eq!((leading[1], following[1], leading[2]), (200.0, 50.0, 0.0));

    let points = vec![UsagePoint { hour: 2, bytes: 7, ..UsagePoint::default() }];
    cluster.add_hour(2, vec![TenantHistory { tenant: SHOP, points, loads: Vec::new() }]);
    [4, 4, 3].into_iter().for_each(|hour| cluster.add_hour(hour, Vec::new()));
    let stored =
        |cluster: &Cluster| history::series(&cluster.stored.usage, SHOP, Resource::Storage).usage;
    assert_eq!(stored(&cluster), [Some(7.0), None, Some(7.0)]);
    (5..1000).for_each(|hour| cluster.add_hour(hour, Vec::new()));
    assert_eq!(stored(&cluster), [Some(7.0); 720]);
    assert!(cluster.stored.usage.tenants[0].loads.is_empty());

    cluster.edit(|editor| tenants::delete(editor, "shop")).unwrap();
    cluster.add_hour(1000, Vec::new());
    assert!(cluster.stored.usage.tenants.is_empty());
}

#[test]
fn a_quota_rises_with_a_split_up_to_its_maximum_and_falls_only_after_two_weeks() {
    let settings =
        SettingsChange { max_quota: Some(Some(1500)), min_quota: Some(Some(450)), ..quota(400) };
    let mut cluster = Cluster::with_scaled_tenant(Autoscale::On, settings);
    let mut scaler = Scaler::default();
    (0..5).for_each(|_| cluster.pass_hour(&mut scaler, 1300.0));
    cluster.settle();
    assert_eq!((cluster.quota(), cluster.map().tenants[0].partitions.len()), (1500, 4));
    assert_eq!(["scale", "repartition", "held"].map(|kind| cluster.count_of(kind)), [1, 1, 1]);

    // An idle history needs no forecast.
    cluster.stored.usage = Arc::default();
    (0..335).for_each(|_| cluster.pass_hour(&mut scaler, 0.0));
    assert_eq!(cluster.quota(), 1500);
    cluster.pass_hour(&mut scaler, 0.0);
    assert_eq!(cluster.quota(), 450);
}

#[test]
fn the_storage_of_a_cache_is_scaled_only_up_to_a_maximum() {
    let is_scaled = |max_storage_bytes| {
        let settings = SettingsChange {
            storage_bytes: Some(Some(1 << 30)),
            eviction: Some(Some("allkeys-lru".into())),
            max_storage_bytes: Some(max_storage_bytes),
            ..quota(100)
        };
        let cluster = Cluster::with_scaled_tenant(Autoscale::On, settings);
        quotas::scaled_quota(&cluster.map().tenants[0], Resource::Storage, &TUNING).is_some()
    };
    assert_eq!([None, Some(2 << 30)].map(is_scaled), [false, true]);
}

#[test]
fn advice_changes_nothing_and_is_given_once() {
    let mut cluster = Cluster::with_scaled_tenant(Autoscale::Advise, quota(100));
    let mut scaler = Scaler::default();
    (0..5).for_each(|_| cluster.pass_hour(&mut scaler, 130.0));
    assert_eq!((cluster.quota(), cluster.count_of("advice")), (100, 1));
}

#[test]
fn throttling_and_a_filling_store_do_not_wait_for_the_hour_but_the_pool_keeps_its_headroom() {
    let settings = SettingsChange { storage_bytes: Some(Some(17 << 20)), ..quota(2000) };
    let mut cluster = Cluster::with_scaled_tenant(Autoscale::On, settings);
    let mut scaler = Scaler::default();
    let seconds = vec![TrafficSample { demand: 4000.0, throttled: 2000.0, quota: 2000 }; 30];
    let cases = vec![
        (SHOP, Resource::Ru, Trigger::Throttled(seconds)),
        (SHOP, Resource::Storage, Trigger::Filling),
    ];
    cluster.plan_with(|editor| scaler.decide(editor, cases, &TUNING));
    assert_eq!(cluster.quota(), 3 * RU_CAPACITY / 10);
    assert!(cluster.map().tenants[0].settings.storage_bytes > Some(24 << 20));
    assert!(
        cluster
            .events
            .iter()
            .any(|event| event.kind == "scale" && event.reason.contains("headroom"))
    );

    cluster.plan_with(|editor| editor.tenant_mut(SHOP).settings.quota_ru = Some(5000));
    (0..2).for_each(|_| cluster.plan_with(|editor| scaler.check_headroom(editor, &TUNING)));
    assert_eq!(cluster.count_of("headroom"), 1);
    assert!(cluster.events.last().unwrap().reason.contains("add 3 nodes"));
}

#[test]
fn busy_leaders_are_parted_without_a_copy_and_balancing_by_number_lets_them_be() {
    let mut cluster = Cluster::new("abc");
    (0..9).for_each(|number| cluster.create(&format!("tenant-{number}"), None).unwrap());
    cluster.settle();
    let busy: Vec<_> = (0..9).filter(|&position| cluster.replicas(position)[0] == 1).collect();
    cluster.load(busy.iter().copied(), 2500.0, 100.0);
    assert!(cluster.rebalance_to_rest() > 0);
    let leaders: HashSet<_> = busy.iter().map(|&position| cluster.replicas(position)[0]).collect();
    assert_eq!((leaders.len(), cluster.count_of("move")), (3, 0));
}

#[test]
fn a_new_node_is_filled_except_with_what_an_operator_has_just_placed() {
    let mut cluster = Cluster::new("abc");
    cluster.create("shop", Some(8)).unwrap();
    cluster.add_nodes("a", DEFAULT_POOL);
    cluster.settle();
    let placed: Vec<_> = (0..4).map(|position| cluster.partition(position).id).collect();
    cluster.plan_with(|editor| placed.iter().for_each(|&id| editor.note_placement(id)));
    cluster.start_rebalancing();
    cluster.settle();
    assert_eq!(cluster.replica_counts(), [4, 8, 8, 4]);
    assert!((0..4).all(|position| cluster.replicas(position).contains(&1)));
    assert_eq!(cluster.rebalance_to_rest(), 0);
}

#[test]
fn a_disk_that_is_full_is_relieved_although_its_replicas_count_for_little() {
    let mut cluster = Cluster::new("abca");
    cluster.create("shop", Some(8)).unwrap();
    cluster.settle();
    assert_eq!(cluster.replica_counts(), [4, 8, 8, 4]);
    cluster.free_bytes.insert(4, 0);
    cluster.tick();
    cluster.rebalance_to_rest();
    assert!(cluster.replica_counts()[3] < 4 && cluster.count_of("failure") == 0);
}

#[test]
fn a_clock_that_is_set_back_ends_no_hour() {
    let cluster = Cluster::new("a");
    let mut meter = Meter::new(3_600_000, cluster.map(), cluster.health(), 3_600_000);
    let ended = [4_000_000, 3_000_000, 3_600_000].map(|now_ms| {
        meter
            .sample(cluster.map(), &cluster.stored.usage, cluster.health(), now_ms)
            .map(|it| it.hour)
    });
    assert_eq!(ended, [None, None, Some(0)]);
}

#[test]
fn a_plan_gives_way_to_a_drain() {
    let mut cluster = Cluster::new("abc");
    cluster.create("shop", Some(8)).unwrap();
    cluster.add_nodes("a", DEFAULT_POOL);
    cluster.settle();
    cluster.start_rebalancing();
    cluster.tick();
    let node = cluster.node(4);
    cluster.edit(|editor| drain::start(editor, &node, AfterDrain::Stay, Reason::asked())).unwrap();
    cluster.run_for(TICK);
    assert!(cluster.start_rebalancing().pools[0].obstacle.is_some());
    cluster.settle();
    assert_eq!((cluster.replica_counts(), cluster.rebalance_to_rest()), (vec![8, 8, 8, 0], 0));
}

#[test]
fn an_idle_pool_hands_nodes_to_a_full_one_which_then_uses_them() {
    let mut cluster = Cluster::new("abc");
    cluster.create("shop", Some(8)).unwrap();
    cluster.add_nodes("abcabc", "spare");
    cluster.settle();
    cluster.load(0..8, 1000.0, 1000.0);
    cluster.rebalance_to_rest();
    let pools: Vec<_> =
        cluster.map().members.iter().map(|node| node.pool == DEFAULT_POOL).collect();
    let held = pools.iter().zip(cluster.replica_counts()).filter(|(is_default, _)| **is_default);
    assert_eq!(held.map(|(_, count)| count).collect::<Vec<_>>(), [4; 6]);
}
