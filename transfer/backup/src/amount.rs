//! How much data there is, and what counts as a large loss of it.

/// Below this, sizes say more about encodings than about data.
const MIN_LOSS_BYTES: u64 = 64 << 10;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Amount {
    pub keys: u64,
    /// The size that counts against a storage quota.
    pub bytes: u64,
}

impl Amount {
    /// Whether over half of the keys or of the bytes of `earlier` are gone.
    pub fn is_much_less_than(self, earlier: Self) -> bool {
        self.lacks_over(50, earlier)
    }

    /// Whether over a tenth of them are gone.
    pub fn is_notably_less_than(self, earlier: Self) -> bool {
        self.lacks_over(10, earlier)
    }

    fn lacks_over(self, percent: u128, earlier: Self) -> bool {
        let lacks = |now: u64, before: u64, min_loss: u64| {
            let loss = before.saturating_sub(now);
            loss >= min_loss && u128::from(loss) * 100 > u128::from(before) * percent
        };
        lacks(self.keys, earlier.keys, 1) || lacks(self.bytes, earlier.bytes, MIN_LOSS_BYTES)
    }
}
