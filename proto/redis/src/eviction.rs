//! What a tenant does when its storage is full, by Redis's names for `maxmemory-policy`.

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Eviction {
    #[default]
    Never,
    AllKeysLru,
    AllKeysLfu,
    AllKeysRandom,
    VolatileLru,
    VolatileLfu,
    VolatileRandom,
    VolatileTtl,
}

impl Eviction {
    pub const NAMED: [(&str, Self); 8] = [
        ("noeviction", Self::Never),
        ("allkeys-lru", Self::AllKeysLru),
        ("allkeys-lfu", Self::AllKeysLfu),
        ("allkeys-random", Self::AllKeysRandom),
        ("volatile-lru", Self::VolatileLru),
        ("volatile-lfu", Self::VolatileLfu),
        ("volatile-random", Self::VolatileRandom),
        ("volatile-ttl", Self::VolatileTtl),
    ];

    /// Only keys with a deadline may be evicted.
    pub fn is_volatile(self) -> bool {
        use Eviction::*;
        matches!(self, VolatileLru | VolatileLfu | VolatileRandom | VolatileTtl)
    }

    /// It chooses by how lately or how often keys were used.
    pub fn needs_use(self) -> bool {
        use Eviction::*;
        matches!(self, AllKeysLru | AllKeysLfu | VolatileLru | VolatileLfu)
    }

    pub fn named(name: &str) -> Option<Self> {
        Self::NAMED.into_iter().find(|known| known.0 == name).map(|known| known.1)
    }
}
