//! Carries a plan out on a pool, with none of the code that made the plan.

use std::collections::BTreeMap;

use super::*;

impl Pool {
    /// Makes this the pool that `plan` leaves. The plan must have been made for this pool.
    pub fn apply(&mut self, plan: &RebalancePlan) {
        let mut partitions: BTreeMap<_, Vec<usize>> =
            plan.steps().map(|step| ((&step.tenant, &step.partition), Vec::new())).collect();
        let keys: Vec<_> = partitions.keys().copied().collect();
        for (index, replica) in self.replicas.iter().enumerate() {
            if let Ok(found) = keys.binary_search(&(&replica.tenant, &replica.partition)) {
                partitions.entry(keys[found]).or_default().push(index);
            }
        }
        for step in plan.steps() {
            let on = |node: &Id| {
                let mut siblings = partitions[&(&step.tenant, &step.partition)].iter().copied();
                siblings.find(|&index| self.replicas[index].node == *node)
            };
            let source = on(&step.from).expect("a step starts at a replica");
            if step.cause == Cause::Leader {
                let target = on(&step.to).expect("a transfer ends at a replica");
                self.transfer(source, target);
            } else {
                self.replicas[source].node = step.to.clone();
            }
        }
    }

    fn transfer(&mut self, source: usize, target: usize) {
        let following = self.replicas[source].leader_ru.take();
        for (hour, load) in following.iter().flatten().enumerate() {
            self.replicas[source].ru[hour] -= load;
            self.replicas[target].ru[hour] += load;
        }
        self.replicas[source].leader = false;
        self.replicas[target].leader = true;
        self.replicas[target].leader_ru = following;
    }
}
