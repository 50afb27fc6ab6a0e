//! How each Redis type is stored.

pub mod hyperloglog;
pub mod members;
pub mod string;
