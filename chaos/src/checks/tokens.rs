//! Accounts for unique values: each one written is found as often as its reply allows.

use std::collections::{HashMap, HashSet};

use anyhow::{Context, Result, bail, ensure};
use parking_lot::Mutex;

use crate::client::{Call, Outcome};

#[derive(Default)]
pub struct Tokens(Mutex<HashMap<String, Outcome>>);

impl Tokens {
    pub fn record(&self, token: String, call: &Call) {
        self.0.lock().insert(token, call.outcome.clone());
    }

    pub fn all(&self) -> Vec<String> {
        self.0.lock().keys().cloned().collect()
    }

    /// `may_be_gone` counts the removals whose replies were lost.
    pub fn check(&self, found: &[String], may_be_gone: usize) -> Result<()> {
        let written = self.0.lock();
        let mut seen = HashSet::new();
        for token in found {
            ensure!(seen.insert(token), "{token} took effect twice");
            match written.get(token) {
                None => bail!("{token} was never written"),
                Some(Outcome::DidNotRun) => bail!("{token} was refused, but took effect"),
                Some(_) => {}
            }
        }
        let acknowledged =
            written.iter().filter(|(_, outcome)| matches!(outcome, Outcome::Done(_)));
        let lost: Vec<_> =
            acknowledged.map(|(token, _)| token).filter(|token| !seen.contains(token)).collect();
        ensure!(
            lost.len() <= may_be_gone,
            "{} acknowledged writes are lost, such as {}",
            lost.len(),
            lost[0]
        );
        Ok(())
    }
}

/// Each connection's tokens must come in the order sent, those that timed out too.
pub fn check_order(tokens: &[String]) -> Result<()> {
    let mut latest = HashMap::new();
    for token in tokens {
        let (connection, number) = token.split_once(':').context("a malformed token")?;
        let number: u32 = number.parse()?;
        let earlier = latest.insert(connection, number);
        ensure!(earlier < Some(number), "{token} took effect after a command that was sent later");
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn list(tokens: &str) -> Vec<String> {
        tokens.split_whitespace().map(String::from).collect()
    }

    #[test]
    fn lost_doubled_and_refused_writes_are_caught() {
        let tokens = Tokens::default();
        let outcomes = [Outcome::Done(redis::Value::Okay), Outcome::MayHaveRun, Outcome::DidNotRun];
        for (token, outcome) in list("done maybe refused").into_iter().zip(outcomes) {
            tokens.record(token, &Call { sent_ns: 0, answered_ns: 0, outcome });
        }
        for (found, is_valid) in [
            ("done", true),
            ("done maybe", true),
            ("maybe", false),
            ("done done", false),
            ("done refused", false),
        ] {
            assert_eq!(tokens.check(&list(found), 0).is_ok(), is_valid, "{found}");
        }
    }

    #[test]
    fn order_counts_only_within_a_connection() {
        assert!(check_order(&list("a.0:2 a.1:9 b.0:1 a.0:3")).is_ok());
        assert!(check_order(&list("a.0:3 a.0:2")).is_err());
    }
}
