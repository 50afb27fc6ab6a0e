//! Decides which clock to believe. All times are on this process's boot clock, and an offset is another
//! clock's reading minus the boot clock's.
//!
//! | what it knows | what it goes by |
//! |---|---|
//! | most zones agree, or most processes where there is one zone | those |
//! | they do not, and it has just started | a peer that has checked its own time |
//! | they do not, otherwise | the time that it has kept |
//! | it has no peers | the time that it has kept, until its wall clock has long said otherwise |
//!
//! A zone has one vote, and none while its own clocks disagree: its processes may share a machine, or
//! a time server.

use std::collections::HashMap;

use roost_proto::MemberId;

use super::{NS_PER_MS, TOLERANCE};

const SECOND_NS: i64 = 1000 * NS_PER_MS;
const TOLERANCE_NS: i64 = TOLERANCE.as_nanos() as i64;

/// Only the clock of a peer that has answered within this time counts.
const FRESH_NS: i64 = 3 * SECOND_NS;

/// A silent peer still counts as a voter for this long, so a cut-off minority outvotes nobody.
const REMEMBERED_NS: i64 = 600 * SECOND_NS;

/// With nobody to ask, a wall clock that has kept its new time for this long is believed.
const LONE_TIMEOUT_NS: i64 = 900 * SECOND_NS;

/// After a step within the tolerance, the offset moves by the elapsed time divided by this. So a step
/// that is soon undone changes next to nothing.
const SLEW: i64 = 100;

#[derive(Clone, Copy)]
pub struct Sample {
    pub at_ns: i64,
    pub zone: u32,
    pub wall_offset_ns: i64,
    pub trusted_offset_ns: Option<i64>,
}

impl Sample {
    fn is_fresh(&self, now_ns: i64) -> bool {
        now_ns - self.at_ns < FRESH_NS
    }
}

pub struct Estimator {
    pub zone: u32,
    offset_ns: i64,
    is_checked: bool,
    decided_ns: i64,
    /// When the wall clock last agreed with the offset.
    agreed_ns: i64,
    peers: HashMap<MemberId, Sample>,
}

fn agree(one_ns: i64, other_ns: i64) -> bool {
    one_ns.abs_diff(other_ns) <= TOLERANCE_NS as u64
}

/// The median, if most of `voters` agree with it.
fn consensus(mut clocks: Vec<i64>, voters: usize) -> Option<i64> {
    clocks.sort_unstable();
    let median = *clocks.get(clocks.len() / 2)?;
    let agreeing = clocks.iter().filter(|&&clock| agree(clock, median)).count();
    (agreeing * 2 > voters).then_some(median)
}

impl Estimator {
    pub fn new(now_ns: i64, offset_ns: i64) -> Self {
        let peers = HashMap::new();
        Self { zone: 0, offset_ns, is_checked: false, decided_ns: now_ns, agreed_ns: now_ns, peers }
    }

    pub fn is_checked(&self) -> bool {
        self.is_checked
    }

    /// Returns whether to decide at once.
    pub fn note(&mut self, member: MemberId, sample: Sample) -> bool {
        let is_new = self.peers.insert(member, sample).is_none();
        is_new || !self.is_checked
    }

    /// Returns the offset to go by.
    pub fn decide(&mut self, now_ns: i64, wall_offset_ns: i64) -> i64 {
        self.peers.retain(|_, sample| now_ns - sample.at_ns < REMEMBERED_NS);
        let confirmed = self
            .majority_of_zones(now_ns, wall_offset_ns)
            .or_else(|| self.checked_peer_offset(now_ns));
        let is_alone_for_long = self.peers.is_empty() && now_ns - self.agreed_ns > LONE_TIMEOUT_NS;
        let local = || self.majority_of_only_zone(now_ns, wall_offset_ns);
        let believed = confirmed.or_else(local).unwrap_or(self.offset_ns);
        // Its own clock is read without a network's error.
        let is_own_right = agree(wall_offset_ns, believed) || is_alone_for_long;
        let target = if is_own_right { wall_offset_ns } else { believed };

        self.is_checked = confirmed.is_some() || self.is_checked && agree(target, self.offset_ns);
        let most_ns = (now_ns - self.decided_ns) / SLEW;
        self.offset_ns = match agree(target, self.offset_ns) {
            true => target.clamp(self.offset_ns - most_ns, self.offset_ns + most_ns),
            false => target,
        };
        self.decided_ns = now_ns;
        if agree(wall_offset_ns, self.offset_ns) {
            self.agreed_ns = now_ns;
        }
        self.offset_ns
    }

    fn fresh(&self, now_ns: i64) -> impl Iterator<Item = &Sample> {
        self.peers.values().filter(move |sample| sample.is_fresh(now_ns))
    }

    fn is_only_zone(&self) -> bool {
        self.peers.values().all(|sample| sample.zone == self.zone)
    }

    fn majority_of_zones(&self, now_ns: i64, own_ns: i64) -> Option<i64> {
        if self.is_only_zone() {
            return None;
        }
        let mut zones = HashMap::from([(self.zone, vec![own_ns])]);
        for sample in self.peers.values() {
            let clocks = zones.entry(sample.zone).or_default();
            clocks.extend(sample.is_fresh(now_ns).then_some(sample.wall_offset_ns));
        }
        let votes = zones.values().filter_map(|clocks| consensus(clocks.clone(), clocks.len()));
        consensus(votes.collect(), zones.len())
    }

    fn majority_of_only_zone(&self, now_ns: i64, own_ns: i64) -> Option<i64> {
        if self.peers.is_empty() || !self.is_only_zone() {
            return None;
        }
        let clocks = self.fresh(now_ns).map(|sample| sample.wall_offset_ns).chain([own_ns]);
        consensus(clocks.collect(), self.peers.len() + 1)
    }

