//! The scheduler against a simulated node, whose clock only the simulation moves.

use std::sync::{Arc, Barrier};
use std::time::Duration;

use proptest::collection::vec;
use proptest::prelude::*;
use roost_proto::{GroupId, RequestUnits, TenantId};
use roost_runtime::time::Instant;

use super::scheduler::{Scheduler, Start};
use super::*;

const READ: Work = Work::Requests(Class::SmallRead);
const WRITE: Work = Work::Requests(Class::SmallWrite);
const TIME_PER_RU: Duration = Duration::from_micros(10);
const TICK: Duration = Duration::from_micros(500);

/// A partition that always has more to do.
#[derive(Clone, Copy, Debug)]
struct Load {
    owner: Owner,
    work: Work,
    cost: u64,
    disk_reads: u64,
}

fn load(tenant: u64, weight: u64, work: Work, cost: u64) -> Load {
    Load { owner: Owner { tenant: TenantId(tenant), weight }, work, cost, disk_reads: 0 }
}

struct Simulation {
    scheduler: Scheduler<()>,
    now: Instant,
    loads: Vec<Load>,
    /// Time slices by job.
    slices: Vec<u64>,
    running: Vec<(Instant, usize)>,
    most_running: usize,
}

impl Simulation {
    fn new(slots: usize, loads: &[Load]) -> Self {
        let now = Instant::now();
        let scheduler = Scheduler::new(slots, true, now);
        let mut simulation = Self {
            scheduler,
            now,
            loads: vec![],
            slices: vec![],
            running: vec![],
            most_running: 0,
        };
        loads.iter().for_each(|&load| simulation.add(load));
        simulation
    }

    fn add(&mut self, load: Load) {
        self.scheduler.want(GroupId(self.loads.len() as u64), &(), load.owner, load.work.into());
        self.loads.push(load);
        self.slices.push(0);
    }

    fn start_all(&mut self) {
        while let Some(start) = self.scheduler.start(self.now) {
            let (Start::TimeSlice(id, ..) | Start::Reading(id)) = start;
            let job = id.0 as usize;
            let load = self.loads[id.0 as usize];
            if matches!(start, Start::TimeSlice(..)) && load.disk_reads > 0 {
                assert!(self.scheduler.begin_reading(id, self.now));
                continue;
            }
            assert!(self.running.iter().all(|slice| slice.1 != job), "a job runs twice at once");
            let time = TIME_PER_RU * (load.cost + 10 * load.disk_reads) as u32;
            self.running.push((self.now + time, job));
            self.most_running = self.most_running.max(self.running.len());
        }
    }

    fn run(&mut self, time: Duration) {
        let end = self.now + time;
        while self.now < end {
            self.start_all();
            self.running.sort_by_key(|slice| std::cmp::Reverse(slice.0));
            let Some((at, job)) = self.running.pop_if(|slice| slice.0 <= self.now + TICK) else {
                self.now += TICK;
                continue;
            };
            let Load { work, cost, disk_reads, .. } = self.loads[job];
            self.now = at;
            self.slices[job] += 1;
            let cost = RequestUnits::whole(cost);
            self.scheduler.finish(GroupId(job as u64), cost, disk_reads, work.into(), at);
        }
    }

    /// Leaves out the start, in which each tenant uses up its credit.
    fn measure(&mut self, time: Duration) {
        self.run(Duration::from_millis(300));
        self.slices.fill(0);
        self.run(time);
    }

    fn served(&self, tenant: u64, of: impl Fn(&Load) -> u64) -> f64 {
        let own = self.loads.iter().zip(&self.slices).filter(|job| job.0.owner.tenant.0 == tenant);
        own.map(|(load, slices)| of(load) * slices).sum::<u64>() as f64
    }

    fn units(&self, tenant: u64) -> f64 {
        self.served(tenant, |load| load.cost)
    }
}

fn is_near(value: f64, expected: f64) -> bool {
    (value / expected - 1.0).abs() < 0.05
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(24))]

    #[test]
    fn shares_follow_weights_whatever_the_costs_and_the_partitions(
        tenants in vec((1..5u64, 10..90u64, 1..4usize), 2..5),
        scale in prop_oneof![Just(1u64), Just(1_000_000_000)],
    ) {
        let jobs = |(tenant, &(weight, cost, jobs)): (u64, &(u64, u64, usize))| {
            std::iter::repeat_n(load(tenant, weight * scale, READ, cost), jobs)
        };
        let mut node = Simulation::new(1, &(0..).zip(&tenants).flat_map(jobs).collect::<Vec<_>>());
        node.measure(Duration::from_secs(3));
        let weights: u64 = tenants.iter().map(|tenant| tenant.0).sum();
        for (tenant, (weight, ..)) in (0..).zip(&tenants) {
            prop_assert!(is_near(node.units(tenant), 300_000.0 * *weight as f64 / weights as f64));
        }
        prop_assert_eq!(node.most_running, 1);
    }

    #[test]
    fn the_io_layer_shares_reads_and_not_units(reads in (1..9u64, 1..9u64), weight in 1..3u64) {
        let cold = |tenant, weight, cost, disk_reads| [Load { disk_reads, ..load(tenant, weight, READ, cost) }; 8];
        let mut node = Simulation::new(1, &[cold(0, 1, 1, reads.0), cold(1, weight, 2, reads.1)].concat());
        node.measure(Duration::from_secs(1));
        let reads = |tenant| node.served(tenant, |load| load.disk_reads);
        prop_assert!(is_near(reads(1) / reads(0), weight as f64));
        prop_assert!(node.most_running <= 4);
    }

    #[test]
    fn every_job_is_served_in_any_mix(jobs in vec((0..4u64, 0..Work::ALL.len(), 1..3000u64, 0..2u64), 1..12)) {
        let loads = jobs.iter().map(|&(tenant, work, cost, reads)| Load {
            disk_reads: if Work::ALL[work] == Work::Background { 0 } else { reads },
            ..load(tenant, 1 + tenant, Work::ALL[work], cost)
        });
        let mut node = Simulation::new(1, &loads.collect::<Vec<_>>());
        node.run(Duration::from_secs(2));
        prop_assert!(node.slices.iter().all(|&slices| slices > 0), "{:?}", node.slices);
    }

    #[test]
    fn idling_banks_only_a_little_credit(idle_ms in 0..2000u64) {
        let mut node = Simulation::new(1, &[load(0, 1, READ, 50)]);
        node.run(Duration::from_millis(idle_ms));
        let before = node.units(0);
        node.add(load(1, 1, READ, 50));
        node.run(Duration::from_millis(100));
        prop_assert!(node.units(1) - (node.units(0) - before) <= 2200.0);
    }
}

