//! Decides whether a history could have come from a correct store.

pub mod register;
pub mod tokens;
