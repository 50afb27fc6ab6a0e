//! Moves money between accounts, atomically. Each transfer also enters itself in a journal, so the
//! balances must be just what the journal adds up to, and their total must never be seen to change.

use std::collections::HashMap;

use anyhow::{Result, ensure};
use fastrand::Rng;
use parking_lot::Mutex;
use redis::Value;

use super::{Workload, script};
use crate::checks::tokens::Tokens;
use crate::client::{Call, Client, Outcome};

const ACCOUNTS: usize = 4;

const MOVE: &str = "
    redis.call('decrby', KEYS[1], ARGV[1])
    redis.call('incrby', KEYS[2], ARGV[1])
    return redis.call('rpush', KEYS[3], ARGV[2])";

#[derive(Clone, Copy)]
struct Transfer {
    from: usize,
    to: usize,
    amount: i64,
}

#[derive(Default)]
pub struct Transfers {
    uses_scripts: bool,
    tokens: Tokens,
    attempted: Mutex<HashMap<String, Transfer>>,
}

impl Transfers {
    pub fn by_script() -> Self {
        Self { uses_scripts: true, ..Self::default() }
    }

    fn key(&self, name: impl std::fmt::Display) -> String {
        format!("{{{}}}:{name}", self.name())
    }

    fn read_balances(&self) -> String {
        format!(
            "MGET {}",
            (0..ACCOUNTS).map(|account| self.key(account)).collect::<Vec<_>>().join(" ")
        )
    }

    /// Writes absolute balances, so a change that the watch missed would lose money.
    fn by_transaction(
        &self,
        client: &mut Client,
        transfer: Transfer,
        token: &str,
    ) -> Result<Option<Call>> {
        let (from, to) = (self.key(transfer.from), self.key(transfer.to));
        let calls =
            client.run(&["UNWATCH".into(), format!("WATCH {from} {to}"), self.read_balances()])?;
        let (Outcome::Done(_), Some(balances)) = (&calls[1].outcome, balances(&calls[2])?) else {
            return Ok(None);
        };
        let mut calls = client.run(&[
            "MULTI".into(),
            format!("SET {from} {}", balances[transfer.from] - transfer.amount),
            format!("SET {to} {}", balances[transfer.to] + transfer.amount),
            format!("RPUSH {} {token}", self.key("journal")),
            "EXEC".into(),
        ])?;
        Ok(calls.pop().map(|exec| match exec.outcome {
            Outcome::Done(Value::Nil) => Call { outcome: Outcome::DidNotRun, ..exec },
            _ => exec,
        }))
    }
}

fn balances(call: &Call) -> Result<Option<Vec<i64>>> {
    let Some(balances) = call.reply::<Vec<Option<i64>>>()? else { return Ok(None) };
    let balances: Vec<_> = balances.into_iter().map(Option::unwrap_or_default).collect();
    ensure!(balances.iter().sum::<i64>() == 0, "the balances {balances:?} do not add up");
    Ok(Some(balances))
}

impl Workload for Transfers {
    fn name(&self) -> &'static str {
        if self.uses_scripts { "script-transfers" } else { "multi-transfers" }
    }

    fn step(&self, _: usize, client: &mut Client, rng: &mut Rng) -> Result<()> {
        let from = rng.usize(..ACCOUNTS);
        let transfer = Transfer {
            from,
            to: (from + rng.usize(1..ACCOUNTS)) % ACCOUNTS,
            amount: rng.i64(1..100),
        };
        let token = client.token();
        let call = if self.uses_scripts {
            let keys = [self.key(from), self.key(transfer.to), self.key("journal")].join(" ");
            let mut calls = client.run(&[
                format!("{} 3 {keys} {} {token}", script(MOVE), transfer.amount),
                self.read_balances(),
            ])?;
            balances(&calls[1])?;
            Some(calls.swap_remove(0))
        } else {
            self.by_transaction(client, transfer, &token)?
        };
        self.attempted.lock().insert(token.clone(), transfer);
        call.inspect(|call| self.tokens.record(token, call));
        Ok(())
    }

    fn verify(&self, client: &mut Client) -> Result<()> {
        let journal: Vec<String> = client.read(format!("LRANGE {} 0 -1", self.key("journal")))?;
        self.tokens.check(&journal, 0)?;
        let attempted = self.attempted.lock();
        let mut expected = vec![0; ACCOUNTS];
        for Transfer { from, to, amount } in journal.iter().map(|token| attempted[token]) {
            expected[from] -= amount;
            expected[to] += amount;
        }
        let found = balances(&client.insist(&[self.read_balances()])?[0])?;
        ensure!(
            found.as_ref() == Some(&expected),
            "the balances are {found:?}, but the journal makes {expected:?}"
        );
        Ok(())
    }
}
