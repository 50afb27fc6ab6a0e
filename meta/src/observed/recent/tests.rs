use roost_proto::MemberId;
use roost_proto::cluster::Member;
use roost_proto::meta::{Report, TenantReport, Traffic};
use roost_proto::node::Waits;

use super::*;
use crate::observed::Wait;

const SHOP: TenantId = TenantId(1);

struct Watcher {
    observed: Observed,
    map: ClusterMap,
    now: Instant,
}

impl Watcher {
    fn new(tenants: u64) -> Self {
        let tenant = |id| Tenant { id: TenantId(id), ..Tenant::default() };
        let tenants = (1..=tenants).map(tenant).collect();
        let map = ClusterMap { version: 1, tenants, ..Default::default() };
        let now = Instant::now();
        Self { observed: Observed::new(Duration::MAX, now), map, now }
    }

    fn hear(&mut self, proxy: u64, run: u64, traffic: Option<Traffic>, used_rate: u64) {
        let member = Member { id: MemberId(proxy), ..Member::default() };
        let tenants = vec![TenantReport { tenant: SHOP, traffic, used_rate, ..Default::default() }];
        let report = Report { member, run, tenants, ..Report::default() };
        self.observed.record(report, self.now).unwrap();
    }

    /// Ends a step in which each proxy reported once: its id, its run and its traffic.
    fn step(&mut self, reports: &[(u64, u64, Option<Traffic>)]) -> Reading {
        self.now += STEP;
        for (proxy, run, traffic) in reports {
            self.hear(*proxy, *run, traffic.clone(), 100_000);
        }
        self.observed.sample(&self.map, self.now);
        self.observed.recent.lock().samples(Some(SHOP)).last().unwrap().0
    }

    fn points(&self) -> usize {
        self.observed.recent.lock().tenants.values().map(|track| track.points.capacity()).sum()
    }
}

/// Each costs one RU.
fn commands(commands: u64) -> Option<Traffic> {
    Some(Traffic { commands, charged: commands * 1000, ..Traffic::default() })
}

#[test]
fn totals_become_rates_whatever_restarts_or_comes_late() {
    let mut watcher = Watcher::new(1);
    let mut rate = |reports: &[_]| watcher.step(reports).commands;
    assert_eq!(rate(&[(1, 1, commands(1_000_000))]), 0.0, "from before this member listened");
    assert_eq!(rate(&[(1, 1, commands(1_000_200))]), 100.0);
    assert_eq!(rate(&[(1, 1, commands(1_000_100))]), 0.0, "overtaken");
    assert_eq!(rate(&[(1, 1, None)]), 0.0);
    assert_eq!(rate(&[]), 0.0);
    assert_eq!(rate(&[(1, 1, commands(1_000_600))]), 100.0, "over the time since the last report");
    assert_eq!(rate(&[(1, 2, commands(60))]), 30.0, "the proxy has restarted");
}

#[test]
fn percentiles_and_waits_are_over_all_proxies() {
    let mut watcher = Watcher::new(1);
    watcher.step(&[(1, 1, commands(0)), (2, 1, commands(0))]);
    let timed = |latency_counts: &[u64], latency_us, quota_us| {
        let latency_counts = latency_counts.to_vec();
        let waits = Waits { quota_us, ..Default::default() };
        Some(Traffic { latency_counts, latency_us, waits, ..Traffic::default() })
    };
    // 80 commands of up to 100 µs, and 20 of 500 to 1,000 µs.
    let reading = watcher
        .step(&[(1, 1, timed(&[80], 4000, 0)), (2, 1, timed(&[0, 0, 0, 20], 16_000, 15_000))]);
    assert_eq!((reading.p50_ms, reading.p99_ms), (0.0625, 0.975));
    let waits = [Wait::Quota, Wait::Disk, Wait::Other].map(|wait| reading.wait_ms(wait));
    assert_eq!(waits, [0.15, 0.0, 0.05]);
    assert!(watcher.step(&[]).p99_ms.is_nan());
    assert_eq!(watcher.observed.recent.lock().present(Some(SHOP)).p99_ms, 0.975);
}

#[test]
fn waits_are_in_the_order_that_proxies_report_them() {
    for (wait, (name, _)) in Wait::ALL.iter().zip(Waits::default().parts()) {
        assert_eq!(format!("{wait:?}").to_lowercase(), name);
    }
}

#[test]
fn only_busy_tenants_take_room_and_only_for_a_while() {
    let mut watcher = Watcher::new(2000);
    for step in 0..1000 {
        watcher.step(&[(1, 1, commands(step))]);
    }
    assert_eq!(watcher.observed.recent.lock().samples(Some(SHOP)).len(), KEPT_STEPS as usize);
    assert!((300..=332).contains(&watcher.points()), "{}", watcher.points());
    for _ in 0..KEPT_STEPS + STEPS_PER_SWEEP {
        watcher.step(&[(1, 1, commands(999))]);
    }
    assert_eq!(watcher.points(), 0);

    watcher.map.tenants.truncate(1);
    watcher.map.tenants[0].settings.quota_ru = Some(7);
    watcher.map.version += 1;
    watcher.step(&[]);
    watcher.step(&[]);
    assert_eq!(watcher.observed.recent.lock().tenants.len(), 1);
    let quotas =
        watcher.observed.recent.lock().last(Some(SHOP), 3).into_iter().map(|it| it.1.quota);
    assert_eq!(quotas.collect::<Vec<_>>(), [None, Some(7), Some(7)]);
}
