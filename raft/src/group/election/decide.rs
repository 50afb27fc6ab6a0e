//! Decides what a replica must do to keep its group led. It reads no clock and sends nothing.

use std::time::Duration;

use roost_runtime::time::Instant;

use crate::timing::LEASE;

/// Each voter campaigns this much later than the one ranked before it, which avoids split votes.
const STAGGER: Duration = Duration::from_millis(300);

/// The pause after an attempt doubles from the first of these to the second.
const MIN_PAUSE: Duration = Duration::from_millis(25);
const MAX_PAUSE: Duration = Duration::from_secs(2);

/// A leader that cannot work steps down after this long. A handover takes less.
const STEP_DOWN_DELAY: Duration = LEASE.saturating_mul(3);

/// What a replica that does not lead knows of its leader.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Leader {
    Trusted,
    /// Its process is up, but it may have stopped leading unheard.
    Doubtful,
    Silent,
    None,
}

#[derive(Clone, Copy, Debug)]
pub enum Situation {
    Leading {
        /// It has given up its lease, or reaches only a minority, whose promises it keeps renewing.
        is_stuck: bool,
        /// A member whose process is up has not answered it.
        has_unconfirmed_follower: bool,
    },
    NotLeading {
        leader: Leader,
        /// Its position among the electable voters, from 0. `None` if it is not one of them.
        rank: Option<u32>,
        /// A promise keeps it from voting.
        is_bound: bool,
    },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Action {
    Campaign,
    CheckLeader,
    Heartbeat,
    StepDown,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Decision {
    /// Nothing is needed until a message comes or a peer's presence changes.
    Nothing,
    /// Decide again at the next tick.
    Wait,
    Act(Action),
}

#[derive(Default)]
pub struct Timers {
    /// The action that has been called for, and since when.
    need: Option<(Action, Instant)>,
    /// How often that action has been tried.
    attempts: u32,
    next_attempt: Option<Instant>,
    no_campaign_before: Option<Instant>,
    skips_stagger: bool,
}

impl Timers {
    /// Gives another candidate time to win.
    pub fn postpone_campaign(&mut self, until: Instant) {
        self.no_campaign_before = self.no_campaign_before.max(Some(until));
    }

    /// The candidate ranked before it has too short a log to win.
    pub fn skip_stagger(&mut self) {
        self.skips_stagger = true;
    }

    /// `jitter` is drawn from 0 to 1.
    pub fn end_attempt(&mut self, now: Instant, jitter: f64) {
        let pause = MIN_PAUSE.saturating_mul(1 << self.attempts.min(16)).min(MAX_PAUSE);
        self.attempts += 1;
        self.next_attempt = Some(now + pause.mul_f64(1.0 - jitter / 2.0));
    }

    pub fn decide(&mut self, situation: Situation, now: Instant) -> Decision {
        let (action, delay) = match situation {
            Situation::Leading { is_stuck: true, .. } => (Action::StepDown, STEP_DOWN_DELAY),
            Situation::Leading { has_unconfirmed_follower: true, .. } => {
                (Action::Heartbeat, Duration::ZERO)
            }
            Situation::NotLeading { leader: Leader::Doubtful, .. } => {
                (Action::CheckLeader, Duration::ZERO)
            }
            Situation::NotLeading {
                leader: Leader::Silent | Leader::None,
                rank: Some(rank),
                is_bound,
            } => {
                if is_bound {
                    self.need = None;
                    return Decision::Wait;
                }
                (Action::Campaign, if self.skips_stagger { Duration::ZERO } else { STAGGER * rank })
            }
            _ => {
                *self = Self { no_campaign_before: self.no_campaign_before, ..Self::default() };
                return Decision::Nothing;
            }
        };
        let since = match self.need {
            Some((needed, since)) if needed == action => since,
            _ => {
                self.need = Some((action, now));
                self.attempts = 0;
                self.next_attempt = None;
                now
            }
        };
        let postponed = if action == Action::Campaign { self.no_campaign_before } else { None };
        let due = Some(since + delay).max(self.next_attempt).max(postponed);
        if due <= Some(now) { Decision::Act(action) } else { Decision::Wait }
    }
}

#[cfg(test)]
mod tests {
    use super::Action::*;
    use super::Decision::*;
    use super::*;

    fn following(leader: Leader, rank: u32) -> Situation {
        Situation::NotLeading { leader, rank: Some(rank), is_bound: false }
    }

    /// Each step is a time in milliseconds, a situation, and what must be decided. An action fails at once.
    #[track_caller]
    fn play(mut timers: Timers, start: Instant, steps: &[(u64, Situation, Decision)]) {
        for &(ms, situation, expected) in steps {
            let now = start + Duration::from_millis(ms);
            assert_eq!(timers.decide(situation, now), expected, "at {ms} ms");
            if matches!(expected, Act(_)) {
                timers.end_attempt(now, 0.0);
            }
        }
    }

    #[track_caller]
    fn script(steps: &[(u64, Situation, Decision)]) {
        play(Timers::default(), Instant::now(), steps);
    }

    #[test]
    fn time_alone_starts_no_election() {
        let led = following(Leader::Trusted, 0);
        script(&[(0, led, Nothing), (3_600_000, led, Nothing)]);
    }

    #[test]
    fn the_first_in_line_campaigns_once_its_promise_has_run_out_and_then_less_and_less_often() {
        let bound = Situation::NotLeading { leader: Leader::Silent, rank: Some(0), is_bound: true };
        let free = following(Leader::Silent, 0);
        script(&[
            (0, bound, Wait),
            (50, free, Act(Campaign)),
            (74, free, Wait),
            (75, free, Act(Campaign)),
            (124, free, Wait),
            (125, free, Act(Campaign)),
            (130, following(Leader::Trusted, 0), Nothing),
            (131, free, Act(Campaign)),
        ]);
    }

    #[test]
    fn the_second_in_line_waits_unless_the_first_cannot_win() {
        let second = following(Leader::Silent, 1);
        script(&[(0, second, Wait), (299, second, Wait), (300, second, Act(Campaign))]);
        let mut timers = Timers::default();
        timers.skip_stagger();
        play(timers, Instant::now(), &[(0, second, Act(Campaign))]);
    }

    #[test]
    fn a_voter_gives_its_candidate_time() {
        let mut timers = Timers::default();
        let start = Instant::now();
        timers.postpone_campaign(start + Duration::from_millis(100));
        let (led, lost) = (following(Leader::Trusted, 0), following(Leader::None, 0));
        play(timers, start, &[(0, led, Nothing), (99, lost, Wait), (100, lost, Act(Campaign))]);
    }

    #[test]
    fn a_replica_that_cannot_be_elected_only_checks_on_its_leader() {
        let unable = |leader| Situation::NotLeading { leader, rank: None, is_bound: false };
        script(&[
            (0, unable(Leader::Silent), Nothing),
            (1, unable(Leader::Doubtful), Act(CheckLeader)),
            (2, unable(Leader::None), Nothing),
        ]);
    }

    #[test]
    fn a_leader_calls_an_unconfirmed_follower_and_steps_down_only_if_it_stays_stuck() {
        let leading = |is_stuck, has_unconfirmed_follower| Situation::Leading {
            is_stuck,
            has_unconfirmed_follower,
        };
        script(&[
            (0, leading(false, true), Act(Heartbeat)),
            (1, leading(true, true), Wait),
            (1000, leading(false, false), Nothing),
            (1400, leading(true, false), Wait),
            (2750, leading(true, false), Act(StepDown)),
        ]);
    }
}
