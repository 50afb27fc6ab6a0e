//! Keys that hold numbers, which must be linearizable.

use std::collections::BTreeMap;

use anyhow::Result;
use fastrand::Rng;
use parking_lot::Mutex;

use super::Workload;
use crate::checks::register::{self, Action};
use crate::client::{Call, Client, Outcome};
use crate::cluster::ZONES;

const KEYS_IN_USE: usize = 4;

/// The search is exponential in the writes that never return, so a key is retired after one of
/// those, and in any case after this many calls.
const CALLS_PER_KEY: usize = 400;

pub struct Registers {
    name: &'static str,
    draw_write: fn(&mut Rng) -> Action,
    /// Each key is written through one proxy, and read only through the others.
    has_owners: bool,
    generations: Mutex<[u32; KEYS_IN_USE]>,
    histories: Mutex<BTreeMap<String, Vec<(Action, Call)>>>,
}

impl Registers {
    pub fn with_compare_and_set() -> Self {
        Self::new("register", |rng| {
            // Few values, so that comparisons often succeed.
            let (value, other) = (rng.i64(0..5), rng.i64(0..5));
            let actions = [
                Action::Set(value),
                Action::SetIfAbsent(value),
                Action::SwapIfPresent(value),
                Action::CompareAndSet(other, value),
                Action::CompareAndSet(value, other),
                Action::Take,
            ];
            actions[rng.usize(..actions.len())]
        })
    }

    pub fn counters() -> Self {
        Self::new("counter", |rng| Action::Add(rng.i64(1..1000)))
    }

    /// A cut-off leader holds back reads of the keys that its own side keeps writing, which would
    /// hide a stale read. These keys are never written on the reader's side.
    pub fn read_from_afar() -> Self {
        Self { has_owners: true, ..Self::new("remote-read", |_| Action::Add(1)) }
    }

    fn new(name: &'static str, draw_write: fn(&mut Rng) -> Action) -> Self {
        Self {
            name,
            draw_write,
            has_owners: false,
            generations: Mutex::default(),
            histories: Mutex::default(),
        }
    }

    fn key(&self, lane: usize) -> String {
        format!("{}:{lane}:{}", self.name, self.generations.lock()[lane])
    }
}

impl Workload for Registers {
    fn name(&self) -> &'static str {
        self.name
    }

    /// Each proxy has a writer and a reader. The reader goes on when a cut-off leader holds the
    /// writer up, which is just when a stale read could be served.
    fn clients(&self) -> usize {
        2 * ZONES
    }

    fn step(&self, index: usize, client: &mut Client, rng: &mut Rng) -> Result<()> {
        let mut lanes: Vec<_> = (0..KEYS_IN_USE).collect();
        rng.shuffle(&mut lanes);
        if self.has_owners {
            lanes.retain(|&lane| lane < ZONES && (lane == index % ZONES) == (index < ZONES));
        }
        lanes.truncate(rng.usize(1..KEYS_IN_USE));
        let mut draw =
            || if index < ZONES && rng.u8(..4) > 0 { (self.draw_write)(rng) } else { Action::Get };
        let steps: Vec<_> = lanes.into_iter().map(|lane| (lane, self.key(lane), draw())).collect();
        let calls = client
            .run(&steps.iter().map(|(_, key, action)| action.command(key)).collect::<Vec<_>>())?;

        let mut histories = self.histories.lock();
        for ((lane, key, action), call) in steps.into_iter().zip(calls) {
            let is_current = key == self.key(lane);
            let history = histories.entry(key).or_default();
            if is_current && (call.outcome == Outcome::MayHaveRun || history.len() >= CALLS_PER_KEY)
            {
                self.generations.lock()[lane] += 1;
            }
            history.push((action, call));
        }
        Ok(())
    }

    fn verify(&self, client: &mut Client) -> Result<()> {
        for (key, history) in self.histories.lock().iter_mut() {
            history.push((Action::Get, client.insist(&[Action::Get.command(key)])?.remove(0)));
            register::check(key, history)?;
        }
        Ok(())
    }
}
