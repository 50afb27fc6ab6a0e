//! A collection that clients add to and take from. Every element comes out exactly once.

use std::collections::HashMap;

use anyhow::{Result, ensure};
use fastrand::Rng;
use parking_lot::Mutex;

use super::{Workload, write_tokens};
use crate::checks::tokens::{Tokens, check_order};
use crate::client::{Client, Outcome};

pub struct Kind {
    name: &'static str,
    add: &'static str,
    /// Replies with an array, if there was an element.
    take: &'static str,
    element_at: usize,
    /// In one pipeline. With few, the collection grows from the inline form into the large one.
    max_takes: usize,
    list: &'static str,
    count: &'static str,
    is_ordered: bool,
}

pub const QUEUE: Kind = Kind {
    name: "queue",
    add: "RPUSH queue",
    take: "LPOP queue 1",
    element_at: 0,
    max_takes: 2,
    list: "LRANGE queue 0 -1",
    count: "LLEN queue",
    is_ordered: true,
};

/// Takes outpace adds, so clients mostly wait.
pub const BLOCKING_QUEUE: Kind = Kind {
    name: "blocking-queue",
    add: "RPUSH jobs",
    take: "BLPOP jobs 0.2",
    element_at: 1,
    max_takes: 6,
    list: "LRANGE jobs 0 -1",
    count: "LLEN jobs",
    is_ordered: true,
};

/// SPOP draws at random, so replicas agree only because effects are what is replicated.
pub const SET: Kind = Kind {
    name: "set",
    add: "SADD set",
    take: "SPOP set 1",
    element_at: 0,
    max_takes: 2,
    list: "SMEMBERS set",
    count: "SCARD set",
    is_ordered: false,
};

pub const SORTED_SET: Kind = Kind {
    name: "sorted-set",
    add: "ZADD sorted 0",
    take: "ZPOPMIN sorted",
    element_at: 0,
    max_takes: 2,
    list: "ZRANGE sorted 0 -1",
    count: "ZCARD sorted",
    is_ordered: false,
};

pub struct Pool {
    kind: &'static Kind,
    tokens: Tokens,
    /// By client.
    taken: Mutex<HashMap<usize, Vec<String>>>,
    unanswered_takes: Mutex<usize>,
}

impl Pool {
    pub fn new(kind: &'static Kind) -> Self {
        Self {
            kind,
            tokens: Tokens::default(),
            taken: Mutex::default(),
            unanswered_takes: Mutex::default(),
        }
    }
}

impl Workload for Pool {
    fn name(&self) -> &'static str {
        self.kind.name
    }

    fn step(&self, index: usize, client: &mut Client, rng: &mut Rng) -> Result<()> {
        if rng.bool() {
            for call in write_tokens(client, rng, &self.tokens, |token| {
                format!("{} {token}", self.kind.add)
            })? {
                ensure!(call.reply()? != Some(0), "a new element was reported to be there already");
            }
            return Ok(());
        }
        for call in client.run(&vec![self.kind.take.into(); rng.usize(1..=self.kind.max_takes)])? {
            *self.unanswered_takes.lock() += usize::from(call.outcome == Outcome::MayHaveRun);
            let element =
                call.reply::<Vec<String>>()?.into_iter().flatten().nth(self.kind.element_at);
            self.taken.lock().entry(index).or_default().extend(element);
        }
        Ok(())
    }

    fn verify(&self, client: &mut Client) -> Result<()> {
        let left: Vec<String> = client.read(self.kind.list.into())?;
        ensure!(
            client.read::<usize>(self.kind.count.into())? == left.len(),
            "{} is wrong",
            self.kind.count
        );
        let taken = self.taken.lock();
        let found: Vec<_> = taken.values().flatten().chain(&left).cloned().collect();
        self.tokens.check(&found, *self.unanswered_takes.lock())?;
        let mut orders = taken.values().filter(|_| self.kind.is_ordered);
        orders.try_for_each(|taken| check_order(&[&taken[..], &left].concat()))
    }
}
