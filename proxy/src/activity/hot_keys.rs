//! A tenant's most requested keys, from a Space-Saving sketch of a sample of its commands.
//!
//! A key that is not counted takes over the lowest counter, and that count as its possible error.
//! So a key with more than one in [`COUNTERS`] of the requests is never missed.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use roost_proto::meta::RankedKey;
use roost_redis::table::Command;
use roost_runtime::random;
use roost_runtime::time::Instant;
use xxhash_rust::xxh3::xxh3_64_with_seed;

const COUNTERS: usize = 128;
const REPORTED: usize = 16;
const NAME_BYTES: usize = 128;
const KEYS_PER_COMMAND: usize = 16;

/// Every command is counted below this rate. Above it, the sample stays this large.
const SAMPLES_PER_SECOND: f64 = 1000.0;

/// Counts fall to 1/e in this time.
const DECAY_SECONDS: f64 = 5.0;
const PERIOD: Duration = Duration::from_millis(250);

struct Counter {
    hash: u64,
    count: f64,
    error: f64,
    table: u8,
    name: Vec<u8>,
}

#[derive(Default)]
struct Sketch {
    counters: Vec<Counter>,
    /// The time that the counts stand for, which decays with them.
    seconds: f64,
    period_start: Option<Instant>,
    /// In this period: those sampled, and those that they stand for.
    samples: usize,
    commands: usize,
}

#[derive(Default)]
pub struct HotKeys {
    sketch: Mutex<Sketch>,
    /// Commands between two samples.
    skipped: AtomicUsize,
}

impl HotKeys {
    /// Takes no lock unless one of the commands is sampled.
    pub fn note<'a>(&self, table: u8, commands: impl Iterator<Item = &'a Command>, now: Instant) {
        let stride = self.skipped.load(Ordering::Relaxed) + 1;
        let mut sampled = commands.skip(random::usize(..stride)).step_by(stride).peekable();
        if sampled.peek().is_none() {
            return;
        }
        let mut sketch = self.sketch.lock();
        self.decay(&mut sketch, now);
        for command in sampled {
            sketch.samples += 1;
            sketch.commands += stride;
            command.keys().take(KEYS_PER_COMMAND).for_each(|key| sketch.add(table, key, stride));
        }
        // A sudden flood does not wait for the period's end.
        if sketch.samples as f64 > SAMPLES_PER_SECOND {
            sketch.samples = 0;
            self.skipped.store(stride * 4 - 1, Ordering::Relaxed);
        }
    }

    fn decay(&self, sketch: &mut Sketch, now: Instant) {
        let period = now - *sketch.period_start.get_or_insert(now);
        if period < PERIOD {
            return;
        }
        let seconds = period.as_secs_f64();
        let kept = (-seconds / DECAY_SECONDS).exp();
        sketch.counters.retain_mut(|counter| {
            counter.count *= kept;
            counter.error *= kept;
            counter.count > 0.1
        });
        sketch.seconds = if sketch.counters.is_empty() { 0.0 } else { sketch.seconds + seconds };
        sketch.seconds *= kept;
        let skipped = sketch.commands as f64 / seconds / SAMPLES_PER_SECOND;
        self.skipped.store(skipped as usize, Ordering::Relaxed);
        sketch.period_start = Some(now);
        sketch.samples = 0;
        sketch.commands = 0;
    }

    /// In requests per second, without the part that may be another key's.
    pub fn top(&self, now: Instant) -> Vec<RankedKey> {
        let mut sketch = self.sketch.lock();
        self.decay(&mut sketch, now);
        let period = sketch.period_start.map_or(Duration::ZERO, |start| now - start);
        let seconds = (sketch.seconds + period.as_secs_f64()).max(1.0);
        // One or two samples of a key are chance.
        let chance = 2.0 * self.skipped.load(Ordering::Relaxed) as f64;
        let certain =
            sketch.counters.iter().map(|counter| (counter.count - counter.error, counter));
        let mut ranked: Vec<_> = certain.filter(|(count, _)| *count > chance).collect();
        ranked.sort_unstable_by(|one, other| other.0.total_cmp(&one.0));
        let report = |(count, counter): (f64, &Counter)| RankedKey {
            table: counter.table.into(),
            name: Bytes::copy_from_slice(&counter.name),
            score: (count / seconds).round() as u64,
        };
        ranked.into_iter().take(REPORTED).map(report).filter(|key| key.score > 0).collect()
    }
}

impl Sketch {
    fn add(&mut self, table: u8, key: &[u8], weight: usize) {
        let hash = xxh3_64_with_seed(key, table.into());
        let weight = weight as f64;
        if let Some(counter) = self.counters.iter_mut().find(|counter| counter.hash == hash) {
            counter.count += weight;
            return;
        }
        let name = key[..key.len().min(NAME_BYTES)].to_vec();
        let new = |error: f64| Counter { hash, count: error + weight, error, table, name };
        if self.counters.len() < COUNTERS {
            self.counters.push(new(0.0));
        } else if let Some(lowest) =
            self.counters.iter_mut().min_by(|one, other| one.count.total_cmp(&other.count))
        {
            *lowest = new(lowest.count);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn hot_keys_stand_out_of_many_cold_ones_and_fade() {
        fastrand::seed(7);
        let hot_keys = HotKeys::default();
        let start = Instant::now();
        let get = |key: String| Command::resolve(vec!["GET".into(), key.into()]).unwrap();
        for millisecond in 0..4000 {
            let names = (0..10).map(|nth| match nth {
                0..3 => "first".into(),
                3 => "second".into(),
                _ => format!("cold {millisecond} {nth}"),
            });
            let batch: Vec<_> = names.map(get).collect();
            hot_keys.note(2, batch.iter(), start + Duration::from_millis(millisecond));
        }
        let top = hot_keys.top(start + Duration::from_secs(4));
        assert_eq!(
            (top[0].table, &top[0].name[..], &top[1].name[..]),
            (2, &b"first"[..], &b"second"[..])
        );
        assert!(
            (2700..3300).contains(&top[0].score) && (850..1150).contains(&top[1].score),
            "{top:?}"
        );
        assert!(hot_keys.skipped.load(Ordering::Relaxed) >= 8, "it samples every command");
        assert_eq!(hot_keys.top(start + Duration::from_secs(120)), []);
    }
}
