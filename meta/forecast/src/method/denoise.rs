//! Removes what should not move a quota: faulty measurements, and peaks that happened once.

use super::statistics::{max, measured, median};
use super::{DAY, Series, WEEK};

/// How far above its surroundings a value must be to count as a spike.
const SPIKE_FACTOR: f64 = 1.5;
const LONGEST_GLITCH_HOURS: usize = 3;
/// A peak is a one-off if nothing like it happened this long before or after.
const RECURRENCE_HOURS: usize = 10 * DAY;
/// Hours this close to a peak belong to the same event.
const EVENT_HOURS: usize = 18;
/// A rise that has lasted this long, and has not ended, may be the new normal.
pub const SUSTAINED_HOURS: usize = 3;

/// Turns into gaps the hours at which usage and quota spike together, and returns them.
///
/// Nobody raises a quota and takes it back within hours, so both were miscounted, as when a moving
/// partition is reported twice. The first and last hours are never dropped.
pub fn drop_glitches(usage: &mut Series, quota: &Series) -> Vec<usize> {
    let quotas: Vec<_> = measured(quota).collect();
    let mut dropped = Vec::new();
    for length in 1..=LONGEST_GLITCH_HOURS {
        for run in quotas.windows(length + 2) {
            let (before, quota_before) = run[0];
            let (after, quota_after) = run[length + 1];
            let inside = &run[1..=length];
            let high = SPIKE_FACTOR * quota_before.max(quota_after);
            if inside[length - 1].0 - inside[0].0 >= LONGEST_GLITCH_HOURS
                || inside.iter().any(|&(_, quota)| quota <= high)
            {
                continue;
            }
            let Some(usual) = median([usage[before], usage[after]].into_iter().flatten()) else {
                continue;
            };
            for &(hour, _) in inside {
                if usage[hour].take_if(|value| *value > SPIKE_FACTOR * usual).is_some() {
                    dropped.push(hour);
                }
            }
        }
    }
    dropped.sort_unstable();
    dropped
}

/// Cuts each one-off peak down to the highest other hour near it, and returns where they were.
///
/// All are judged against the uncut series: cutting one peak must not make a one-off of the next.
pub fn clip_one_off_peaks(usage: &mut Series) -> Vec<usize> {
    let around =
        |hour: usize, reach: usize| hour.saturating_sub(reach)..usage.len().min(hour + reach + 1);
    let mut clips = Vec::new();
    for (hour, value) in measured(usage) {
        let event = around(hour, EVENT_HOURS);
        let nearby = around(hour, RECURRENCE_HOURS);
        if usage[event.start..hour].iter().flatten().any(|other| *other >= value)
            || usage[hour..event.end].iter().flatten().any(|other| *other > value)
        {
            continue;
        }
        // Without the same hour of another week, it could be a weekly job.
        let other_weeks = [hour.checked_sub(WEEK), Some(hour + WEEK)];
        if !other_weeks.into_iter().flatten().any(|at| matches!(usage.get(at), Some(Some(_)))) {
            continue;
        }
        let others = [max(&usage[nearby.start..event.start]), max(&usage[event.end..nearby.end])];
        let ceiling = max(&others).unwrap_or(value);
        let goes_on = event.end == usage.len()
            && usage.iter().rev().flatten().take(SUSTAINED_HOURS).all(|value| *value > ceiling);
        if value > SPIKE_FACTOR * ceiling && !goes_on {
            clips.push((hour, event, ceiling));
        }
    }
    for (_, event, ceiling) in &clips {
        usage[event.clone()].iter_mut().flatten().for_each(|value| *value = value.min(*ceiling));
    }
    clips.into_iter().map(|(hour, ..)| hour).collect()
}
