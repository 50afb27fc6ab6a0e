//! Cuts a failing sequence down, by dropping ever smaller runs of commands and then of arguments.

use crate::generate::Step;
use crate::session::Mismatch;

const MAX_RETRIES: usize = 2000;

/// Only bulk fills lose arguments. In a short command a shifted number could be unsafe to run.
const MIN_ARGS_TO_SHRINK: usize = 16;

/// The steps that come back end with the one that fails. `retry` plays steps from the start.
pub(crate) fn shrink(
    mut steps: Vec<Step>,
    mismatch: Mismatch,
    retry: impl Fn(&[Step]) -> Option<Mismatch>,
) -> (Vec<Step>, Mismatch) {
    steps.truncate(mismatch.position + 1);
    let mut shrinker = Shrinker { steps, mismatch, retry, retries_left: MAX_RETRIES };
    loop {
        let before = shrinker.steps.len();
        shrinker.drop_commands();
        if shrinker.steps.len() == before {
            break;
        }
    }
    (0..shrinker.steps.len()).for_each(|position| shrinker.drop_arguments(position));
    (shrinker.steps, shrinker.mismatch)
}

struct Shrinker<F> {
    steps: Vec<Step>,
    mismatch: Mismatch,
    retry: F,
    retries_left: usize,
}

impl<F: Fn(&[Step]) -> Option<Mismatch>> Shrinker<F> {
    fn drop_commands(&mut self) {
        for run in halvings(self.steps.len()) {
            let mut start = 0;
            while start + 1 < self.steps.len() && self.retries_left > 0 {
                let mut candidate = self.steps.clone();
                candidate.drain(start..(start + run).min(self.steps.len() - 1));
                if !self.adopt_if_failing(candidate) {
                    start += run;
                }
            }
        }
    }

    /// Drops them in twos, so that fields keep their values.
    fn drop_arguments(&mut self, position: usize) {
        let length = |steps: &[Step]| steps.get(position).map_or(0, |step| step.args.len());
        if length(&self.steps) < MIN_ARGS_TO_SHRINK {
            return;
        }
        for pairs in halvings(length(&self.steps) / 2) {
            let mut start = 2;
            while start + 2 * pairs <= length(&self.steps) && self.retries_left > 0 {
                let mut candidate = self.steps.clone();
                candidate[position].args.drain(start..start + 2 * pairs);
                if !self.adopt_if_failing(candidate) {
                    start += 2 * pairs;
                }
            }
        }
    }

    /// A failure of another command does not count: it may be one that only the cut has caused.
    fn adopt_if_failing(&mut self, mut candidate: Vec<Step>) -> bool {
        self.retries_left -= 1;
        let failing = self.steps[self.mismatch.position].name;
        let Some(mismatch) = (self.retry)(&candidate) else { return false };
        if candidate[mismatch.position].name != failing {
            return false;
        }
        candidate.truncate(mismatch.position + 1);
        self.steps = candidate;
        self.mismatch = mismatch;
        true
    }
}

fn halvings(length: usize) -> impl Iterator<Item = usize> {
    std::iter::successors(Some(length.div_ceil(2)), |&run| (run > 1).then(|| run.div_ceil(2)))
}

#[cfg(test)]
mod tests {
    use bytes::Bytes;

    use super::*;
    use crate::wire::Frame;

    /// A server whose GET breaks once it has seen the words 17 and 640.
    fn retry(steps: &[Step]) -> Option<Mismatch> {
        let position = steps.iter().position(|step| step.args[0] == "GET")?;
        let saw =
            |word| steps[..position].iter().any(|step| step.args.contains(&Bytes::from(word)));
        let reply = || Frame::List(b'*', Vec::new());
        (saw("17") && saw("640")).then(|| Mismatch { position, subject: reply(), oracle: reply() })
    }

    #[test]
    fn only_the_commands_and_arguments_that_matter_are_left() {
        let fill = |first: u32| {
            let numbers = (first..first + 20).map(|number| number.to_string().into());
            Step::new(["FILL".into(), "k".into()].into_iter().chain(numbers).collect())
        };
        let mut steps: Vec<_> = (0..1000).step_by(20).map(fill).collect();
        steps.insert(40, Step::new(vec!["GET".into(), "k".into()]));

        let mismatch = retry(&steps).unwrap();
        let lines = Vec::from_iter(shrink(steps, mismatch, retry).0.iter().map(Step::to_string));
        assert_eq!(lines, ["FILL k 16 17", "FILL k 640 641", "GET k"]);
    }
}
