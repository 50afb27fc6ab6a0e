//! Real clusters under faults: each trap of the design by itself, then whole chaos runs.

mod backup;
mod disks;
mod import;
mod leaders;
mod meta;
mod panics;
mod seeds;
mod sleep;
mod splits;
mod support;
mod upgrades;
