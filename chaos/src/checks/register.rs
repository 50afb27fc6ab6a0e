//! Linearizability of one key that holds a number, checked by Porcupine.

use std::time::Duration;

use anyhow::{Result, bail};
use porcupine_rs::{CheckResult, Model, Operation};
use redis::Value;

use crate::client::{Call, Outcome, script};

const SEARCH_LIMIT: Duration = Duration::from_secs(60);

const COMPARE_AND_SET: &str = "if redis.call('get', KEYS[1]) ~= ARGV[1] then return 0 end redis.call('set', KEYS[1], ARGV[2]) return 1";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Action {
    Get,
    Set(i64),
    /// Compare with absent, and set.
    SetIfAbsent(i64),
    /// Compare with present, and swap.
    SwapIfPresent(i64),
    /// Sets the second value if the key holds the first.
    CompareAndSet(i64, i64),
    Take,
    Add(i64),
}

impl Action {
    pub fn command(self, key: &str) -> String {
        match self {
            Self::Get => format!("GET {key}"),
            Self::Set(value) => format!("SET {key} {value}"),
            Self::SetIfAbsent(value) => format!("SETNX {key} {value}"),
            Self::SwapIfPresent(value) => format!("SET {key} {value} XX GET"),
            Self::CompareAndSet(old, new) => {
                format!("{} 1 {key} {old} {new}", script(COMPARE_AND_SET))
            }
            Self::Take => format!("GETDEL {key}"),
            Self::Add(amount) => format!("INCRBY {key} {amount}"),
        }
    }

    /// The reply, with `OK` as `None`, and the value that is left.
    fn perform(self, held: Option<i64>) -> (Option<i64>, Option<i64>) {
        match self {
            Self::Get => (held, held),
            Self::Set(value) => (None, Some(value)),
            Self::SetIfAbsent(value) => (Some(held.is_none().into()), held.or(Some(value))),
            Self::SwapIfPresent(value) => (held, held.and(Some(value))),
            Self::CompareAndSet(old, new) if held == Some(old) => (Some(1), Some(new)),
            Self::CompareAndSet(..) => (Some(0), held),
            Self::Take => (held, None),
            Self::Add(amount) => [Some(held.unwrap_or(0) + amount); 2].into(),
        }
    }
}

#[derive(Clone, Debug)]
struct Register;

impl Model for Register {
    type State = Option<i64>;
    /// With its reply, if that is known.
    type Op = (Action, Option<Option<i64>>);
    type Metadata = ();

    fn init() -> Self::State {
        None
    }

    fn step(held: &Self::State, (action, seen): &Self::Op) -> (bool, Self::State) {
        let (reply, left) = action.perform(*held);
        (seen.is_none_or(|seen| seen == reply), left)
    }
}

/// A command that did not run is left out, so any trace of it fails the check. One that may have
/// run never returns, so it can take effect at any later time, or after everything else.
pub fn check(key: &str, history: &[(Action, Call)]) -> Result<()> {
    let mut operations = Vec::new();
    for (action, call) in history {
        let (seen, return_time) = match &call.outcome {
            Outcome::DidNotRun => continue,
            Outcome::MayHaveRun if *action == Action::Get => continue,
            Outcome::MayHaveRun => (None, i64::MAX),
            Outcome::Done(Value::Okay) => (Some(None), call.answered_ns),
            Outcome::Done(_) => (call.reply()?, call.answered_ns),
        };
        let op = (*action, seen);
        operations.push(Operation {
            client_id: None,
            call_time: call.sent_ns,
            return_time,
            op,
            metadata: None,
        });
    }
    match porcupine_rs::check_operations_timeout::<Register>(&operations, SEARCH_LIMIT) {
        CheckResult::Ok => Ok(()),
        CheckResult::Illegal => bail!("the history of {key} is not linearizable"),
        CheckResult::Unknown => bail!("the history of {key} could not be checked in time"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn is_linearizable(steps: &[(Action, Outcome)]) -> bool {
        let call = |(at, (action, outcome)): (i64, &(Action, Outcome))| {
            (*action, Call { sent_ns: at * 10, answered_ns: at * 10 + 5, outcome: outcome.clone() })
        };
        check("key", &(0..).zip(steps).map(call).collect::<Vec<_>>()).is_ok()
    }

    #[test]
    fn a_timeout_may_have_run_once_and_a_refusal_never() {
        let read = |value| (Action::Get, Outcome::Done(value));
        let add = |outcome| (Action::Add(1), outcome);
        assert!(is_linearizable(&[
            add(Outcome::MayHaveRun),
            read(Value::Nil),
            read(Value::Int(1))
        ]));
        assert!(!is_linearizable(&[add(Outcome::MayHaveRun), read(Value::Int(2))]));
        assert!(!is_linearizable(&[add(Outcome::DidNotRun), read(Value::Int(1))]));
        assert!(!is_linearizable(&[add(Outcome::Done(Value::Int(1))), read(Value::Nil)]));
    }
}
