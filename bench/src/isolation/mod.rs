//! Whether one tenant can hurt another: the paper's section 6.2, and more.

pub mod bursts;
pub mod neighbours;
pub mod overhead;
pub mod quota;
pub mod shares;

use crate::load::{Data, Requests, repeat};

/// RU per second that no machine reaches.
const BOUNDLESS_QUOTA: u64 = 100_000_000;

fn small_values(keys: usize) -> Data {
    Data::new("key", keys, 100)
}

/// A script that only computes.
fn spin(iterations: u32) -> Requests {
    let script =
        format!("local sum = 0 for i = 1, {iterations} do sum = sum + i % 7 end return sum");
    repeat(&["EVAL", &script, "0"])
}