#[test]
fn one_tenant_alone_gets_every_slot_and_at_most_nine_tenths_beside_another() {
    let giant = load(0, 1_000_000, READ, 50);
    let mut node = Simulation::new(4, &[giant; 8]);
    node.run(Duration::from_secs(1));
    assert!(is_near(node.units(0), 400_000.0));

    let mut node = Simulation::new(1, &[giant, load(1, 1, READ, 50)]);
    node.measure(Duration::from_secs(3));
    assert!(is_near(node.units(0), 270_000.0) && is_near(node.units(1), 30_000.0));
}

#[test]
fn a_long_slice_holds_up_no_other_class_and_its_own_only_briefly() {
    let mut node = Simulation::new(1, &[load(0, 1_000_000, READ, 500_000)]);
    node.start_all();
    node.add(load(1, 1, WRITE, 1));
    node.add(load(2, 1, READ, 1));
    node.start_all();
    assert_eq!(node.running.len(), 2);
    node.run(Duration::from_millis(2));
    assert!(node.slices[0] == 0 && node.slices[2] > 0);
}

#[test]
fn others_get_extra_io_slots_when_one_tenant_holds_the_basic_ones() {
    let cold = |tenant| Load { disk_reads: 5, ..load(tenant, 1, READ, 1) };
    let mut node = Simulation::new(1, &[cold(0); 5]);
    node.start_all();
    assert_eq!(node.running.len(), 2);
    (0..3).for_each(|_| node.add(cold(1)));
    node.start_all();
    assert_eq!(node.running.iter().map(|slice| slice.1).collect::<Vec<_>>(), [0, 1, 5, 6]);
}

#[test]
fn pressure_slows_writes_but_neither_reads_nor_apply() {
    for (work, share) in [(WRITE, 0.5), (READ, 1.0), (Work::SmallApply, 1.0)] {
        let mut node = Simulation::new(1, &[load(0, 1, work, 50)]);
        let mut second_at = |pressure| {
            let before = node.units(0);
            for _ in 0..10 {
                node.scheduler.write_limit.adjust(pressure, node.now);
                node.run(Duration::from_millis(100));
            }
            node.units(0) - before
        };
        let rates = [0.0, 0.0, 0.625, 0.0].map(&mut second_at);
        assert!(is_near(rates[2], rates[1] * share) && is_near(rates[3], rates[1]), "{rates:?}");
    }
}

#[test]
fn background_work_yields_to_clients_but_does_not_starve() {
    let background = load(2, 1_000_000, Work::Background, 50);
    let mut node = Simulation::new(1, &[load(0, 1, READ, 50), load(1, 1, READ, 50), background]);
    node.run(Duration::from_secs(1));
    assert!((90..=101).contains(&node.slices[2]), "{:?}", node.slices);
}

#[test]
fn a_followers_backlog_does_not_delay_another_tenants_apply() {
    let mut node = Simulation::new(1, &[load(0, 1, Work::SmallApply, 50); 100]);
    node.run(Duration::from_millis(100));
    node.add(load(1, 1, Work::SmallApply, 1));
    node.run(Duration::from_micros(600));
    assert!(node.slices[100] > 0);
}

struct Meeting(Arc<Barrier>);

impl Job for Meeting {
    fn run_slice(self: Arc<Self>, _: Work, place: Place) -> Option<Spent> {
        place.deadline().is_none().then(|| {
            before_disk_read();
            self.0.wait();
            Spent { cost: RequestUnits::ONE, demand: Demand::NOTHING }
        })
    }
}

#[tokio::test]
async fn slices_that_hold_their_threads_keep_no_other_tenant_from_starting() {
    let workers = super::workers::Workers::start(2, 1, true).unwrap();
    let meeting = Arc::new(Barrier::new(9));
    for id in 0..8 {
        let owner = Owner { tenant: TenantId(id), weight: 1 };
        workers.want(GroupId(id), Arc::new(Meeting(meeting.clone())), owner, READ.into());
    }
    workers.run_brief_slices();
    let arrivals = std::thread::spawn(move || meeting.wait());
    assert!(arrivals.join().is_ok());
}
