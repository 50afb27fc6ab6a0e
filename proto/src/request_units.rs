//! What work costs a tenant. `docs/tenants.md` has the same prices for users.

use std::iter::Sum;
use std::ops::{Add, AddAssign};
use std::time::Duration;

const BYTES_PER_UNIT: usize = 2048;
const ELEMENTS_PER_UNIT: u64 = 100;
const SCRIPT_TIME_PER_UNIT: Duration = Duration::from_micros(50);

/// A proxy that holds commands back reports a demand of at most this many times the quota, so that
/// shares do not swing. A sum over proxies that reaches it shows only that demand is at least this.
pub const SATURATED_DEMAND: f64 = 2.0;

/// In thousandths, as they are sent.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct RequestUnits(pub u64);

impl From<RequestUnits> for f64 {
    fn from(units: RequestUnits) -> Self {
        units.as_f64()
    }
}

impl RequestUnits {
    pub const ONE: Self = Self(1000);

    /// Work above this is kept apart from the rest, in queues and on streams.
    pub const LARGE: Self = Self::whole(64);

    pub const fn whole(units: u64) -> Self {
        Self(units.saturating_mul(Self::ONE.0))
    }

    pub fn as_f64(self) -> f64 {
        self.0 as f64 / Self::ONE.0 as f64
    }

    pub fn for_write(bytes: usize, replicas: usize) -> Self {
        Self::whole((bytes.div_ceil(BYTES_PER_UNIT) * replicas) as u64)
    }

    /// For bytes that are logged with another command's write. That write pays for rounding up.
    pub fn for_logged(bytes: usize, replicas: usize) -> Self {
        Self((bytes * replicas) as u64 * Self::ONE.0 / BYTES_PER_UNIT as u64)
    }

    /// Of `bytes`, `disk_bytes` were not in the node's cache. A miss still costs a lookup, so no
    /// read is free.
    pub fn for_read(bytes: usize, disk_bytes: usize) -> Self {
        let from_disk = disk_bytes.div_ceil(BYTES_PER_UNIT) as u64;
        let cached = (bytes.div_ceil(BYTES_PER_UNIT).max(1) as u64).saturating_sub(from_disk);
        Self::whole(from_disk) + Self(cached * Self::ONE.0 / 4)
    }

    /// For the elements that a scan, a sort or their like visits. The first hundred are included.
    pub fn for_elements(count: u64) -> Self {
        Self::whole(count / ELEMENTS_PER_UNIT)
    }

    pub fn for_script(cpu_time: Duration) -> Self {
        let cost = cpu_time.as_nanos() * u128::from(Self::ONE.0) / SCRIPT_TIME_PER_UNIT.as_nanos();
        Self(cost as u64)
    }

    /// For handing a message to its subscribers.
    pub fn for_delivery(bytes: usize, subscribers: u64) -> Self {
        Self(Self::for_read(bytes, 0).0.saturating_mul(subscribers))
    }
}

impl Add for RequestUnits {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self(self.0.saturating_add(other.0))
    }
}

impl AddAssign for RequestUnits {
    fn add_assign(&mut self, other: Self) {
        *self = *self + other;
    }
}

impl Sum for RequestUnits {
    fn sum<I: Iterator<Item = Self>>(costs: I) -> Self {
        costs.fold(Self::default(), Add::add)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn prices_are_per_started_2_kib() {
        for (cost, units) in [
            (RequestUnits::for_write(100, 3), 3.0),
            (RequestUnits::for_write(2049, 3), 6.0),
            (RequestUnits::for_logged(512, 3), 0.75),
            (RequestUnits::for_read(0, 0), 0.25),
            (RequestUnits::for_read(100, 100), 1.0),
            (RequestUnits::for_read(8192, 0), 1.0),
            (RequestUnits::for_read(8192, 1), 1.75),
            (RequestUnits::for_script(Duration::from_millis(1)), 20.0),
        ] {
            assert_eq!(cost.as_f64(), units);
        }
    }
}
