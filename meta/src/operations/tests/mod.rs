//! Each operation, on a cluster in memory.

mod goals;
mod moves;
mod recovery;
mod splits;

use roost_api::TenantChange;
use roost_proto::meta::Operation;
use roost_proto::meta::operation::Step;

use crate::edit::{Reason, Result};
use crate::testing::Cluster;

impl Cluster {
    fn with_tenant(zones: &str, partitions: Option<u32>) -> Self {
        let mut cluster = Self::new(zones);
        cluster.create("shop", partitions).unwrap();
        cluster.settle();
        cluster
    }

    fn change(&mut self, change: TenantChange) -> Result<()> {
        self.edit(|editor| crate::operations::change_tenant(editor, "shop", &change, None))
    }

    fn cancel(&mut self, id: u64) -> Result<()> {
        self.edit(|editor| super::cancel(editor, id, Reason::asked()))
    }

    fn in_step(&self, step: Step) -> usize {
        self.control().operations.iter().filter(|operation| operation.step() == step).count()
    }

    fn last_ended(&self) -> &Operation {
        self.control().ended.last().unwrap()
    }

    fn events_of(&self, kind: &str) -> usize {
        self.events.iter().filter(|event| event.kind == kind).count()
    }
}

#[track_caller]
fn assert_refused<T: std::fmt::Debug>(outcome: Result<T>, words: &str) {
    let message = outcome.unwrap_err().error;
    assert!(message.contains(words), "{message}");
}
