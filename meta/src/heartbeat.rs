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
use crate::edit::members;
use crate::handle::ChangeError;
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
        let refusal = self.record(report).await.err();
        let is_refused = refusal.is_some();
        let advice = if is_refused {
            refusal
        } else {
            self.wait_for_update(id, version, serial, patience).await
        };
        // Read after the advice, so that it is at least the format of any map in the advice.
        let format = format::in_force().max(self.handle.map().format);
        let mut reply = HeartbeatReply {
            meta: self.handle.me,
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
    async fn record(&self, report: Report) -> Result<(), Advice> {
        let ours = self.first_map.cluster;
        if let Some(theirs) = report.cluster.filter(|&theirs| theirs != ours) {
            return Err(Advice::OtherCluster(format!(
                "belongs to cluster {theirs}, but has reached a meta member of cluster {ours}"
            )));
        }
        if report.meta_group > self.group_id {
            fatal::stop(
                "the meta group was recovered without this member; start with an empty --dir",
            );
        }
        let map = self.handle.map();
        let member = report.member.clone();
        // A newcomer's format is only that of its release.
        if report.known_version > 0 {
            format::adopt(report.format, "another member").await;
        }
        members::expulsion(&map, &member).map_or(Ok(()), |reason| Err(Advice::Expelled(reason)))?;
        self.check_history(&map, &report)?;
        self.handle.directory.learn([&member]);
        let damage = report.damage.clone();
        let is_newcomer = report.known_version == 0 && !report.is_forwarded();
        let for_leader = is_newcomer.then(|| Report { is_forwarded: Some(true), ..report.clone() });
        let mut recorded = Ok(());
        self.handle.observed.send_modify(|observed| {
            let now = Instant::now();
            recorded = observed.record(report, now);
            observed.sample(&map, now);
        });
        recorded.map_err(|_| Advice::Wanted(Wanted::AllReplicas.into()))?;
        if is_listed(&map, &member) {
            return Ok(());
        }
        let admission =
            self.handle.try_change(|editor| match members::expulsion(editor.map(), &member) {
                Some(reason) => Err(Advice::Expelled(reason)),
                None if is_listed(editor.map(), &member) => Ok(()),
                None => match &damage {
                    Some(damage) => members::replace(editor, &member, damage),
                    None => members::admit(editor, &member),
                },
            });
        match (admission.await, for_leader) {
            (Err(ChangeError::Refused(advice)), _) => Err(advice),
            (Err(ChangeError::NotLeader), Some(report)) => {
                self.forward_to_leader(report).await.map_or(Ok(()), Err)
            }
            _ => Ok(()),
        }
    }

    /// Runs before the report has any effect, so that a cloned directory cannot displace the original.
    fn check_history(&self, map: &ClusterMap, report: &Report) -> Result<(), Advice> {
        let Member { id, address, .. } = &report.member;
        let Some(history) = &report.history else { return Ok(()) };
        // If the original has written nothing since it was cloned, only its heartbeats tell the two apart.
        if let Some(known) = map.member(*id).filter(|known| known.address != *address)
            && self.handle.observed.borrow().at(Instant::now()).has_other_run(*id, report.run)
        {
            return Err(Advice::Duplicate(known.address.clone()));
        }
        self.dir.runs.check_history(*id, history).map_err(Advice::WentBack)
    }

    /// A newcomer has no map, so it cannot find the leader. Returns the leader's refusal, if any.
    async fn forward_to_leader(&self, report: Report) -> Option<Advice> {
        let leader = self.handle.group.leader().filter(|&leader| leader != self.handle.me)?;
        let link = RemoteMeta::over(self.handle.directory.connect(leader).await.ok()?);
        let reply = link.heartbeat(report).await.ok().filter(|it| it.meta == leader)?;
        reply.advice.filter(|it| {
            matches!(it, Advice::Expelled(_) | Advice::Deferred(_) | Advice::Duplicate(_))
        })
    }

    /// Takes the version of the map and the serial of the allowances that the member has.
    async fn wait_for_update(
        &self,
        member: MemberId,
        version: u64,
        serial: u64,
        patience: Duration,
    ) -> Option<Advice> {
        let mut states = self.handle.machine.stored.subscribe();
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
        let stored = Some(self.handle.stored()).filter(is_newer)?;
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
        cluster.edit(|editor| members::admit(editor, &secured)).unwrap();
        assert!(is_listed(cluster.map(), &secured));
    }
}
