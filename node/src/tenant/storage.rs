//! How much a tenant stores in all, as well as this node can know.
//!
//! The partitions that it leads are known exactly. The rest are as the meta leader last told, so a
//! sharded tenant can pass its quota by what it writes elsewhere in about a second.

use std::collections::HashMap;

use roost_proto::{GroupId, meta};

/// What a tenant stores outside one of its partitions.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Elsewhere {
    pub bytes: u64,
    /// The part of the whole that the partition itself held at the last report.
    pub own_fraction: Option<f64>,
}

#[derive(Default)]
pub struct Storage {
    reported_total: u64,
    reported: HashMap<GroupId, u64>,
    led: HashMap<GroupId, u64>,
    /// Of the partitions in `led`, since the report.
    growth: i64,
}

impl Storage {
    pub fn learn(&mut self, report: &meta::Storage) {
        self.reported_total = report.bytes;
        self.reported = report.partitions.iter().map(|it| (it.partition, it.bytes)).collect();
        self.led.clone().into_iter().for_each(|(id, bytes)| self.assume_reported(id, bytes));
        self.growth = self.led.iter().map(|(&id, &bytes)| self.grown(id, Some(bytes))).sum();
    }

    /// Notes what a partition that this node leads holds now.
    pub fn update(&mut self, partition: GroupId, bytes: u64) -> Elsewhere {
        let before = self.led.insert(partition, bytes);
        if before.is_none() {
            self.assume_reported(partition, bytes);
        }
        self.growth += self.grown(partition, Some(bytes)) - self.grown(partition, before);
        let reported = if self.reported_total > 0 { self.reported.get(&partition) } else { None };
        Elsewhere {
            bytes: self.reported_total.saturating_add_signed(self.growth).saturating_sub(bytes),
            own_fraction: reported.map(|&own| own as f64 / self.reported_total as f64),
        }
    }

    pub fn resign(&mut self, partition: GroupId) {
        let before = self.led.remove(&partition);
        self.growth -= self.grown(partition, before);
    }

    /// A report counts a split's child that it does not name, as a part of the parent.
    fn assume_reported(&mut self, partition: GroupId, bytes: u64) {
        if self.reported_total > 0 {
            self.reported.entry(partition).or_insert(bytes);
        }
    }

    fn grown(&self, partition: GroupId, bytes: Option<u64>) -> i64 {
        bytes.map_or(0, |bytes| bytes as i64 - *self.reported.get(&partition).unwrap_or(&0) as i64)
    }
}

#[cfg(test)]
mod tests {
    use roost_proto::meta::PartitionBytes;

    use super::*;

    #[test]
    fn local_leaders_count_as_they_are_and_the_rest_as_reported() {
        let mut storage = Storage::default();
        let [one, two] = [GroupId(1), GroupId(2)];
        assert_eq!(storage.update(one, 100).bytes, 0);
        let partitions =
            [(one, 80), (two, 20)].map(|(partition, bytes)| PartitionBytes { partition, bytes });
        storage.learn(&meta::Storage {
            bytes: 400,
            partitions: partitions.into(),
            ..Default::default()
        });
        assert_eq!(storage.update(two, 50), Elsewhere { bytes: 400, own_fraction: Some(0.05) });
        storage.resign(one);
        assert_eq!(storage.update(two, 0).bytes, 380);
        assert_eq!(storage.update(GroupId(3), 150).bytes, 230, "a child is not counted twice");
    }
}
