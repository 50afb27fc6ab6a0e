//! One layer of one fair queue.
//!
//! Each tenant has a tag: what it has been served, divided by its weight. The lowest tag goes next.
//! A time slice's cost is known only afterwards, so it is charged then.

use std::collections::{BTreeSet, VecDeque};
use std::time::Duration;

use foldhash::HashMap;
use roost_proto::{GroupId, TenantId};
use roost_runtime::time::Instant;

/// Rule 3: a weight counts for at most this many times those of all others that wait.
const MAX_WEIGHT_RATIO: u128 = 9;

/// Tags are fixed-point numbers, so that no weight rounds a cost away.
const TAG_FRACTION_BITS: u32 = 48;

#[derive(Clone, Copy, Debug, Default)]
pub struct Owner {
    pub tenant: TenantId,
    pub weight: u64,
}

#[derive(Clone, Copy)]
pub struct Limits {
    /// Time slices that run at once.
    pub slots: usize,
    /// Rule 4: further slots for others, while one tenant holds all of those.
    pub extra_slots: usize,
    /// A time slice that has run this long no longer keeps a slot from a tenant that has had less.
    pub overrun: Duration,
    /// A running time slice is taken to cost at least one unit in this time.
    pub time_per_unit: Duration,
    /// The service that a tenant may make up for after a pause, such as waiting for its fsync.
    pub credit: u64,
}

/// In time slices.
#[derive(Default)]
pub struct Load {
    pub waiting: usize,
    pub running: usize,
}

struct Flow<T> {
    weight: u64,
    tag: u128,
    waiting: VecDeque<(GroupId, T)>,
}

struct Running {
    job: GroupId,
    tenant: TenantId,
    since: Instant,
}

pub struct Queue<T> {
    limits: Limits,
    /// The highest tag that a time slice has started with.
    virtual_time: u128,
    flows: HashMap<TenantId, Flow<T>>,
    /// The flows that have something waiting, and the sum of their weights.
    backlog: BTreeSet<(u128, TenantId)>,
    backlog_weight: u128,
    running: Vec<Running>,
}

impl<T> Queue<T> {
    pub fn new(limits: Limits) -> Self {
        Self {
            limits,
            // Far enough from zero that a newcomer has its credit from the start.
            virtual_time: u128::from(limits.credit) << TAG_FRACTION_BITS,
            flows: HashMap::default(),
            backlog: BTreeSet::new(),
            backlog_weight: 0,
            running: Vec::new(),
        }
    }

    pub fn has_waiting(&self) -> bool {
        !self.backlog.is_empty()
    }

    pub fn load(&self) -> Load {
        let waiting = self.backlog.iter().map(|(_, tenant)| self.flows[tenant].waiting.len());
        Load { waiting: waiting.sum(), running: self.running.len() }
    }

    pub fn push(&mut self, owner: Owner, job: GroupId, item: T) {
        let weight = owner.weight.max(1);
        let earliest = self.virtual_time - tag_for(self.limits.credit, weight.into());
        let new = || Flow { weight, tag: 0, waiting: VecDeque::new() };
        self.flows.entry(owner.tenant).or_insert_with(new);
        self.update(owner.tenant, |flow| {
            flow.weight = weight;
            // Without this bound, an idle tenant would bank credit for ever.
            flow.tag = flow.tag.max(earliest);
            flow.waiting.push_back((job, item));
        });
    }

    pub fn withdraw(&mut self, tenant: TenantId, job: GroupId) {
        self.update(tenant, |flow| flow.waiting.retain(|waiting| waiting.0 != job));
    }

    /// Starts the next time slice, if there is a slot for it. `may_start` is also told whether the item's
    /// tenant has had less than its share.
    pub fn start(
        &mut self,
        now: Instant,
        may_start: impl Fn(&T, bool) -> bool,
    ) -> Option<(GroupId, T)> {
        let (tag, tenant, position) = self.backlog.iter().find_map(|&(tag, tenant)| {
            // One more than the slots, so that a tenant's long time slice does not stop its other
            // partitions.
            (self.running_count(tenant) <= self.limits.slots).then_some(())?;
            let mut waiting = self.flows[&tenant].waiting.iter();
            let position =
                waiting.position(|(_, item)| may_start(item, tag < self.virtual_time))?;
            Some((tag, tenant, position))
        })?;
        if self.has_slot_for(tenant, tag, now) {
            self.begin(tenant, position, now)
        } else {
            self.start_on_extra_slot(now, may_start)
        }
    }

