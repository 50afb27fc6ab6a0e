//! Generated traces: lists of keys, each with its size.

use fastrand::Rng;

pub type Trace = Vec<(u64, usize)>;

#[derive(Clone, Copy)]
pub enum Sizes {
    Equal,
    /// Every order of magnitude from 100 bytes to 10 MB is as common as the next.
    Spread,
    /// Like the web's objects: log-normal around 4 KB, from 50 bytes to 5 MB.
    Web,
}

impl Sizes {
    fn of(self, key: u64) -> usize {
        let mut rng = Rng::with_seed(key.wrapping_mul(0x2545_f491_4f6c_dd1d));
        match self {
            Self::Equal => 1000,
            Self::Spread => 10f64.powf(2.0 + 5.0 * rng.f64()) as usize,
            Self::Web => {
                let normal = (0..12).map(|_| rng.f64()).sum::<f64>() - 6.0;
                ((4000.0 * (2.0 * normal).exp()) as usize).clamp(50, 5_000_000)
            }
        }
    }

    pub fn apply(self, keys: impl IntoIterator<Item = u64>) -> Trace {
        keys.into_iter().map(|key| (key, self.of(key))).collect()
    }
}

pub fn zipf(keys: usize, skew: f64, seed: u64) -> impl Iterator<Item = u64> {
    let mut rng = Rng::with_seed(seed);
    let mut total = 0.0;
    let add = |rank| {
        total += (rank as f64).powf(-skew);
        total
    };
    let sums: Vec<_> = (1..=keys).map(add).collect();
    std::iter::repeat_with(move || {
        let point = rng.f64() * total;
        sums.partition_point(|&sum| sum < point) as u64
    })
}

/// Each of them has `length` requests.
pub fn all(length: usize) -> Vec<(&'static str, Vec<u64>)> {
    let popular = |skew| zipf(length / 5, skew, 1).take(length).enumerate();
    let unique = |index: usize| (1 << 32) + index as u64;
    let is_interrupted = |index: usize| index * 12 / length % 3 == 2;
    let scans = popular(0.9).map(|(i, key)| if is_interrupted(i) { unique(i) } else { key });
    let loops =
        popular(0.9).map(|(i, key)| if i % 2 == 0 { unique(i % (length / 20)) } else { key });
    let shifts = popular(0.9).map(|(i, key)| key + ((i * 5 / length) << 24) as u64);
    // New keys keep coming, and a key is the less popular the older it is.
    let news = popular(0.9).map(|(i, age)| unique(i / 5) - age);
    vec![
        ("mild skew", popular(0.7).map(|(_, key)| key).collect()),
        ("steep skew", popular(1.1).map(|(_, key)| key).collect()),
        ("scans", scans.collect()),
        ("a loop", loops.collect()),
        ("shifts", shifts.collect()),
        ("news", news.collect()),
    ]
}
