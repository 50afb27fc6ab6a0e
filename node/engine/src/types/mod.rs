//! How each Redis type is stored.

#[cfg(test)]
mod cost_tests;
pub mod hyperloglog;
pub mod libraries;
pub mod list;
pub mod members;
pub mod scripts;
pub mod sorted_set;
pub mod stream;
pub mod string;
pub mod tree;
