//! Maps the engine's values to and from RDB. The format itself is in `roost_rdb`.

pub mod dump;
mod restore;
#[cfg(test)]
mod tests;

pub(crate) use dump::dump;
pub(crate) use restore::restore;
