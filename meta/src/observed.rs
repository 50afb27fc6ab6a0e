//! What members have reported. It is never stored: every meta member hears every heartbeat.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use roost_proto::agent::HEARTBEAT_INTERVAL;
use roost_proto::cluster::Partition;
use roost_proto::meta::{ReplicaReport, Report};
use roost_proto::{GroupId, MemberId};

use roost_admin::State;

const SUSPECT_AFTER: Duration = HEARTBEAT_INTERVAL.saturating_mul(4);

struct Sighting {
    at: Instant,
    version_in_force: u64,
    replicas: HashMap<GroupId, ReplicaReport>,
}

pub struct Observed {
    /// Silence counts from here, since nothing is known of the time before.
    started: Instant,
    dead_after: Duration,
    sightings: HashMap<MemberId, Sighting>,
}

impl Observed {
    pub fn new(dead_after: Duration, now: Instant) -> Self {
        Self { started: now, dead_after, sightings: HashMap::new() }
    }

    pub fn record(&mut self, report: Report, now: Instant) {
        let replicas =
            report.replicas.into_iter().map(|replica| (replica.partition, replica)).collect();
        let sighting = Sighting { at: now, version_in_force: report.version_in_force, replicas };
        self.sightings.insert(report.member.id, sighting);
    }

    pub fn state(&self, member: MemberId, now: Instant) -> State {
        if self.sightings.contains_key(&member) && self.may_be_live(member, now) {
            State::Live
        } else if self.silence(member, now) < self.dead_after {
            State::Suspect
        } else {
            State::Dead
        }
    }

    /// Unlike [`State::Live`], true of a member that has had no time to report yet.
    pub fn may_be_live(&self, member: MemberId, now: Instant) -> bool {
        self.silence(member, now) < SUSPECT_AFTER
    }

    fn silence(&self, member: MemberId, now: Instant) -> Duration {
        now.saturating_duration_since(
            self.sightings.get(&member).map_or(self.started, |seen| seen.at),
        )
    }

    pub fn version_in_force(&self, member: MemberId) -> u64 {
        self.sightings.get(&member).map_or(0, |seen| seen.version_in_force)
    }

    pub fn replica(&self, node: MemberId, partition: GroupId) -> Option<&ReplicaReport> {
        self.sightings.get(&node)?.replicas.get(&partition)
    }

    /// The live replica that leads in the highest term that any live replica reports.
    pub fn leader(
        &self,
        partition: &Partition,
        now: Instant,
    ) -> Option<(MemberId, &ReplicaReport)> {
        let live = partition.replicas.iter().filter(|&&node| self.state(node, now) == State::Live);
        live.filter_map(|&node| Some((node, self.replica(node, partition.id)?)))
            .max_by_key(|(_, report)| (report.term, report.leading))
            .filter(|(_, report)| report.leading)
    }
}
