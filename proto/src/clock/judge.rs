//! Decides which clock to believe. All times are on this process's boot clock, and an offset is some
//! clock less that one.
//!
//! | what it knows | what it goes by |
//! |---|---|
//! | most wall clocks agree | those |
//! | they do not, and it has just started | a peer that has checked its own time |
//! | they do not, otherwise | the time that it has kept |
//! | it has no peers | the time that it has kept, until its wall clock has long said otherwise |

use std::collections::HashMap;

use super::{NS_PER_MS, TOLERANCE};
use crate::MemberId;

const SECOND_NS: i64 = 1000 * NS_PER_MS;
const TOLERANCE_NS: i64 = TOLERANCE.as_nanos() as i64;

/// Only a peer that has answered this lately has a say.
const FRESH_NS: i64 = 3 * SECOND_NS;

/// A peer that is silent still counts for this long, so a minority that is cut off outvotes nobody.
const REMEMBERED_NS: i64 = 600 * SECOND_NS;

/// With nobody to ask, a wall clock that has kept its new time for this long is believed.
const LONE_PATIENCE_NS: i64 = 900 * SECOND_NS;

/// A step within the tolerance is followed at one part in this many, so one that is soon undone
/// changes next to nothing.
const SLEW: i64 = 100;

#[derive(Clone, Copy)]
pub struct Sample {
    pub at_ns: i64,
    pub wall_offset_ns: i64,
    pub trusted_offset_ns: Option<i64>,
}

pub struct Judge {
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

impl Judge {
    pub fn new(now_ns: i64, offset_ns: i64) -> Self {
        let peers = HashMap::new();
        Self { offset_ns, is_checked: false, decided_ns: now_ns, agreed_ns: now_ns, peers }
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
        let witnessed = self.majority(now_ns, wall_offset_ns).or_else(|| self.example(now_ns));
        let is_alone_for_long = self.peers.is_empty() && now_ns - self.agreed_ns > LONE_PATIENCE_NS;
        let believed = witnessed.unwrap_or(self.offset_ns);
        // Its own clock is read without a network's error.
        let is_own_right = agree(wall_offset_ns, believed) || is_alone_for_long;
        let target = if is_own_right { wall_offset_ns } else { believed };

        let most_ns = (now_ns - self.decided_ns) / SLEW;
        self.offset_ns = match agree(target, self.offset_ns) {
            true => target.clamp(self.offset_ns - most_ns, self.offset_ns + most_ns),
            false => target,
        };
        self.is_checked |= witnessed.is_some();
        self.decided_ns = now_ns;
        if agree(wall_offset_ns, self.offset_ns) {
            self.agreed_ns = now_ns;
        }
        self.offset_ns
    }

    fn fresh(&self, now_ns: i64) -> impl Iterator<Item = &Sample> {
        self.peers.values().filter(move |sample| now_ns - sample.at_ns < FRESH_NS)
    }

    /// The median wall clock, if most agree with it.
    fn majority(&self, now_ns: i64, own_ns: i64) -> Option<i64> {
        let mut clocks: Vec<_> = self.fresh(now_ns).map(|sample| sample.wall_offset_ns).collect();
        clocks.push(own_ns);
        clocks.sort_unstable();
        let median = clocks[clocks.len() / 2];
        let agreeing = clocks.iter().filter(|&&clock| agree(clock, median)).count();
        (agreeing > 1 && agreeing * 2 > self.peers.len() + 1).then_some(median)
    }

    fn example(&self, now_ns: i64) -> Option<i64> {
        let trusted = self.fresh(now_ns).filter_map(|sample| sample.trusted_offset_ns);
        trusted.min().filter(|_| !self.is_checked)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const DAY: i64 = 86_400 * SECOND_NS;

    /// A judge whose clock is a number. The right offset is 0.
    struct Scene {
        judge: Judge,
        now_ns: i64,
    }

    impl Scene {
        fn starting_at(wall_ns: i64) -> Self {
            Self { judge: Judge::new(0, wall_ns), now_ns: 0 }
        }

        /// Takes the wall clocks of the peers that answer, and returns the offset in the end.
        fn pass(&mut self, seconds: i64, own_ns: i64, peers: &[i64]) -> i64 {
            for _ in 0..seconds {
                self.now_ns += SECOND_NS;
                for (id, &wall_offset_ns) in (1..).zip(peers) {
                    let at_ns = self.now_ns;
                    let sample = Sample { at_ns, wall_offset_ns, trusted_offset_ns: None };
                    self.judge.note(MemberId(id), sample);
                }
                self.judge.decide(self.now_ns, own_ns);
            }
            self.judge.offset_ns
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
        assert!(!scene.judge.is_checked(), "either of the two may be right");
        let sample = Sample { at_ns: scene.now_ns, wall_offset_ns: 0, trusted_offset_ns: Some(0) };
        assert!(scene.judge.note(MemberId(1), sample));
        assert_eq!(scene.judge.decide(scene.now_ns, DAY), 0);
        assert!(scene.judge.is_checked());
        assert_eq!(Scene::starting_at(-DAY).pass(1, -DAY, &[0, 0]), 0);
    }

    #[test]
    fn a_lone_process_believes_a_jump_only_after_a_quarter_of_an_hour() {
        let mut scene = Scene::starting_at(0);
        assert_eq!(scene.pass(900, DAY, &[]), 0);
        assert_eq!(scene.pass(1, 0, &[]), 0);
        assert_eq!(scene.pass(900, DAY, &[]), 0);
        assert_eq!(scene.pass(1, DAY, &[]), DAY);
        assert!(!scene.judge.is_checked());
    }

    #[test]
    fn a_small_step_is_followed_slowly() {
        let (mut scene, step_ns) = (Scene::starting_at(0), 400 * NS_PER_MS);
        assert_eq!(scene.pass(4, step_ns, &[0, 0]), 40 * NS_PER_MS);
        assert_eq!(scene.pass(60, step_ns, &[0, 0]), step_ns);
    }
}