    fn start_on_extra_slot(
        &mut self,
        now: Instant,
        may_start: impl Fn(&T, bool) -> bool,
    ) -> Option<(GroupId, T)> {
        let Limits { slots, extra_slots, .. } = self.limits;
        if self.running.len() >= slots + extra_slots {
            return None;
        }
        let mut tenants = self.running.iter().map(|slice| slice.tenant);
        let hog = tenants.find(|&it| self.running_count(it) >= slots)?;
        // A tenant that has had more than the hog is not being held up by it.
        let hog_tag = self.flows.get(&hog)?.tag;
        let mut others =
            self.backlog.range(..(hog_tag + 1, TenantId(0))).filter(|waiting| waiting.1 != hog);
        let (tenant, position) = others.find_map(|&(_, tenant)| {
            let mut waiting = self.flows[&tenant].waiting.iter();
            Some((tenant, waiting.position(|(_, item)| may_start(item, false))?))
        })?;
        self.begin(tenant, position, now)
    }

    fn running_count(&self, tenant: TenantId) -> usize {
        self.running.iter().filter(|slice| slice.tenant == tenant).count()
    }

    fn has_slot_for(&self, tenant: TenantId, tag: u128, now: Instant) -> bool {
        let keeps_slot = |slice: &&Running| {
            let elapsed = now.saturating_duration_since(slice.since);
            let accrued = || {
                let flow = self.flows.get(&slice.tenant)?;
                Some(flow.tag + tag_for(self.least_cost(elapsed), self.effective_weight(flow)))
            };
            elapsed < self.limits.overrun
                || slice.tenant != tenant && accrued().is_some_and(|accrued| accrued < tag)
        };
        self.running.len() < self.limits.slots
            || self.running.iter().filter(keeps_slot).count() < self.limits.slots
    }

    fn begin(&mut self, tenant: TenantId, position: usize, now: Instant) -> Option<(GroupId, T)> {
        let (tag, started) =
            self.update(tenant, |flow| (flow.tag, flow.waiting.remove(position)))?;
        self.virtual_time = self.virtual_time.max(tag);
        started.inspect(|&(job, _)| self.running.push(Running { job, tenant, since: now }))
    }

    /// Frees the job's slot, and returns the least that its time there is to be charged.
    pub fn release(&mut self, job: GroupId, now: Instant) -> u64 {
        let position = self.running.iter().position(|slice| slice.job == job);
        let slice = self.running.swap_remove(position.expect("the job is running"));
        self.least_cost(now.saturating_duration_since(slice.since))
    }

    pub fn charge(&mut self, tenant: TenantId, cost: u64) {
        let Some(weight) = self.flows.get(&tenant).map(|flow| self.effective_weight(flow)) else {
            return;
        };
        self.update(tenant, |flow| flow.tag += tag_for(cost, weight));
    }

    /// For a tenant that has left the node.
    pub fn forget(&mut self, tenant: TenantId) {
        if self.flows.get(&tenant).is_some_and(|flow| flow.waiting.is_empty()) {
            self.flows.remove(&tenant);
        }
    }

    fn least_cost(&self, elapsed: Duration) -> u64 {
        (elapsed.as_nanos() / self.limits.time_per_unit.as_nanos()) as u64
    }

    fn effective_weight(&self, flow: &Flow<T>) -> u128 {
        let own = u128::from(flow.weight);
        match self.backlog_weight - if flow.waiting.is_empty() { 0 } else { own } {
            0 => own,
            others => own.min(others * MAX_WEIGHT_RATIO),
        }
    }

    /// Keeps the backlog in step with a change to one flow.
    fn update<R>(&mut self, tenant: TenantId, change: impl FnOnce(&mut Flow<T>) -> R) -> Option<R> {
        let flow = self.flows.get_mut(&tenant)?;
        if !flow.waiting.is_empty() {
            self.backlog.remove(&(flow.tag, tenant));
            self.backlog_weight -= u128::from(flow.weight);
        }
        let result = change(flow);
        if !flow.waiting.is_empty() {
            self.backlog.insert((flow.tag, tenant));
            self.backlog_weight += u128::from(flow.weight);
        }
        Some(result)
    }
}

fn tag_for(cost: u64, weight: u128) -> u128 {
    (u128::from(cost) << TAG_FRACTION_BITS) / weight
}
