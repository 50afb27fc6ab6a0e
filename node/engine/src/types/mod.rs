//! How each Redis type is stored.

pub mod members;
pub mod string;
