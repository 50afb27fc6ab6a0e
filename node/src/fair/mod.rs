//! Decides whose work runs next, and runs it.
//!
//! A partition queues for a **time slice**, a short stretch of its work. Reads and writes, small and
//! large, each have a queue, so that like waits only behind like. A slice starts in its queue's CPU
//! layer, and moves to the I/O layer when it needs files. The paper's four rules are:
//!
//! | rule | where |
//! |---|---|
//! | 1. The CPU layer charges RU, and the I/O layer charges reads from files. | `scheduler` |
//! | 2. Each layer limits its concurrency, and writes have a ceiling in RU. | `queue`, `write_limit` |
//! | 3. No tenant gets more than 90% while another waits. | `queue` |
//! | 4. Others get extra I/O threads when one tenant holds all the basic ones. | `queue` |
//!
//! Only `workers` has threads or reads a clock.

mod queue;
mod scheduler;
mod shards;
#[cfg(test)]
mod tests;
mod work;
mod workers;
mod write_limit;

pub use queue::Owner;
pub use shards::{Driver, FairQueues};
pub use work::{Class, Demand, Work};
pub use workers::{Job, Place, Spent, allow_reads_in_cpu_layer, before_disk_read, disk_reads};
