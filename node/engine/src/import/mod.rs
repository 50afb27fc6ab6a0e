//! What `roost import` sends to partitions, and what they remember of it.
//!
//! An import is a series of requests, each a list of [`Step`]s under one [`RequestId`]. A partition
//! runs its share of a request whole or not at all, and only between that import's `Begin` and
//! `End`. It runs a numbered request once, so the importer may repeat one that got no reply.
//!
//! Invariant: an importer has one numbered request outstanding, so one number says which have run.

mod registry;
mod step;
#[cfg(test)]
mod tests;

pub(crate) use registry::Imports;
pub use step::{Action, Consumer, RequestId, Step};

/// Takes pairs of a key and a step. Each partition gets the steps for its keys.
pub const KEYED_COMMAND: &str = "ROOST.IMPORT";

/// Takes one step, which every partition gets.
pub const BROADCAST_COMMAND: &str = "ROOST.IMPORTALL";
