//! Where commands spent their time.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use roost_proto::node::Waits;

/// Summed over commands: each has waited as long as its batch.
#[derive(Default)]
pub struct WaitTotals([AtomicU64; Waits::STAGES]);

impl WaitTotals {
    pub fn add(&self, waits: &Waits, commands: u64) {
        for (total, (_, time_us)) in self.0.iter().zip(waits.parts()) {
            if time_us > 0 {
                total.fetch_add(time_us.wrapping_mul(commands), Relaxed);
            }
        }
    }

    pub fn get(&self) -> Waits {
        Waits::from_parts(self.0.each_ref().map(|total| total.load(Relaxed)))
    }
}
