//! Divides one tenant's quota among the proxies. Demands and shares are fractions of the quota.

use std::time::Duration;

/// Over quota, the idle proxies together keep up to this much, so a first command does not stall.
const FLOOR: f64 = 0.02;

/// Over quota, a modest proxy gets a little more than it asks for, since its demand varies.
const HEADROOM: f64 = 1.1;

/// Demand that rises counts at once. Demand that falls fades with this time constant, so a proxy
/// keeps its share across a short pause.
const FADING: Duration = Duration::from_millis(700);

/// Bursting stops above the quota. It starts again after this long below this much of it.
const CALM_PERIOD: Duration = Duration::from_secs(2);
const CALM_DEMAND: f64 = 0.9;

const NEGLIGIBLE_DEMAND: f64 = 0.001;

/// The shares for these demands. They add up to 1.
pub fn divide(demands: &[f64]) -> Vec<f64> {
    let count = demands.len() as f64;
    let wants: Vec<_> = demands.iter().map(|demand| demand.max(FLOOR / count)).collect();
    let spare = 1.0 - wants.iter().sum::<f64>();
    if spare >= 0.0 {
        return wants.iter().map(|want| want + spare / count).collect();
    }
    // Max-min fairness: the modest get all that they want, and the rest get the same.
    let wants: Vec<_> = wants.iter().map(|want| want * HEADROOM).collect();
    let mut ascending = wants.clone();
    ascending.sort_by(f64::total_cmp);
    let (mut left, mut level) = (1.0, 0.0);
    for (served, want) in ascending.into_iter().enumerate() {
        level = left / (count - served as f64);
        if want >= level {
            break;
        }
        left -= want;
    }
    wants.iter().map(|want| want.min(level)).collect()
}

/// One tenant's demand over time.
pub struct Demand {
    /// On each proxy.
    smoothed: Vec<f64>,
    calm_for: Duration,
}

impl Demand {
    pub fn new(proxies: usize) -> Self {
        Self { smoothed: vec![0.0; proxies], calm_for: CALM_PERIOD }
    }

    /// The first that a new leader hears. Its predecessor may have stopped the bursting.
    pub fn inherited(demands: &[f64]) -> Self {
        let is_calm = demands.iter().sum::<f64>() <= CALM_DEMAND;
        Self { calm_for: CALM_PERIOD * u32::from(is_calm), ..Self::new(demands.len()) }
    }

    /// For another list of proxies: each one's position in the old list, if it was there.
    pub fn rearrange(&mut self, old_positions: &[Option<usize>]) {
        let old = |position: &Option<usize>| position.map_or(0.0, |at| self.smoothed[at]);
        self.smoothed = old_positions.iter().map(old).collect();
    }

    pub fn observe(&mut self, demands: &[f64], elapsed: Duration) {
        let kept = (-elapsed.div_duration_f64(FADING)).exp();
        for (smoothed, demand) in self.smoothed.iter_mut().zip(demands) {
            // No proxy can get more than everything, and a flood must not take long to fade.
            let demand = demand.min(1.0);
            *smoothed = demand + (*smoothed - demand).max(0.0) * kept;
        }
        let total: f64 = demands.iter().sum();
        if total > if self.may_burst() { 1.0 } else { CALM_DEMAND } {
            self.calm_for = Duration::ZERO;
        } else {
            self.calm_for = self.calm_for.saturating_add(elapsed);
        }
    }

    pub fn shares(&self) -> Vec<f64> {
        divide(&self.smoothed)
    }

    pub fn may_burst(&self) -> bool {
        self.calm_for >= CALM_PERIOD
    }

    /// Whether it is as good as a tenant that was never heard of.
    pub fn has_faded(&self) -> bool {
        self.may_burst() && self.smoothed.iter().sum::<f64>() < NEGLIGIBLE_DEMAND
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const TICK: Duration = Duration::from_millis(100);

    #[track_caller]
    fn assert_close(shares: Vec<f64>, expected: &[f64]) {
        assert!(shares.iter().zip(expected).all(|(a, b)| (a - b).abs() < 1e-9), "{shares:?}");
    }

    #[test]
    fn the_spare_is_spread_evenly_and_a_shortage_is_max_min_fair() {
        assert_close(divide(&[0.5, 0.1, 0.1]), &[0.6, 0.2, 0.2]);
        assert_close(divide(&[0.0, 0.0]), &[0.5, 0.5]);
        assert_close(divide(&[9.0, 0.2, 0.5]), &[0.39, 0.22, 0.39]);
        assert_close(divide(&[9.0]), &[1.0]);
    }

    #[test]
    fn any_demands_get_shares_above_zero_that_add_up() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..1000 {
            let demand = |_| [0.0, random.f64() / 10.0, random.f64() * 5.0][random.usize(..3)];
            let demands: Vec<_> = (0..fastrand::usize(1..40)).map(demand).collect();
            let shares = divide(&demands);
            assert!((shares.iter().sum::<f64>() - 1.0).abs() < 1e-9, "{demands:?}");
            assert!(shares.iter().all(|&share| share > 0.0), "{demands:?}");
        }
    }

    /// Its demand is what it was allowed and a little more, as with a client that waits for replies.
    #[test]
    fn a_flooder_on_one_proxy_soon_has_nearly_everything_and_keeps_it() {
        for proxies in [3, 30] {
            let mut demand = Demand::new(proxies);
            let mut demands = vec![0.0; proxies];
            for tick in 0..100 {
                let allowed = demand.shares()[0] * if demand.may_burst() { 2.0 } else { 1.0 };
                demands[0] = allowed * 1.1;
                demand.observe(&demands, TICK);
                assert!(tick < 10 || demand.shares()[0] >= 0.97 && !demand.may_burst());
            }
        }
    }

    #[test]
    fn bursting_stops_at_once_and_resumes_only_after_a_calm() {
        let mut demand = Demand::new(2);
        let mut after = |total: f64, ticks| {
            (0..ticks).for_each(|_| demand.observe(&[total / 2.0; 2], TICK));
            demand.may_burst()
        };
        assert!(after(0.99, 50));
        assert!(!after(1.01, 1));
        assert!(!after(0.95, 50));
        assert!(!after(0.5, 19));
        assert!(after(0.5, 1));
        assert!(!Demand::inherited(&[0.95]).may_burst());
    }

    #[test]
    fn a_share_outlasts_a_pause_and_follows_a_move() {
        let mut demand = Demand::new(2);
        demand.observe(&[1000.0, 0.0], TICK);
        demand.observe(&[0.0, 0.0], TICK);
        assert!(demand.shares()[0] > 0.9);
        (0..30).for_each(|_| demand.observe(&[0.0, 1000.0], TICK));
        assert!(demand.shares()[1] > 0.97, "{:?}", demand.shares());
        (0..60).for_each(|_| demand.observe(&[0.0, 0.0], TICK));
        assert!(demand.has_faded());
    }
}
