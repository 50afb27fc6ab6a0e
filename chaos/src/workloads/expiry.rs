//! Keys with deadlines, under leaders whose clocks disagree.
//!
//! A key that was once seen to be gone must stay gone, and none may go before its deadline, whatever a
//! minority of the clocks says.

use anyhow::{Result, ensure};
use fastrand::Rng;
use parking_lot::Mutex;

use super::Workload;
use crate::client::{Call, Client, Outcome};

/// Beyond the run, and within the reach of a clock that jumps.
const DISTANT_MS: u64 = 3_600_000;

/// Two leaders whose clocks are within the tolerance of most can differ by twice that.
const SLACK_MS: i64 = 1000;

struct Key {
    name: String,
    /// It was set after its write was sent.
    earliest_end_ns: i64,
    seen_gone_ns: Option<i64>,
}

/// Holds the keys whose writes were acknowledged.
#[derive(Default)]
pub struct Expiry(Mutex<Vec<Key>>);

impl Expiry {
    fn probes(&self, positions: &[usize]) -> Vec<String> {
        let keys = self.0.lock();
        positions.iter().map(|&position| format!("EXISTS {}", keys[position].name)).collect()
    }

    fn judge(&self, positions: &[usize], calls: &[Call]) -> Result<()> {
        let mut keys = self.0.lock();
        for (&position, call) in positions.iter().zip(calls) {
            let key = &mut keys[position];
            match call.reply()? {
                Some(true) => {
                    let came_back = key.seen_gone_ns.is_some_and(|gone| gone < call.sent_ns);
                    ensure!(!came_back, "{} had expired, and came back", key.name);
                }
                Some(false) => {
                    let early_ms = (key.earliest_end_ns - call.answered_ns) / 1_000_000;
                    ensure!(early_ms <= SLACK_MS, "{} is gone {early_ms} ms early", key.name);
                    key.seen_gone_ns.get_or_insert(call.answered_ns);
                }
                None => {}
            }
        }
        Ok(())
    }
}

impl Workload for Expiry {
    fn name(&self) -> &'static str {
        "expiry"
    }

    fn step(&self, _: usize, client: &mut Client, rng: &mut Rng) -> Result<()> {
        let known = self.0.lock().len();
        if known > 0 && rng.u8(..3) > 0 {
            let positions = [(); 4].map(|()| known - 1 - rng.usize(..100) % known);
            return self.judge(&positions, &client.run(&self.probes(&positions))?);
        }
        let name = format!("expiry:{}", client.token());
        let is_lasting = rng.u8(..5) == 0;
        let ttl_ms = if is_lasting { DISTANT_MS } else { rng.u64(1..5000) };
        let call = client.run_one(format!("SET {name} value PX {ttl_ms}"))?;
        if let Outcome::Done(_) = call.outcome {
            let earliest_end_ns = call.sent_ns + ttl_ms as i64 * 1_000_000;
            self.0.lock().push(Key { name, earliest_end_ns, seen_gone_ns: None });
        }
        Ok(())
    }

    fn verify(&self, client: &mut Client) -> Result<()> {
        let positions: Vec<_> = (0..self.0.lock().len()).collect();
        self.judge(&positions, &client.insist(&self.probes(&positions))?)
    }
}
