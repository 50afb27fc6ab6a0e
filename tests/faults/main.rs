//! Real clusters under faults: each trap of the design by itself, then whole chaos runs.

mod amnesia;
mod backup;
mod clocks;
mod damage;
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
