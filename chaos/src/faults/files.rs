//! The faults that damage a member's files, or take them back in time.

use std::thread::sleep;
use std::time::Duration;

use anyhow::Result;

use super::Injector;
use crate::Forgetting;
use crate::cluster::{Member, Role, around};
use crate::damage::{self, Harm};

impl Injector<'_> {
    pub(super) fn harm(
        &mut self,
        member: Member,
        kind: &str,
        harm: Harm,
        is_live: bool,
    ) -> Result<()> {
        let cluster = self.cluster;
        cluster.expect_alarm(member);
        match (is_live, self.rng.bool()) {
            (true, _) => cluster.pause(member),
            (false, true) => cluster.kill(member)?,
            (false, false) => cluster.terminate(member)?,
        }
        let kinds = [kind, "sst", "raftlog", "stamp.json"];
        let (file, at) = damage::choose(&cluster.dir(member), &kinds, &mut self.rng)?;
        self.timeline.note(format_args!("  hit byte {at} of {}", file.display()));
        harm.apply(&file, at)?;
        if is_live {
            cluster.resume(member);
            return Ok(());
        }
        cluster.make_durable(member)?;
        cluster.restart(member)
    }

    pub(super) fn go_back(&self, member: Member) -> Result<()> {
        let moment = self.cluster.remember(member, Forgetting::OldCopy)?;
        sleep(self.duration);
        self.cluster.kill(member)?;
        self.cluster.take_back(member, &moment)?;
        self.cluster.restart(member)
    }

    /// Two nodes acknowledge writes. One of them then forgets those, and meets the third while the
    /// other is down. If it votes, the writes are lost.
    pub(super) fn forget_beside_a_laggard(&self, how: Forgetting) -> Result<()> {
        let cluster = self.cluster;
        let leader = self.leader();
        let (forgetful, laggard) = (leader.next(1), leader.next(2));
        let moment = cluster.remember(forgetful, how)?;
        let mut links = around(&[laggard]);
        links.retain(|(from, to)| from.role() == Role::Node && to.role() == Role::Node);
        let cut = cluster.cut(&links)?;
        sleep(self.duration.max(Duration::from_secs(2)));
        [leader, forgetful].into_iter().try_for_each(|node| cluster.kill(node))?;
        cluster.take_back(forgetful, &moment)?;
        cluster.restart(forgetful)?;
        cluster.heal(cut)?;
        sleep(Duration::from_secs(4));
        cluster.restart(leader)?;
        cluster.settle().map(drop)
    }
}
