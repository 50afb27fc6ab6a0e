//! A `Cell` that may sit in an `Arc`. Its shard's lock orders every use of it.

use std::marker::PhantomData;
use std::sync::atomic::{AtomicU64, Ordering};

#[derive(Default)]
pub struct Shared<T>(AtomicU64, PhantomData<T>);

impl<T: Bits> Shared<T> {
    pub fn new(value: T) -> Self {
        Self(AtomicU64::new(value.pack()), PhantomData)
    }

    pub fn get(&self) -> T {
        T::unpack(self.0.load(Ordering::Relaxed))
    }

    pub fn set(&self, value: T) {
        self.0.store(value.pack(), Ordering::Relaxed);
    }
}

pub trait Bits {
    fn pack(self) -> u64;

    fn unpack(bits: u64) -> Self;
}

macro_rules! bits {
    ($type:ty, $pack:expr, $unpack:expr) => {
        impl Bits for $type {
            fn pack(self) -> u64 {
                $pack(self)
            }

            fn unpack(bits: u64) -> Self {
                $unpack(bits)
            }
        }
    };
}

bits!(bool, u64::from, |bits| bits != 0);
bits!(u32, u64::from, |bits| bits as u32);
bits!(u64, std::convert::identity, std::convert::identity);
bits!(f64, f64::to_bits, f64::from_bits);
