//! What is stored for a key.

use std::cell::Cell;
use std::hash::{Hash, Hasher};
use std::sync::Arc;

use quick_cache::{Equivalent, Weighter};

use crate::Key;
use crate::tenants::Tenant;

/// A shard's time is counted in ticks. Heat halves in this many.
pub const HALF_LIFE_TICKS: f32 = 8.0;

/// A count of reads that fades.
#[derive(Clone, Copy, Debug, Default)]
pub struct Heat {
    pub reads: f32,
    pub tick: u32,
}

impl Heat {
    pub fn at(self, tick: u32) -> f32 {
        match tick.wrapping_sub(self.tick) {
            0 => self.reads,
            age => self.reads * (-(age as f32) / HALF_LIFE_TICKS).exp2(),
        }
    }

    pub fn plus(self, reads: f32, tick: u32) -> Self {
        Self { reads: (self.at(tick) + reads).max(0.0), tick }
    }
}

pub struct Entry<V> {
    pub value: V,
    pub tenant: Arc<Tenant>,
    /// With overhead. Never 0, which `quick_cache` would keep for ever.
    pub bytes: u32,
    pub heat: Cell<Heat>,
    /// It is in the main part or on its way there, and counts toward its tenant's share.
    pub is_admitted: Cell<bool>,
    /// It was read since it was last written.
    pub is_read: Cell<bool>,
}

impl<V> Entry<V> {
    pub fn new(value: V, tenant: Arc<Tenant>, bytes: u32, heat: Heat, is_read: bool) -> Self {
        let heat = Cell::new(heat);
        let is_read = Cell::new(is_read);
        Self { value, tenant, bytes, heat, is_admitted: Cell::new(false), is_read }
    }

    pub fn admit(&self) {
        if !self.is_admitted.replace(true) {
            self.tenant.bytes.set(self.tenant.bytes.get() + u64::from(self.bytes));
        }
    }

    pub fn leave_share(&self) {
        if self.is_admitted.replace(false) {
            self.tenant.bytes.set(self.tenant.bytes.get() - u64::from(self.bytes));
        }
    }
}

#[derive(Clone)]
pub struct ByBytes;

impl<V> Weighter<StoredKey, Entry<V>> for ByBytes {
    fn weight(&self, _: &StoredKey, entry: &Entry<V>) -> u64 {
        entry.bytes.into()
    }
}

#[derive(Clone, PartialEq, Eq)]
pub struct StoredKey {
    pub hash: u64,
    space: u64,
    name: Name,
}

/// A name up to this long lies in its entry, which saves a lookup one miss of the CPU's cache.
pub const SHORT_NAME_BYTES: usize = 38;

#[derive(Clone, PartialEq, Eq)]
enum Name {
    Short(u8, [u8; SHORT_NAME_BYTES]),
    Long(Box<[u8]>),
}

impl Name {
    fn new(name: &[u8]) -> Self {
        let mut short = [0; SHORT_NAME_BYTES];
        let Some(start) = short.get_mut(..name.len()) else { return Self::Long(name.into()) };
        start.copy_from_slice(name);
        Self::Short(name.len() as u8, short)
    }

    fn bytes(&self) -> &[u8] {
        match self {
            Self::Short(length, bytes) => &bytes[..usize::from(*length)],
            Self::Long(bytes) => bytes,
        }
    }
}

#[derive(Clone, Copy)]
pub struct Lookup<'a> {
    pub hash: u64,
    pub key: Key<'a>,
}

impl From<Lookup<'_>> for StoredKey {
    fn from(Lookup { hash, key }: Lookup) -> Self {
        Self { hash, space: key.space, name: Name::new(key.name) }
    }
}

impl Equivalent<StoredKey> for Lookup<'_> {
    fn equivalent(&self, stored: &StoredKey) -> bool {
        self.hash == stored.hash
            && self.key.space == stored.space
            && self.key.name == stored.name.bytes()
    }
}

#[derive(Hash)]
pub struct ByHash(pub u64);

impl Equivalent<StoredKey> for ByHash {
    fn equivalent(&self, stored: &StoredKey) -> bool {
        self.0 == stored.hash
    }
}

impl Hash for StoredKey {
    fn hash<H: Hasher>(&self, state: &mut H) {
        state.write_u64(self.hash);
    }
}

impl Hash for Lookup<'_> {
    fn hash<H: Hasher>(&self, state: &mut H) {
        state.write_u64(self.hash);
    }
}

/// Keys carry their hash, so that it is computed once, and outside the lock.
#[derive(Default)]
pub struct Prehashed(u64);

impl Hasher for Prehashed {
    fn write(&mut self, _: &[u8]) {
        unreachable!("a key writes only its hash");
    }

    fn write_u64(&mut self, hash: u64) {
        self.0 = hash;
    }

    fn finish(&self) -> u64 {
        self.0
    }
}
