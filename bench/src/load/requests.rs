//! The commands that loads send, written straight into a connection's buffer.

use std::sync::{Arc, LazyLock};

use anyhow::{Context, Result};
use fastrand::Rng;

use super::Load;
use crate::tenant::Endpoint;
use crate::{KIB, MIB};

/// Appends a load's command of the given number.
pub type Requests = Arc<dyn Fn(&mut Rng, u64, &mut Vec<u8>) + Send + Sync>;

/// The most that one MSET loads, since a server that fsyncs every command loads slowly by SET.
const BYTES_PER_MSET: usize = 512 * KIB;
const KEYS_PER_MSET: usize = 1000;

/// Values are cut from this at random, so they do not compress.
static NOISE: LazyLock<Vec<u8>> = LazyLock::new(|| {
    let mut noise = vec![0; 16 * MIB];
    Rng::new().fill(&mut noise);
    noise
});

/// The same command every time.
pub fn repeat(arguments: &[&str]) -> Requests {
    let packed = redis::Cmd::new().arg(arguments).get_packed_command();
    Arc::new(move |_, _, out| out.extend_from_slice(&packed))
}

#[derive(Clone)]
pub enum Popularity {
    Uniform,
    /// The first `keys` get this share of the requests, and all keys the rest.
    Hot {
        keys: usize,
        share: f64,
    },
    /// For each key, the sum of its weight and all before it.
    Cumulative(Arc<[f64]>),
}

impl Popularity {
    pub fn zipf(keys: usize, exponent: f64) -> Self {
        let add = |sum: &mut f64, rank: usize| {
            *sum += (rank as f64).powf(-exponent);
            Some(*sum)
        };
        Self::Cumulative((1..=keys).scan(0.0, add).collect())
    }
}

/// Numbered string keys with values of one size.
#[derive(Clone)]
pub struct Data {
    pub prefix: String,
    pub keys: usize,
    pub value_bytes: usize,
    pub popularity: Popularity,
    /// For what `mix` writes.
    pub ttl_seconds: Option<u64>,
}

impl Data {
    pub fn new(prefix: &str, keys: usize, value_bytes: usize) -> Self {
        LazyLock::force(&NOISE);
        let prefix = format!("{prefix}:");
        let popularity = Popularity::Uniform;
        Self { prefix, keys, value_bytes, popularity, ttl_seconds: None }
    }

    pub fn key(&self, number: usize) -> String {
        format!("{}{number}", self.prefix)
    }

    pub fn reads(&self) -> Requests {
        self.mix(1.0)
    }

    pub fn writes(&self) -> Requests {
        self.mix(0.0)
    }

    /// GET with this probability, or else SET.
    pub fn mix(&self, read_share: f64) -> Requests {
        let data = self.clone();
        Arc::new(move |rng, _, out| {
            let key = data.pick(rng);
            if rng.f64() < read_share {
                out.extend_from_slice(b"*2\r\n$3\r\nGET\r\n");
                return data.put_key(key, out);
            }
            put_header(b'*', if data.ttl_seconds.is_some() { 5 } else { 3 }, out);
            put_string(&[b"SET"], out);
            data.put_pair(key, rng, out);
            if let Some(seconds) = data.ttl_seconds {
                put_string(&[b"EX"], out);
                put_string(&[itoa::Buffer::new().format(seconds).as_bytes()], out);
            }
        })
    }

    /// Writes every key.
    pub fn fill(&self, endpoint: &Endpoint) -> Result<()> {
        let data = self.clone();
        let step = (BYTES_PER_MSET / self.value_bytes).clamp(1, KEYS_PER_MSET);
        let requests: Requests = Arc::new(move |rng, number, out| {
            let first = number as usize * step;
            let keys = first..data.keys.min(first + step);
            put_header(b'*', 1 + 2 * keys.len(), out);
            put_string(&[b"MSET"], out);
            keys.for_each(|key| data.put_pair(key, rng, out));
        });
        let tally = Load::new(endpoint, requests, 4, 1).run_to(self.keys.div_ceil(step) as u64);
        tally.and_then(|tally| tally.flawless()).map(drop).context("loading the data")
    }

    fn pick(&self, rng: &mut Rng) -> usize {
        match &self.popularity {
            Popularity::Hot { keys, share } if rng.f64() < *share => rng.usize(..*keys),
            Popularity::Uniform | Popularity::Hot { .. } => rng.usize(..self.keys),
            Popularity::Cumulative(sums) => {
                let point = rng.f64() * sums[self.keys - 1];
                sums.partition_point(|&sum| sum <= point).min(self.keys - 1)
            }
        }
    }

    fn put_key(&self, key: usize, out: &mut Vec<u8>) {
        put_string(&[self.prefix.as_bytes(), itoa::Buffer::new().format(key).as_bytes()], out);
    }

    fn put_pair(&self, key: usize, rng: &mut Rng, out: &mut Vec<u8>) {
        self.put_key(key, out);
        put_string(&[noise(rng, self.value_bytes)], out);
    }
}

pub(super) fn noise(rng: &mut Rng, bytes: usize) -> &'static [u8] {
    &NOISE[rng.usize(..NOISE.len() - bytes)..][..bytes]
}

pub(super) fn put_header(kind: u8, count: usize, out: &mut Vec<u8>) {
    out.push(kind);
    out.extend_from_slice(itoa::Buffer::new().format(count).as_bytes());
    out.extend_from_slice(b"\r\n");
}

pub(super) fn put_string(parts: &[&[u8]], out: &mut Vec<u8>) {
    put_header(b'$', parts.iter().map(|part| part.len()).sum(), out);
    parts.iter().for_each(|part| out.extend_from_slice(part));
    out.extend_from_slice(b"\r\n");
}
