//! Lets one replica of a group at a time be erased, so that it can be fetched again.
//!
//! Invariant: an erasure is allowed only while a majority without that replica has all that is
//! committed. So self-repair never takes the last good copy, and never stops a group.

use std::time::Duration;

use roost_proto::MemberId;
use roost_runtime::time::Instant;

use super::Group;
use super::members::{has_majority, has_reached};
use crate::timing::LEASE;
use crate::types::Metrics;

/// No other erasure is allowed for this long. By then the leader sees that the first is behind.
const EXCLUSIVE: Duration = Duration::from_secs(5);

impl Group {
    pub(crate) async fn allow_erasure(&self, member: MemberId) -> Option<()> {
        self.confirm_leadership(self.leading_term()?).await.ok()?;
        let instance = self.instance()?;
        let committed = self.machine.applied_index();
        let others_suffice = |metrics: &Metrics| {
            has_majority(metrics, |voter| {
                voter != member && (voter == self.me || has_reached(metrics, voter, committed))
            })
        };
        // Under load the follower that counts may be an entry behind for a moment.
        instance.raft.wait(Some(LEASE)).metrics(others_suffice, "a majority").await.ok()?;

        let mut last = self.last_erasure.lock();
        if last.is_some_and(|(other, at)| other != member && at.elapsed() < EXCLUSIVE) {
            return None;
        }
        *last = Some((member, Instant::now()));
        Some(())
    }
}
