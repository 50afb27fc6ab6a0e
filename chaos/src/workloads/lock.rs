//! The usual Redis lock: SET NX to take it, and a script that gives it up only for its owner.
//! No two clients may ever hold it at once.

use std::collections::HashMap;

use anyhow::{Result, ensure};
use fastrand::Rng;
use parking_lot::Mutex;
use redis::Value;

use super::{Workload, script};
use crate::client::{Client, Outcome};

const RELEASE: &str =
    "return redis.call('get', KEYS[1]) == ARGV[1] and redis.call('del', KEYS[1]) or 0";

/// A token that may be in the lock.
struct Claim {
    token: String,
    /// When it was granted, if it is known to be held still.
    held_since_ns: Option<i64>,
}

#[derive(Default)]
pub struct Lock {
    /// By client.
    claims: Mutex<HashMap<usize, Claim>>,
    /// From a grant's reply to the first try at releasing it.
    holds: Mutex<Vec<(i64, i64)>>,
}

impl Workload for Lock {
    fn name(&self) -> &'static str {
        "lock"
    }

    fn step(&self, index: usize, client: &mut Client, _: &mut Rng) -> Result<()> {
        let claim = self.claims.lock().remove(&index);
        let claim = match claim {
            None => {
                let token = client.token();
                let call = client.run_one(format!("SET lock {token} NX"))?;
                let held_since_ns =
                    (call.outcome == Outcome::Done(Value::Okay)).then_some(call.answered_ns);
                (held_since_ns.is_some() || call.outcome == Outcome::MayHaveRun)
                    .then_some(Claim { token, held_since_ns })
            }
            Some(Claim { token, held_since_ns }) => {
                let call = client.run_one(format!("{} 1 lock {token}", script(RELEASE)))?;
                let released = call.reply::<bool>()?;
                ensure!(
                    held_since_ns.is_none() || released != Some(false),
                    "{token} lost the lock while it held it"
                );
                self.holds.lock().extend(held_since_ns.map(|since| (since, call.sent_ns)));
                released.is_none().then_some(Claim { token, held_since_ns: None })
            }
        };
        self.claims.lock().extend(claim.map(|claim| (index, claim)));
        Ok(())
    }

    fn verify(&self, _: &mut Client) -> Result<()> {
        let mut holds = self.holds.lock();
        holds.sort_unstable();
        ensure!(!holds.is_empty(), "nobody ever held the lock");
        ensure!(
            holds.is_sorted_by(|earlier, later| earlier.1 < later.0),
            "two clients held the lock at once"
        );
        Ok(())
    }
}
