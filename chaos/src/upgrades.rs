//! Rolling upgrades and rollbacks, with a build that stands in for the next release.

use anyhow::{Result, ensure};
use roost_api::FormatStatus;

use crate::cluster::{Member, ZONES};
use crate::eventually;
use crate::faults::{Fault, Injector};

impl Injector<'_> {
    pub(crate) fn upgrade(&mut self) -> Result<()> {
        let next = self.hold_format(false)?.current + 1;
        let mut members = self.cluster.members.clone();
        self.rng.shuffle(&mut members);
        self.restart_with(&members, next)?;
        eventually("the format has risen", || {
            let format = self.cluster.status()?.format;
            ensure!(format.current == next, "{format:?}");
            Ok(())
        })
    }

    /// If the format rose in spite of the hold, those that go back stop by themselves.
    pub(crate) fn roll_back(&mut self, members: &[Member]) -> Result<()> {
        let current = self.hold_format(true)?.current;
        self.restart_with(members, current + 1)?;
        self.restart_with(members, current)?;
        // Until the meta group has heard of the rollback, it would raise the format.
        eventually("the rollback is known", || {
            let status = self.cluster.status()?;
            let mut members = status.metas.iter().chain(&status.nodes).chain(&status.proxies);
            ensure!(status.meta_leader.is_some() && members.all(|it| it.newest_format == current));
            Ok(())
        })
    }

    fn restart_with(&mut self, members: &[Member], newest_format: u32) -> Result<()> {
        members.iter().for_each(|&member| self.cluster.install(member, newest_format));
        self.perform(&Fault::Restart(members.into()))
    }

    fn hold_format(&mut self, is_held: bool) -> Result<FormatStatus> {
        eventually("the meta group takes the change", || {
            Ok(self.cluster.admin(self.rng.usize(..ZONES)).hold_format(is_held)?)
        })
    }
}