    /// Whether a peer's clock differs, and nothing has told which is right.
    pub fn is_disputed(&self, now_ns: i64) -> bool {
        let differs = |sample: &Sample| !agree(sample.wall_offset_ns, self.offset_ns);
        !self.is_checked && !self.is_only_zone() && self.fresh(now_ns).any(differs)
    }

    /// Until its own time is checked, it takes that of a peer whose time is.
    fn checked_peer_offset(&self, now_ns: i64) -> Option<i64> {
        let trusted = self.fresh(now_ns).filter_map(|sample| sample.trusted_offset_ns);
        if self.is_checked { None } else { trusted.min() }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const DAY: i64 = 86_400 * SECOND_NS;

    /// An estimator whose clock is a number. The right offset is 0.
    struct Scene {
        estimator: Estimator,
        now_ns: i64,
    }

    impl Scene {
        fn starting_at(wall_ns: i64) -> Self {
            Self { estimator: Estimator::new(0, wall_ns), now_ns: 0 }
        }

        /// Takes the wall clocks of the peers that answer, each in its own zone, and returns the offset
        /// in the end.
        fn pass(&mut self, seconds: i64, own_ns: i64, peers: &[i64]) -> i64 {
            self.pass_in_zones(seconds, own_ns, &Vec::from_iter((1..).zip(peers.iter().copied())))
        }

        /// The estimator is in zone 0.
        fn pass_in_zones(&mut self, seconds: i64, own_ns: i64, peers: &[(u32, i64)]) -> i64 {
            for _ in 0..seconds {
                self.now_ns += SECOND_NS;
                for (id, &(zone, wall_offset_ns)) in (1..).zip(peers) {
                    let at_ns = self.now_ns;
                    let sample = Sample { at_ns, zone, wall_offset_ns, trusted_offset_ns: None };
                    self.estimator.note(MemberId(id), sample);
                }
                self.estimator.decide(self.now_ns, own_ns);
            }
            self.estimator.offset_ns
        }
    }

    #[test]
    fn a_minority_moves_nobodys_time_and_a_majority_moves_everybodys() {
        let mut scene = Scene::starting_at(0);
        assert_eq!(scene.pass(5, 0, &[0, 0]), 0);
        assert_eq!(scene.pass(3600, 30 * DAY, &[0, 0]), 0);
        assert_eq!(scene.pass(5, 0, &[30 * DAY, 0]), 0);
        assert_eq!(scene.pass(1, 0, &[DAY, DAY]), DAY);
    }

    #[test]
    fn a_zone_with_a_bad_clock_that_is_cut_off_keeps_its_time() {
        let mut scene = Scene::starting_at(0);
        scene.pass(5, 0, &[0; 5]);
        scene.pass(5, 0, &[0]);
        assert_eq!(scene.pass(60, DAY, &[DAY]), 0);
    }

    #[test]
    fn one_that_starts_with_a_bad_clock_is_unchecked_until_others_settle_it() {
        let mut scene = Scene::starting_at(DAY);
        scene.pass(5, DAY, &[0]);
        assert!(!scene.estimator.is_checked(), "either of the two may be right");
        assert!(scene.estimator.is_disputed(scene.now_ns));
        let sample =
            Sample { at_ns: scene.now_ns, zone: 1, wall_offset_ns: 0, trusted_offset_ns: Some(0) };
        assert!(scene.estimator.note(MemberId(1), sample));
        assert_eq!(scene.estimator.decide(scene.now_ns, DAY), 0);
        assert!(scene.estimator.is_checked());
        assert_eq!(Scene::starting_at(-DAY).pass(1, -DAY, &[0, 0]), 0);
    }

    #[test]
    fn processes_of_one_zone_do_not_vouch_for_each_other() {
        let mut scene = Scene::starting_at(DAY);
        scene.pass_in_zones(5, DAY, &[(0, DAY), (0, DAY), (1, 0)]);
        assert!(!scene.estimator.is_checked());
        assert_eq!(scene.pass_in_zones(1, DAY, &[(0, DAY), (0, DAY), (1, 0), (2, 0)]), 0);
        assert!(scene.estimator.is_checked());

        assert_eq!(scene.pass_in_zones(700, DAY, &[(0, DAY), (0, DAY)]), DAY, "it knows no better");
        assert!(!scene.estimator.is_checked());
        assert_eq!(Scene::starting_at(0).pass_in_zones(5, 0, &[(1, DAY), (1, DAY)]), 0);
    }

    #[test]
    fn in_a_cluster_of_one_zone_most_processes_decide() {
        assert_eq!(Scene::starting_at(DAY).pass_in_zones(1, DAY, &[(0, 0), (0, 0)]), 0);
    }

    #[test]
    fn a_lone_process_believes_a_jump_only_after_a_quarter_of_an_hour() {
        let mut scene = Scene::starting_at(0);
        assert_eq!(scene.pass(900, DAY, &[]), 0);
        assert_eq!(scene.pass(1, 0, &[]), 0);
        assert_eq!(scene.pass(900, DAY, &[]), 0);
        assert_eq!(scene.pass(1, DAY, &[]), DAY);
        assert!(!scene.estimator.is_checked());
    }

    #[test]
    fn a_small_step_is_followed_slowly() {
        let mut scene = Scene::starting_at(0);
        let step_ns = 400 * NS_PER_MS;
        assert_eq!(scene.pass(4, step_ns, &[0, 0]), 40 * NS_PER_MS);
        assert_eq!(scene.pass(60, step_ns, &[0, 0]), step_ns);
    }
}
