//! Takes a member's report, and answers once there is something to tell it.

use std::time::Duration;

use roost_member::agent::{HEARTBEAT_INTERVAL, MetaLink, RemoteMeta};
use roost_net::format;
use roost_proto::MemberId;
use roost_proto::cluster::{ClusterMap, Member};
use roost_proto::meta::heartbeat_reply::Advice;
use roost_proto::meta::{Allowances, Changes, HeartbeatReply, Report, Wanted};
use roost_runtime::fatal;
use roost_runtime::time::{Instant, next_tick};
use tonic::Status;

use crate::Meta;
use crate::allowances::Grants;
use crate::meta::ChangeError;
use crate::plan::members;
use crate::state::Stored;

#[async_trait::async_trait]
impl MetaLink for Meta {
    async fn heartbeat(&self, report: Report) -> Result<HeartbeatReply, Status> {
        let id = report.member.id;
        let version = report.known_version;
        let serial = report.allowances_serial;
        // A newcomer that no leader has admitted yet asks again sooner.
        let is_in_a_hurry = version == 0 || report.is_first;
        let patience = HEARTBEAT_INTERVAL / if is_in_a_hurry { 10 } else { 1 };
        let refusal = self.hear(report).await.err();
        let is_refused = refusal.is_some();
        let advice = if is_refused {
            refusal
        } else {
            self.wait_for_news(id, version, serial, patience).await
        };
        // Read after the advice, so that it covers any map in that.
        let format = format::in_force().max(self.map().format);
        let mut reply = HeartbeatReply {
            meta: self.me,
            meta_group: self.group_id,
            advice,
            format,
            ..HeartbeatReply::default()
        };
        if is_refused {
            return Ok(reply);
        }
        if let Some(grant) = self.grants.borrow().get(&id).filter(|grant| grant.serial != serial) {
            reply.allowances = Some(Allowances::clone(&grant.allowances));
            reply.allowances_serial = grant.serial;
        }
        Ok(reply)
    }
}

impl Meta {
    async fn hear(&self, report: Report) -> Result<(), Advice> {
        let ours = self.first_map.cluster;
        if let Some(theirs) = report.cluster.filter(|&theirs| theirs != ours) {
            return Err(Advice::Stranger(format!(
                "belongs to cluster {theirs}, but has reached a meta member of cluster {ours}"
            )));
        }
        if report.meta_group > self.group_id {
            fatal::stop(
                "the meta group was recovered without this member; start with an empty --dir",
            );
        }
        let map = self.map();
        let member = report.member.clone();
        // A newcomer's format is only that of its release.
        if report.known_version > 0 {
            format::meet(report.format, "another member").await;
        }
        members::expulsion(&map, &member).map_or(Ok(()), |reason| Err(Advice::Expelled(reason)))?;
        self.check_history(&map, &report)?;
        self.directory.learn([&member]);
        let damage = report.damage.clone();
        let is_newcomer = report.known_version == 0 && !report.is_forwarded();
        let for_leader = is_newcomer.then(|| Report { is_forwarded: Some(true), ..report.clone() });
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
            None => match &damage {
                Some(damage) => members::replace(planner, &member, damage),
                None => members::admit(planner, &member),
            },
        });
        match (admission.await, for_leader) {
            (Err(ChangeError::Refused(advice)), _) => Err(advice),
            (Err(ChangeError::NotLeader), Some(report)) => {
                self.introduce(report).await.map_or(Ok(()), Err)
            }
            _ => Ok(()),
        }
    }

    /// Comes before the report has any effect, so that a copy takes nothing from the original.
    fn check_history(&self, map: &ClusterMap, report: &Report) -> Result<(), Advice> {
        let Member { id, address, .. } = &report.member;
        let Some(history) = &report.history else { return Ok(()) };
        // An original that has written nothing since it was cloned shows only by being alive.
        if let Some(known) = map.member(*id).filter(|known| known.address != *address)
            && self.observed.borrow().has_other_run(*id, report.run, Instant::now())
        {
            return Err(Advice::Duplicate(known.address.clone()));
        }
        self.dir.runs.judge(*id, history).map_err(Advice::WentBack)
    }

    /// A newcomer has no map to find the leader in. Returns the leader's objection, if it has one.
    async fn introduce(&self, report: Report) -> Option<Advice> {
        let leader = self.group.leader().filter(|&leader| leader != self.me)?;
        let link = RemoteMeta::over(self.directory.connect(leader).await.ok()?);
        let reply = link.heartbeat(report).await.ok().filter(|it| it.meta == leader)?;
        reply.advice.filter(|it| {
            matches!(it, Advice::Expelled(_) | Advice::Deferred(_) | Advice::Duplicate(_))
        })
    }

    /// Takes the version of the map and the serial of the allowances that the member has.
    async fn wait_for_news(
        &self,
        member: MemberId,
        version: u64,
        serial: u64,
        patience: Duration,
    ) -> Option<Advice> {
        let mut states = self.machine.stored.subscribe();
        let mut grants = self.grants.subscribe();
        let is_newer =
            |stored: &Stored| stored.map.version > version && stored.map.member(member).is_some();
        let is_urgent =
            |grants: &Grants| grants.get(&member).is_some_and(|it| it.is_urgent_for(serial));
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
        // A default name is taken up only along with the address, and not if another has it.
        let has_name = known.name == member.name || member.name == member.address;
        has_name
            && (&known.address, known.tls) == (&member.address, member.tls)
            && known.release == member.release
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::Cluster;

    #[test]
    fn a_member_that_has_turned_tls_on_is_listed_anew() {
        let mut cluster = Cluster::new("a");
        let secured = Member { tls: true, ..cluster.node(1) };
        assert!(is_listed(cluster.map(), &cluster.node(1)) && !is_listed(cluster.map(), &secured));
        cluster.edit(|planner| members::admit(planner, &secured)).unwrap();
        assert!(is_listed(cluster.map(), &secured));
    }
}
