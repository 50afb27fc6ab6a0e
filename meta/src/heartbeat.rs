//! Takes a member's report, and answers once there is something to tell it.

use std::time::Instant;

use roost_proto::agent::{HEARTBEAT_INTERVAL, MetaLink};
use roost_proto::cluster::{ClusterMap, Member};
use roost_proto::meta::guidance::Advice;
use roost_proto::meta::{Allowances, Changes, Guidance, Report, Wanted};
use roost_proto::{MemberId, fatal, next_tick};
use tonic::Status;

use crate::Meta;
use crate::allowances::Grants;
use crate::meta::ChangeError;
use crate::plan::members;
use crate::state::Stored;

#[async_trait::async_trait]
impl MetaLink for Meta {
    async fn heartbeat(&self, report: Report) -> Result<Guidance, Status> {
        let (id, version, serial) =
            (report.member.id, report.known_version, report.allowances_serial);
        let mut guidance =
            Guidance { meta: self.me, meta_group: self.group_id, ..Guidance::default() };
        if let Err(advice) = self.hear(report).await {
            return Ok(Guidance { advice: Some(advice), ..guidance });
        }
        guidance.advice = self.wait_for_news(id, version, serial).await;
        if let Some(grant) = self.grants.borrow().get(&id).filter(|grant| grant.serial != serial) {
            guidance.allowances = Some(Allowances::clone(&grant.allowances));
            guidance.allowances_serial = grant.serial;
        }
        Ok(guidance)
    }
}

impl Meta {
    async fn hear(&self, report: Report) -> Result<(), Advice> {
        let ours = self.first_map.cluster;
        if let Some(theirs) = report.cluster.filter(|&theirs| theirs != ours) {
            return Err(Advice::Expelled(format!(
                "belongs to cluster {theirs}, but --join leads to cluster {ours}; \
                 correct --join, or choose an empty --dir"
            )));
        }
        if report.meta_group > self.group_id {
            fatal::stop(
                "the meta group was recovered without this member; start with an empty --dir",
            );
        }
        let (map, member) = (self.map(), report.member.clone());
        members::expulsion(&map, &member).map_or(Ok(()), |reason| Err(Advice::Expelled(reason)))?;
        self.directory.learn([&member]);
        let mut recorded = Ok(());
        self.observed.send_modify(|observed| {
            let now = Instant::now();
            recorded = observed.record(report, now);
            observed.sample(&map, now);
        });
        recorded.map_err(|_| Advice::Wanted(Wanted::AllReplicas.into()))?;
        if is_listed(&map, &member) {
            return Ok(());
        }
        let admission = self.change(|planner| match members::expulsion(planner.map(), &member) {
            Some(reason) => Err(Advice::Expelled(reason)),
            None if is_listed(planner.map(), &member) => Ok(()),
            None => members::admit(planner, &member),
        });
        match admission.await {
            Err(ChangeError::Refused(advice)) => Err(advice),
            _ => Ok(()),
        }
    }

    /// Takes the version of the map and the serial of the allowances that the member has.
    async fn wait_for_news(&self, member: MemberId, version: u64, serial: u64) -> Option<Advice> {
        let (mut states, mut grants) = (self.machine.stored.subscribe(), self.grants.subscribe());
        let is_newer =
            |stored: &Stored| stored.map.version > version && stored.map.member(member).is_some();
        let is_urgent =
            |grants: &Grants| grants.get(&member).is_some_and(|it| it.is_urgent_for(serial));
        // A newcomer that no leader has admitted yet asks again sooner.
        let patience = HEARTBEAT_INTERVAL / if version == 0 { 10 } else { 1 };
        tokio::select! {
            _ = states.wait_for(is_newer) => {}
            _ = grants.wait_for(is_urgent) => {}
            () = next_tick(patience) => {}
        }
        let stored = Some(self.stored()).filter(is_newer)?;
        Some(match stored.changes_since(version) {
            Some(changes) => Advice::Changes(Changes { changes }),
            None => Advice::NewerMap(ClusterMap::clone(&stored.map).into()),
        })
    }
}

/// A node's pool is the meta group's to change once it has joined.
fn is_listed(map: &ClusterMap, member: &Member) -> bool {
    map.member(member.id).is_some_and(|known| {
        (&known.name, &known.address, known.tls) == (&member.name, &member.address, member.tls)
    })
}
