//! Many tenants at once, which is the load that Roost exists for.

pub mod busy;
mod fleet;
pub mod occasional;
pub mod overload;
pub mod replicated;
pub mod restart;

use anyhow::Result;

use crate::servers::Server;

const VALUE_BYTES: usize = 100;

/// It rises with every election.
fn sum_of_terms(server: &Server) -> Result<u64> {
    let partitions = server.admin().tenants()?.into_iter().flat_map(|tenant| tenant.partitions);
    Ok(partitions.map(|partition| partition.term).sum())
}
